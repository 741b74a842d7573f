"""What noise alone gives: alarms, bursts and packets, with every SF and both waveforms listened for.

python -m benchmarks.false_packets [--minutes 60]
python -m benchmarks.false_packets margins    what the detector's thresholds cost in frames
"""

import argparse
from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks import link
from benchmarks.link import RATE_HZ
from rxd.api import ArrayRecording
from rxd.channel import SPREADING_FACTORS, Channel, LoraHeader, LoraOptions, RawFormat
from rxd.receiver.detection import detector, runs
from rxd.receiver.detection.chips import decimate
from rxd.receiver.detection.detector import Detector
from rxd.service.pipeline import decode_recording
from rxd.transmit import add_noise

# The second has the least protection that can be configured: no header and no CRC on either waveform.
CHANNELS = (Channel(), Channel(raw=RawFormat(), lora=LoraOptions(implicit=LoraHeader(4, 1, crc=False))))


def restless_noise(seconds, rng):
    """Noise whose level steps by up to 60 dB, and is exact silence a tenth of the time."""
    while seconds > 0:
        samples = np.zeros(round(min(rng.exponential(1.0) + 0.001, seconds) * RATE_HZ) + 1, np.complex64)
        if rng.random() > 0.1:
            add_noise(samples, 10 ** rng.uniform(-7, -1), rng)
        seconds -= len(samples) / RATE_HZ
        yield samples


def bursts_in_noise(seconds, seed):
    return list(
        decode_recording(
            ArrayRecording(restless_noise(seconds, np.random.default_rng(seed)), RATE_HZ), CHANNELS
        )
    )


def alarms_per_window(sf, windows, noise_power, seed):
    rng, scanner, count, step = np.random.default_rng(seed), Detector(sf), 0, 1 << 18
    chips = np.empty((2, step + 16), np.float32)
    for start in range(0, windows << sf, step):
        samples = np.zeros(2 * (step + 16), np.complex64)
        add_noise(samples, noise_power, rng)
        count += len(scanner.scan(chips, start, start + decimate(samples, chips, 0)))
    return count / scanner.window


def compare_margins():
    """The frames lost near threshold with the detector's margins, and with none. The noise is the same."""
    only_lora = {"waveforms": ("lora",)}
    for name, each, options, snr_db, frames in (
        ("LoRa alone, SF7", link.lora_link(7), only_lora, -12.1, 2000),
        ("LoRa alone, SF7, 4 bytes at 4/8", link.lora_link(7, 4, coding_rate=4), only_lora, -13.0, 2000),
        ("LoRa alone, SF10", link.lora_link(10), only_lora, -20.4, 500),
        ("Coded PSK-CSS, SF7", link.psk_link(7, 16, "fec"), {}, -12.3, 2000),
    ):
        each = replace(each, channel=replace(each.channel, **options))
        lost = link.run(each, snr_db, frames, 1, fresh=200).lost
        with patch.multiple(detector, _MARGIN=0.0, _LORA_MARGIN=0.0), patch.object(runs, "_SURE_MARGIN", 0.0):
            least = link.run(each, snr_db, frames, 1, fresh=200).lost
        print(f"{name}, {snr_db} dB: {lost} of {frames} lost, and {least} with no margins", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["noise", "margins"], default="noise")
    parser.add_argument("--minutes", type=float, default=60)
    args = parser.parse_args()
    if args.part == "margins":
        compare_margins()
        return
    minutes = args.minutes
    for sf in SPREADING_FACTORS:
        print(f"SF{sf}: {1e4 * alarms_per_window(sf, 100_000, 1.0, sf):.1f} alarms in 10,000 windows")
    bursts = bursts_in_noise(60 * minutes, 1)
    print(
        f"{minutes:g} minutes:",
        dict(Counter((b.channel_index, str(b.outcome)) for b in bursts)) or "no burst",
    )
    raise SystemExit(any(burst.packet for burst in bursts))


if __name__ == "__main__":
    main()
