"""Recordings of given frames in noise, for the search and the hints."""

from dataclasses import dataclass

import numpy as np

from rxd.sources.base import Block
from rxd.transmit import Impairments, Transmission, add_noise, render


@dataclass(frozen=True)
class Sent:
    transmission: Transmission
    offset_hz: float = 0.0
    bandwidth_hz: float = 125e3
    start_s: float = 0.02
    snr_db: float = 10.0
    clock_ppm: float = 0.0


def on_air(rate_hz, *frames, seed=0, noise=True, least_s=0.0):
    """The samples, at a level that no integer type clips."""
    parts = []
    for frame in frames:
        impairments = Impairments(offset_hz=frame.offset_hz, clock_offset_ppm=frame.clock_ppm)
        burst = render(frame.transmission, frame.bandwidth_hz, rate_hz, impairments).samples
        power = 10 ** (frame.snr_db / 10) * frame.bandwidth_hz / rate_hz
        parts.append((round(frame.start_s * rate_hz), burst * np.float32(power**0.5)))
    length = max([round(least_s * rate_hz), *(start + len(burst) + 2000 for start, burst in parts)])
    samples = np.zeros(length, np.complex64)
    for start, burst in parts:
        samples[start : start + len(burst)] += burst
    if noise:
        add_noise(samples, 1.0, np.random.default_rng(seed))
    return samples * np.float32(0.5 / np.abs(samples).max())


class Memory:
    """Samples that stand in for an open recording, and count how many of them are read."""

    def __init__(self, samples, sample_rate_hz, center_hz=0.0, *, repeats=1, seekable=True):
        self.samples, self.repeats = samples, repeats
        self.sample_rate_hz, self.center_hz, self.seekable = sample_rate_hz, center_hz, seekable
        self.total_samples = repeats * len(samples) if seekable else None
        self.samples_read = 0

    def blocks(self, max_samples):
        for _ in range(self.repeats):
            for first in range(0, len(self.samples), max_samples):
                block = self.samples[first : first + max_samples]
                self.samples_read += len(block)
                yield Block(block)
