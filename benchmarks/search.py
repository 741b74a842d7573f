"""How weak a lone frame the blind search finds, and what the search costs.

    python -m benchmarks.search [reach] [other] [cost]

A frame counts as found if it is the only signal, with the right waveform, inversion, SF and bandwidth, and
a carrier within 2 kHz. Each has a random offset, waveform and inversion.
"""

import argparse
import resource
import time

import numpy as np

from rxd.diagnose.explain.causes import threshold_snr_db
from rxd.diagnose.search.grid import BANDWIDTHS_HZ
from rxd.diagnose.search.survey import survey
from rxd.scheduling import warm_up
from rxd.transmit import lora_frame, psk_css_frame
from tests.support.signals import Memory, Sent, on_air

MARGINS_DB = (0, 1, 2, 3, 4)  # over the SNR at which the receiver, told the channel, loses a tenth
OTHER_SNRS_DB = (-9, -6, -3, 0, 3)
OTHER_BANDWIDTHS_HZ = (7812.5, 41666.67, 100e3, 203_125.0)
COST_RATE_HZ = 2.4e6


def is_found(sf: int, bandwidth_hz: float, snr_db: float, rng: np.random.Generator) -> bool:
    lora, payload = sf < 7 or rng.random() < 0.5, rng.bytes(16)
    inverted = bool(lora and rng.random() < 0.5)
    frame = lora_frame(payload, sf, invert_iq=inverted) if lora else psk_css_frame(payload, sf, coding="fec")
    rate_hz = 2.4 * bandwidth_hz
    offset_hz = rng.uniform(-0.7, 0.7) * bandwidth_hz
    sent = Sent(frame, offset_hz, bandwidth_hz, rng.uniform(0, 0.03), snr_db, rng.uniform(-20, 20))
    signals = survey(Memory(on_air(rate_hz, sent, seed=rng.integers(1 << 32)), rate_hz)).signals
    return len(signals) == 1 and (
        signals[0].kind == ("lora" if lora else "psk-css", bandwidth_hz, sf, inverted)
        and abs(signals[0].offset_hz - offset_hz) < 2000
    )


def table(title: str, columns: tuple[int, ...], rows: dict[int, list[int]]) -> None:
    print(f"\n| {title} | {' | '.join(f'{each:+} dB' for each in columns)} |")
    print(f"|{' --- |' * (len(columns) + 1)}")
    for sf, counts in rows.items():
        print(f"| {sf} | {' | '.join(map(str, counts))} |", flush=True)


def found_count(sf: int, bandwidths_hz: tuple[float, ...], snr_db: float, trials: int) -> int:
    rng = np.random.default_rng([sf, round(10 * snr_db) + 1000])
    return sum(is_found(sf, bandwidths_hz[n % len(bandwidths_hz)], snr_db, rng) for n in range(trials))


def busy_band(seconds: float, rng: np.random.Generator) -> list[Sent]:
    """Four frames a second, from near the threshold to 20 dB over the noise."""
    frames = []
    for start_s in np.arange(0, seconds - 0.5, 0.25):
        sf, bandwidth_hz = int(rng.integers(7, 11)), float(rng.choice(BANDWIDTHS_HZ[1:]))
        snr_db = rng.uniform(threshold_snr_db(sf) + 4, 20)
        frames.append(
            Sent(lora_frame(rng.bytes(20), sf), rng.uniform(-9e5, 9e5), bandwidth_hz, start_s, snr_db)
        )
    return frames


def cpu_s() -> float:
    usages = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def cost(seconds: float) -> None:
    print(f"\n| At {COST_RATE_HZ / 1e6:g} MS/s | Workers | CPU time | Elapsed | Decoded |\n|{' --- |' * 5}")
    for name, frames in (
        ("Noise", []),
        ("Four frames a second", busy_band(seconds, np.random.default_rng(0))),
    ):
        stream = Memory(on_air(COST_RATE_HZ, *frames, least_s=seconds), COST_RATE_HZ)
        for workers in (1, 2):
            began_cpu_s, began_s = cpu_s(), time.monotonic()
            signals = survey(stream, workers=workers).signals
            used, elapsed = (
                (cpu_s() - began_cpu_s) / seconds,
                (time.monotonic() - began_s) / seconds,
            )
            packets = sum(burst.packet is not None for signal in signals for burst in signal.bursts)
            print(
                f"| {name} | {workers} | {used:.1f} | {elapsed:.1f} | {packets} of {len(frames)} |",
                flush=True,
            )
    print("Times are multiples of the recording's length.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="reach, other or cost (default: all)")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--sf", type=int, nargs="+", default=[5, 7, 9, 12])
    parser.add_argument("--seconds", type=float, default=4.0, help="of the recording that is timed")
    args = parser.parse_args()
    parts = args.parts or ("reach", "other", "cost")
    warm_up()
    if "reach" in parts:
        rows = {
            sf: [found_count(sf, BANDWIDTHS_HZ, threshold_snr_db(sf) + db, args.trials) for db in MARGINS_DB]
            for sf in args.sf
        }
        table("SF, and dB over its threshold", MARGINS_DB, rows)
    if "other" in parts:
        rows = {
            sf: [found_count(sf, OTHER_BANDWIDTHS_HZ, db, args.trials) for db in OTHER_SNRS_DB]
            for sf in args.sf
        }
        table("SF at other bandwidths, and SNR", OTHER_SNRS_DB, rows)
    if "cost" in parts:
        cost(args.seconds)


if __name__ == "__main__":
    main()
