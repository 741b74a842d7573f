"""The tables and the plot of docs/sensitivity.md.

python -m benchmarks.sensitivity [raw] [lora] [fec] [disturbed] [--effort 1.0]

Everything goes through the whole pipeline, with both waveforms listened for: unknown arrival, ±20 ppm on
carrier and clock, and a missed burst counted as errors. The real recordings need RXD_RECORDINGS.
"""

import argparse
import math
import os
from functools import partial
from pathlib import Path

from benchmarks import disturbances, theory
from benchmarks.link import BANDWIDTH_HZ, crystals, lora_link, psk_link, raw_link, recorded_link, run
from rxd.transmit import lora_frame, psk_css_frame

# Receiver, PSK order, the limit that it is measured against, and the spreading factors.
RAW_ROWS = (
    ("refined", 4, theory.joint_qpsk, (7, 8, 10, 12)),
    ("refined", 1, theory.coherent, (7, 8, 10, 12)),
    ("coherent", 4, theory.paper_qpsk, (8, 10)),
)
# Name, the target SNR for 10 % of packets lost, and the file, rate, bandwidth and SF of a real frame.
RECORDED_ROWS = (
    ("real SF7, 4/8, no CRC", -10.8, ("mlora_sf7_sync00_0dBm.cf32", 1e6, 125e3, 7)),
    ("real SF7, the second frame", -10.8, ("mlora_sf7_sync00_-3dBm.cf32", 1e6, 125e3, 7)),
    ("real SF11, 500 kHz, 34 bytes", -21.3, ("e32_sf11_bw500_34B.wav", 2.4e6, 500e3, 11)),
)
LORA_TARGETS_DB = {7: -10.8, 9: -16.3, 12: -24.4}
# About 4 dB above where each loses 10 % at SF9.
DISTURBED_LINKS = {
    "LoRa 4/5": (partial(lora_link, 9), -13.5),
    "PSK-CSS": (partial(psk_link, 9), -11.5),
    "PSK-CSS, fec": (partial(psk_link, 9, coding="fec"), -14.5),
}
DISTURBANCES = {
    "white noise alone": lambda make: make(),
    "drift": lambda make: make(impair=partial(crystals, drift_hz_per_s=300)),
    "phase noise": lambda make: disturbances.phase_noise(make()),
    "echo": lambda make: disturbances.echo(make()),
    "carriers": lambda make: disturbances.carriers(make()),
    "Rice fading": lambda make: disturbances.fading(make(), rice_factor=10),
    "Rayleigh fading": lambda make: disturbances.fading(make()),
    "impulses": lambda make: disturbances.impulses(make()),
    "gain steps": lambda make: disturbances.gain_steps(make()),
    "clipping": lambda make: disturbances.clipping(make()),
}


def bit_error_rate(link, snr_db, bursts, seed):
    """The rate after the lead-in, with its 95 % interval from the spread between bursts."""
    errors, bits = run(link, snr_db, bursts, seed, fresh=32).bit_errors(skip_bytes=2 * link.channel.sfs[0])
    mean, margin = errors.mean() / bits, 1.96 * errors.std() / math.sqrt(bursts) / bits
    return mean, max(mean - margin, mean / 10), mean + margin


def raw_gap_db(receiver, psk_order, limit, sf, ber, bursts, seed):
    """How much more SNR than `limit` the measured rate took, and half its 95 % interval."""
    snr_db = theory.snr_for(limit, sf, ber)
    rates = bit_error_rate(raw_link(sf, psk_order, receiver), snr_db, bursts, seed)
    gap, low, high = (snr_db - theory.snr_for(limit, sf, rate) for rate in rates)
    return gap, (high - low) / 2


def threshold_db(link, loss, start_db, frames, seed):
    """The SNR at which `loss` of the packets are lost, interpolated between quarter-dB steps."""
    snr_db, above = start_db, None
    while True:
        measured = (run(link, snr_db, frames, seed).lost + 0.1) / frames
        if measured > loss and above:
            return snr_db + 0.25 * math.log(measured / loss) / math.log(measured / above)
        snr_db, above, seed = (
            (snr_db + 0.5, None, seed + 1) if measured > loss else (snr_db - 0.25, measured, seed + 1)
        )


