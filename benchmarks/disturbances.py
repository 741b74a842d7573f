"""What a real channel adds to white noise. Each turns a `Link` into a worse one."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.link import RATE_HZ
from rxd.dsp.chirps import phasors


def phase_noise(link, line_width_hz=0.5):
    def disturb(samples, rng):
        steps = rng.normal(0, math.sqrt(2 * math.pi * line_width_hz / RATE_HZ), len(samples))
        return samples * phasors(np.cumsum(steps) / (2 * math.pi))

    return replace(link, disturb=disturb)


def echo(link, level_db=-6.0, delay_chips=2):
    """The SNR counts both paths."""
    gain = 10 ** (level_db / 20)

    def disturb(samples, rng):
        late = np.roll(samples, 2 * delay_chips) * np.complex64(gain * np.exp(2j * math.pi * rng.random()))
        return (samples + late) / np.float32(math.hypot(1, gain))

    return replace(link, disturb=disturb)


def carriers(link, level_db=30.0, frequencies_hz=(0.0, 23_456.7)):
    """Steady tones, each this far above the signal. They run on from frame to frame."""
    position = 0

    def disturb(samples, _rng):
        nonlocal position
        time_s = (position + np.arange(len(samples))) / RATE_HZ
        position += len(samples)
        return samples + np.float32(10 ** (level_db / 20)) * sum(phasors(f * time_s) for f in frequencies_hz)

    return replace(link, disturb=disturb)


def fading(link, doppler_hz=1.0, rice_factor=0.0):
    """Flat fading of unit mean power: sixteen scattered paths and a direct one."""

    def disturb(samples, rng):
        knots_s = np.arange(0, len(samples) + 256, 256) / RATE_HZ
        dopplers_hz = doppler_hz * np.cos(rng.uniform(0, 2 * math.pi, 16))
        scattered = np.exp(2j * math.pi * (np.outer(knots_s, dopplers_hz) + rng.random(16))).sum(axis=1) / 4
        gains = (scattered + math.sqrt(rice_factor)) / math.sqrt(1 + rice_factor)
        return (samples * np.interp(np.arange(len(samples)) / RATE_HZ, knots_s, gains)).astype(np.complex64)

    return replace(link, disturb=disturb)


def impulses(link, per_second=100, level_db=30.0, length=4):
    """Short bursts of noise, this far above the steady noise."""

    def distort(samples, rng):
        for start in rng.integers(0, len(samples) - length, rng.poisson(per_second * len(samples) / RATE_HZ)):
            samples[start : start + length] *= np.float32(10 ** (level_db / 20))
        return samples

    return replace(link, distort=distort)


def gain_steps(link, step_db=6.0):
    """Signal and noise jump up or down once in each frame, as under automatic gain control."""

    def distort(samples, rng):
        samples[rng.integers(len(samples)) :] *= np.float32(10 ** (rng.choice([-1, 1]) * step_db / 20))
        return samples

    return replace(link, distort=distort)


def clipping(link, rms_over_full_scale=1.0):
    """An 8-bit converter driven so hard that I and Q are each this strong."""

    def distort(samples, _rng):
        values = samples.view(np.float32)
        return np.clip(np.rint(values * (128 * rms_over_full_scale / values.std())), -128, 127).view(
            np.complex64
        )

    return replace(link, distort=distort)
