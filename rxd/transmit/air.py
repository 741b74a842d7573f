"""A transmission as a radio would sample it."""

import math
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Samples
from rxd.dsp.chirps import Transmission, phasors

_CHUNK_SAMPLES = 1 << 14


@dataclass(frozen=True, slots=True)
class Impairments:
    offset_hz: float = 0.0  # of the carrier from the centre, at the first data symbol
    clock_offset_ppm: float = 0.0  # positive: the chips come faster than nominal
    drift_hz_per_s: float = 0.0
    delay_samples: float = 0.0
    phase_rad: float = 0.0


@dataclass(frozen=True, slots=True)
class Rendered:
    samples: Samples  # of unit power, with the pulse's tails
    data_start_sample: float


def render(
    transmission: Transmission,
    bandwidth_hz: float,
    sample_rate_hz: float,
    impairments: Impairments | None = None,
) -> Rendered:
    impairments = impairments or Impairments()
    chips_per_sample = bandwidth_hz * (1 + impairments.clock_offset_ppm * 1e-6) / sample_rate_hz
    start = impairments.delay_samples + transmission.tail_chips / chips_per_sample
    data_start = start + transmission.data_start_chips / chips_per_sample
    stop = start + (transmission.chips + transmission.tail_chips) / chips_per_sample
    samples = np.empty(math.ceil(stop - 1e-9), np.complex64)
    for first in range(0, len(samples), _CHUNK_SAMPLES):
        index = np.arange(first, min(first + _CHUNK_SAMPLES, len(samples)), dtype=np.float64)
        time_s = (index - data_start) / sample_rate_hz
        cycles = time_s * (impairments.offset_hz + impairments.drift_hz_per_s / 2 * time_s)
        carrier = phasors(cycles + impairments.phase_rad / (2 * math.pi))
        samples[first : first + len(index)] = (
            transmission.sample((index - start) * chips_per_sample) * carrier
        )
    return Rendered(samples, data_start)


def add_noise(samples: Samples, noise_power: float, rng: np.random.Generator) -> None:
    """Add white Gaussian noise in place. `noise_power` is over the whole sample rate."""
    for first in range(0, len(samples), _CHUNK_SAMPLES):
        part = samples[first : first + _CHUNK_SAMPLES]
        noise = rng.standard_normal(2 * len(part), np.float32) * np.float32(math.sqrt(noise_power / 2))
        part += noise.view(np.complex64)