def raw(effort):
    for receiver, psk_order, limit, sfs in RAW_ROWS:
        for sf in sfs:
            bursts = effort * {7: 1, 8: 1, 10: 0.4, 12: 0.15}[sf]
            gaps = (
                raw_gap_db(receiver, psk_order, limit, sf, ber, round(bursts * count), seed=sf + count)
                for ber, count in ((1e-2, 300), (1e-3, 900), (1e-4, 2400))
            )
            cells = " | ".join(f"{gap:+.2f} ± {margin:.2f}" for gap, margin in gaps)
            print(f"| `{receiver}`, Q = {psk_order} | {sf} | {cells} |", flush=True)


def lora(effort):
    rows = [(f"SF{sf}, chip phase", target, lora_link(sf)) for sf, target in LORA_TARGETS_DB.items()]
    rows += [
        (f"SF{sf}, textbook phase", db, lora_link(sf, chip_phase=False)) for sf, db in LORA_TARGETS_DB.items()
    ]
    if folder := os.environ.get("RXD_RECORDINGS"):
        rows += [
            (name, db, recorded_link(Path(folder, "real", f[0]), *f[1:])) for name, db, f in RECORDED_ROWS
        ]
    for name, target_db, link in rows:
        frames = round(effort * (250 if link.channel.sfs[0] > 10 else 600))
        lost = run(link, target_db, frames, 1).lost
        found = threshold_db(link, 0.1, target_db - 1, frames, 2)
        print(f"| {name} | {found:.1f} dB | {lost} of {frames} at {target_db} dB |", flush=True)
    for sf in LORA_TARGETS_DB:
        print(f"SF{sf} at +10 dB: {run(lora_link(sf), 10, round(1000 * effort), 3).lost} lost", flush=True)


def fec(effort):
    from benchmarks import plots

    frames = round(1500 * effort)
    for length, target_db in ((16, -11.0), (51, -12.0)):
        link = psk_link(7, length, "fec")
        tally, found = run(link, target_db, frames, 1), threshold_db(link, 0.01, -12.0, frames, 2)
        print(
            f"| {length} bytes | {found:.1f} dB | "
            f"{tally.lost} of {frames} at {target_db} dB, {tally.wrong} wrong |"
        )
    figure, axes = plots.panels(1, 2)
    for axis, sf in zip(axes, (7, 10), strict=True):
        curves = [("LoRa 4/5", lora_link(sf), lora_frame(bytes(16), sf))]
        curves += [
            (f"PSK-CSS QPSK, {coding}", psk_link(sf, 16, coding), psk_css_frame(bytes(16), sf, 4, coding))
            for coding in ("none", "fec-light", "fec")
        ]
        for index, (name, link, frame) in enumerate(curves):
            snrs_db, losses, count = [], [], round(400 * effort)
            while not losses or losses[-1][0] > 0.004:
                snrs_db.append((-14 if sf == 7 else -22) + 0.5 * len(snrs_db))
                tally = run(
                    link, snrs_db[-1], count if losses and losses[-1][0] < 0.3 else count // 5, len(snrs_db)
                )
                losses.append((tally.lost / tally.frames, *theory.interval(tally.lost, tally.frames)))
            label = f"{name}: {frame.chips / 2**sf:g} symbols, {1e3 * frame.chips / BANDWIDTH_HZ:.0f} ms"
            plots.points(axis, snrs_db, losses, label, f"C{index}", "-")
        axis.set(
            title=f"SF{sf}, 16 bytes",
            xlabel="SNR in the bandwidth, dB",
            ylabel="packets lost",
            ylim=(2e-4, 1),
        )
        axis.legend(loc="lower left")
    plots.save(figure, "packet-loss.png")


def disturbed(effort):
    frames = round(300 * effort)
    for name, disturb in DISTURBANCES.items():
        losses = (run(disturb(make), snr_db, frames, 1).lost for make, snr_db in DISTURBED_LINKS.values())
        print(
            f"| {name} | " + " | ".join(f"{100 * lost / frames:.1f} %" for lost in losses) + " |", flush=True
        )


def main():
    parts = {part.__name__: part for part in (raw, lora, fec, disturbed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    args = parser.parse_args()
    for name in args.parts or parts:
        print(f"\n{name}", flush=True)
        parts[name](args.effort)


if __name__ == "__main__":
    main()
