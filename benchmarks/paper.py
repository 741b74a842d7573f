"""The experiments of the paper's results section, under its conditions, with rxd's own receivers.

python -m benchmarks.paper [--effort 1.0]

Two samples a chip, 256 data symbols, a delay and a carrier offset uniform in ±0.5 chip and ±0.5 bin, and no
clock error. As in the paper, the receiver is told where the burst is and that neither offset changes.
"""

import argparse
import math

import numpy as np

from benchmarks import theory
from rxd.channel import RawFormat
from rxd.receiver.coarse_sync.lock import Guess
from rxd.receiver.coarse_sync.preamble import fit_preamble
from rxd.receiver.decoding.psk_css import PskCss
from rxd.receiver.fine_sync.paper import Coherent, NonCoherent
from rxd.receiver.mode import Mode
from rxd.transmit import Impairments, add_noise, render
from rxd.waveforms.psk_css import coding

BANDWIDTH_HZ = 125e3
LOOP_SNRS_DB = (-12, -11, -10, -9)
# Name, receiver, PSK order, and the ideal receiver's curve.
CURVES = (
    ("naive", None, 1, None),
    ("non-coherent", NonCoherent, 1, theory.non_coherent),
    ("coherent", Coherent, 1, theory.coherent),
    ("QPSK, coherent", Coherent, 4, theory.paper_qpsk),
)


def trial(sf, receiver, psk_order, snr_db, rng):
    """The values sent and heard, the demodulator, and the true delay and carrier offset."""
    size, raw = 1 << sf, RawFormat(256, 16, psk_order)
    mode, orders = Mode.of(PskCss(sf, raw), BANDWIDTH_HZ, steady=True), coding.raw_orders(raw)
    sent, (delay, offset) = rng.integers(size * orders), rng.uniform(-0.5, 0.5, 2)
    impairments = Impairments(offset / mode.symbol_s, 0, 0, 2 + 2 * delay, rng.uniform(0, 2 * math.pi))
    rendered = render(coding.modulate(sent, orders, sf), BANDWIDTH_HZ, 2 * BANDWIDTH_HZ, impairments)
    samples, start = rendered.samples, rendered.data_start_sample / 2 - delay
    add_noise(samples, 2 * 10 ** (-snr_db / 10), rng)
    if receiver is None:
        return (
            sent,
            mode.reader.read(samples, start + size * np.arange(256.0), 0.0, 0.0).peaks[:, 0],
            None,
            0,
            0,
        )
    demodulator = receiver(fit_preamble(Guess(mode, start, 0.0, 0.0), samples), lambda: samples)
    demodulator.extend(orders)
    return sent, demodulator.likeliest(0, 256)[0][:, 0], demodulator, delay, offset


def bit_error_rate(sf, receiver, psk_order, snr_db, bursts, rng):
    """Over the symbols after the lead-in, with a 95 % interval."""
    trials = (trial(sf, receiver, psk_order, snr_db, rng)[:2] for _ in range(bursts))
    rates = np.array([np.bitwise_count(sent ^ heard)[16:].mean() for sent, heard in trials])
    rates /= sf + math.log2(psk_order)
    margin = 1.96 * rates.std() / math.sqrt(bursts)
    return rates.mean(), max(rates.mean() - margin, rates.mean() / 10), rates.mean() + margin


def loop_errors(sf, snr_db, bursts, rng):
    """`[burst, timing/frequency/phase, symbol]`: squared errors in chips, bins and cycles."""
    errors = []
    for _ in range(bursts):
        _, _, receiver, delay, offset = trial(sf, Coherent, 1, snr_db, rng)
        phase = np.array(receiver.phase.errors) / (2 * math.pi)
        errors.append([receiver.path.delay_chips - delay, receiver.path.frequency_bins - offset, phase])
    return np.square(errors)


def decades(mse, first=32):
    """The slope in dB a decade of all the symbols seen, the 16 of the preamble included."""
    return np.polyfit(np.log10(np.arange(first, len(mse)) + 16), 10 * np.log10(mse[first:]), 1)[0]


