"""What noise alone gives: alarms, bursts and packets, with every SF and both waveforms listened for.

python -m benchmarks.false_packets [--minutes 60]
"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.link import BANDWIDTH_HZ, RATE_HZ
from rxd.api import ArrayRecording
from rxd.channel import SPREADING_FACTORS, Channel, LoraHeader, LoraOptions, RawFormat
from rxd.receiver.channel_filter.channelizer import Channelizer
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


def alarms_per_window(seconds, noise_power, seed):
    samples, channelizer = (
        np.zeros(round(seconds * RATE_HZ), np.complex64),
        Channelizer(RATE_HZ, BANDWIDTH_HZ),
    )
    add_noise(samples, noise_power, np.random.default_rng(seed))
    blocks = channelizer.cut(samples)
    blocks.transform()
    filtered = np.empty(channelizer.output_length(blocks), np.complex64)
    channelizer.extract(blocks, 0, filtered)
    chips = np.empty((2, len(filtered) // 2), np.float32)
    count = decimate(filtered, chips, 0)
    return {sf: len(Detector(sf).scan(chips, 0, count)) / (count >> sf) for sf in SPREADING_FACTORS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    minutes = parser.parse_args().minutes
    rates = [alarms_per_window(100, 1.0, seed) for seed in range(10)]
    for sf in SPREADING_FACTORS:
        print(f"SF{sf}: {1000 * np.mean([rate[sf] for rate in rates]):.2f} alarms in 1,000 windows")
    bursts = bursts_in_noise(60 * minutes, 1)
    print(
        f"{minutes:g} minutes:",
        dict(Counter((b.channel_index, str(b.outcome)) for b in bursts)) or "no burst",
    )
    raise SystemExit(any(burst.packet for burst in bursts))


if __name__ == "__main__":
    main()
