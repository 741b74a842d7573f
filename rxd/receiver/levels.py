"""A finished burst's signal and noise levels. All are powers in one bin of a de-chirped spectrum."""

from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Ints, Samples
from rxd.dsp.symbols import PEAK_BINS, Spectra
from rxd.receiver.coarse_sync.lock import Lock
from rxd.receiver.coarse_sync.preamble import read_along

# Above this Es/N0, each symbol's level can be told from the noise to about 1 dB, which shows fading. Its peak
# is then summed with the bins beside it, into which fading smears it.
_PLAIN_ENERGY = 40.0
# Above this SNR (5 dB), a chirp's own skirts add a twentieth to the noise between the peaks, or more.
_SKIRTS_SNR = 3.0
_CLEAN_CHIRPS = 4  # The noise is then measured on this many up-chirps, which gives 0.4 dB at SF7.
_HANN_POWER = 3 / 8  # Derived: the share of the noise that a Hann window passes.
_NEAR_BINS = np.arange(PEAK_BINS) - PEAK_BINS // 2
_LEAST_GAIN_DB = -60.0
_FADED_SHARE = 0.1  # A fade's depth is read at the weakest tenth of the symbols.


class Levels(NamedTuple):
    power: float
    noise: float
    gain_db: Floats  # of each data symbol, over `power`
    fade_depth_db: float


def _noise_clear_of_skirts(lock: Lock, samples: Samples) -> float:
    """The noise beside the last up-chirps, in the half of the spectrum that is furthest from their peak.

    A chirp's skirts come from its wrap, which the filter smears. An up-chirp of the preamble wraps at the
    ends of its window, so a Hann window removes them.
    """
    size, times = (
        lock.mode.size,
        lock.mode.waveform.preamble.up_stop - 0.5 - np.arange(_CLEAN_CHIRPS, dtype=np.float64),
    )
    far = read_along(lock.origin, lock.course, samples, times).bins[:, :, size // 4 : -size // 4]
    windowed = far[:, :, 1:-1] / 2 - (far[:, :, :-2] + far[:, :, 2:]) / 4
    return 2 * float(np.mean(windowed * windowed)) / _HANN_POWER


def _fade_depth_db(lock: Lock, powers: Floats) -> float:
    """How far the weakest symbols lie below the mean. A signal that stops for good has not faded."""
    powers = np.concatenate([np.abs(lock.pilots) ** 2 * lock.noise, powers])
    powers = np.sort(powers[: np.flatnonzero(powers >= powers.mean() / 4)[-1] + 1])
    return float(10 * np.log10(powers.mean() / max(powers[int(_FADED_SHARE * len(powers))], 1e-36)))


def measure_levels(lock: Lock, spectra: Spectra, shifts: Ints | None, samples: Samples) -> Levels:
    """`shifts` are those that were sent, if the frame decoded. Otherwise the largest bins stand for them."""
    size, noise, power = lock.mode.size, float(spectra.noise.mean()), lock.energy * lock.noise
    centres = (spectra.peaks[:, 0] if shifts is None else shifts)[:, None]
    near = np.abs(spectra.at((centres + _NEAR_BINS) % size)) ** 2 - noise
    powers = near.sum(axis=1)
    plain = max(float(powers.mean()), power) > _PLAIN_ENERGY * noise
    if not plain:
        powers = near[:, PEAK_BINS // 2]
    if shifts is not None:
        power = max(float(powers.mean()), noise)
    if power > _SKIRTS_SNR * size * noise:
        noise = min(noise, max(_noise_clear_of_skirts(lock, samples), 1e-36))
    powers = np.maximum(powers, max(noise, power * 10 ** (_LEAST_GAIN_DB / 10)))
    return Levels(power, noise, 10 * np.log10(powers / power), _fade_depth_db(lock, powers) if plain else 0.0)