def loops(bursts, rng):
    from benchmarks import plots

    figure, axes = plots.panels(2, 3)
    seen = np.arange(256) + 16
    for row, (sf, shift_db) in enumerate(((8, 0), (10, -6))):
        for index, snr_db in enumerate(np.add(LOOP_SNRS_DB, shift_db)):
            errors, energy = loop_errors(sf, snr_db, bursts, rng), 2**sf * 10 ** (snr_db / 10)
            mse, margin = errors.mean(axis=0), 1.96 * errors.std(axis=0) / math.sqrt(bursts)
            floor = 0.5 / energy / (2 * math.pi) ** 2
            bounds = (3 / (2 * math.pi**2 * energy * seen), 12 * floor / seen**3, np.full(256, floor))
            for axis, curve, spread, bound in zip(axes[3 * row :], mse, margin, bounds, strict=False):
                axis.loglog(seen - 15, curve, f"C{index}", lw=1, label=f"{snr_db} dB")
                axis.fill_between(
                    seen - 15,
                    np.maximum(curve - spread, curve / 3),
                    curve + spread,
                    color=f"C{index}",
                    alpha=0.2,
                )
                axis.loglog(seen - 15, bound, f"C{index}:", lw=1)
            excess = (
                10 * math.log10(mse[2, part].mean() / floor)
                for part in (slice(0, 4), slice(16, 32), slice(128, 256))
            )
            print(
                f"SF{sf} at {snr_db} dB: timing {decades(mse[0]):.1f} "
                f"and frequency {decades(mse[1]):.1f} dB a decade; "
                "phase {:+.1f}, {:+.1f} and {:+.1f} dB on its floor at symbols 1-4, 17-32 and 129-256".format(
                    *excess
                ),
                flush=True,
            )
        for axis, name in zip(
            axes[3 * row :], ("timing, chips²", "frequency, bins²", "phase detector, cycles²"), strict=False
        ):
            axis.set(title=f"SF{sf}: MSE of {name}", xlabel="data symbol")
            axis.legend(title="dotted: closed form")
    plots.save(figure, "paper-loops.png")


def error_rates(bursts, rng):
    from benchmarks import plots

    figure, axes = plots.panels(1, 2)
    for axis, sf in zip(axes, (8, 10), strict=True):
        fine_db = theory.snr_for(theory.non_coherent, sf, 1e-3) + np.linspace(-3, 1.5, 40)
        for index, (name, receiver, psk_order, ideal) in enumerate(CURVES):
            targets = ((3e-2, 0.1), (1e-2, 0.2), (1e-3, 1), (2e-4, 1.5))
            snrs_db = [theory.snr_for(ideal or theory.non_coherent, sf, ber) for ber, _ in targets]
            rates = [
                bit_error_rate(
                    sf, receiver, psk_order, snr_db, round(bursts * (share if ideal else 0.2)), rng
                )
                for snr_db, (_, share) in zip(snrs_db, targets, strict=True)
            ]
            plots.points(axis, snrs_db, rates, name, f"C{index}", "" if ideal else "-")
            summary = f"BER {rates[2][0]:.1e} at {snrs_db[2]:.2f} dB"
            if ideal:
                axis.plot(
                    fine_db,
                    [ideal(sf, x) for x in fine_db],
                    f"C{index}",
                    lw=1,
                    ls="--" if psk_order > 1 else "-",
                )
                gap, low, high = (snrs_db[2] - theory.snr_for(ideal, sf, rate) for rate in rates[2])
                summary += f", {gap:+.2f} ± {(high - low) / 2:.2f} dB from its ideal"
            print(f"SF{sf} {name}: {summary}", flush=True)
        axis.set(
            title=f"SF{sf}; lines are the ideal receivers",
            xlabel="SNR, dB",
            ylabel="bit error rate",
            ylim=(5e-5, 0.5),
        )
        axis.legend()
    plots.save(figure, "paper-error-rates.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    effort, rng = parser.parse_args().effort, np.random.default_rng(1)
    loops(round(300 * effort), rng)
    error_rates(600 * effort, rng)


if __name__ == "__main__":
    main()
