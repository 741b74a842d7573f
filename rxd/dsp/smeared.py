"""Measuring a chirp whose gain or frequency moves within the symbol, so that its peak is smeared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints
from rxd.dsp.chirps import phasors
from rxd.dsp.symbols import Spectra

# A peak's place is looked for at these steps from a bin, with the sinc of a rectangular window on the bins
# around it. Derived: the steps are finer than the noise on a strong peak's place in any fading.
_NEAR_BINS, _STEPS_BINS = np.arange(-7, 8), np.linspace(-1, 1, 65)
_INTERPOLATOR = np.sinc(_STEPS_BINS - _NEAR_BINS[:, None]) * (-1.0) ** _NEAR_BINS[:, None]
_OWN_BINS = np.abs(_NEAR_BINS) <= 2  # These hold a chirp's energy, up to a Doppler spread of one bin.
# A chirp's timing is measured from three readings, each this much later than the path.
PROBES_CHIPS = (-1 / 3, 0.0, 1 / 3)
# Derived: after a Hann window, a tone that fades with a Doppler spread of one bin lies within this many bins.
_SMOOTH_REACH_BINS = 3
# The Es/N0 above which a measure of timing is limited by fading and not by noise: the one that takes the tone
# for steady, and the one that takes it for smooth. Chosen by hand, with `benchmarks.conditions`.
_MOST_STEADY_ENERGY, _MOST_SMOOTH_ENERGY = 30.0, 3000.0


class Places(NamedTuple):
    bins: Floats  # where each peak lies, between the bins
    powers: Floats  # at that place
    spread_powers: Floats  # summed over the bins around it, noise included


def peak_places(spectra: Spectra, nearest: Ints) -> Places:
    """The top of each spectrum within a bin of `nearest`."""
    near = spectra.at((nearest[:, None] + _NEAR_BINS) % spectra.bins.shape[2])
    powers = np.abs(near @ _INTERPOLATOR) ** 2
    spread_powers = (np.abs(near[:, _OWN_BINS]) ** 2).sum(axis=1)
    return Places(nearest + _STEPS_BINS[powers.argmax(axis=1)], powers.max(axis=1), spread_powers)


def wrap_steps(probes: Sequence[Spectra]) -> Complexes:
    """For each symbol, a phasor whose angle is 2π times the chips by which it came later than the path.

    Where a chirp wraps, its frequency falls by the whole bandwidth, so a delay steps the de-chirped tone's
    phase there and spreads its peak. Fading and a carrier offset only bend the tone smoothly. The power that
    stays together is thus a sinusoid in the delay, which three readings fix. A phasor's length is its weight:
    `2 Re(phasor * exp(-2πj delay))` is a delay's log-likelihood.
    """
    size, noises = probes[0].bins.shape[2], np.min([probe.noise for probe in probes], axis=0)
    tops = np.abs([probe.at(probe.peaks[:, :1])[:, 0] for probe in probes])
    nearest = np.choose(tops.argmax(axis=0), [probe.peaks[:, 0] for probe in probes])
    powers, around = tops.max(axis=0) ** 2, np.arange(-_SMOOTH_REACH_BINS - 1, _SMOOTH_REACH_BINS + 2)
    steps = np.zeros(len(nearest), np.complex128)
    for late_chips, probe in zip(PROBES_CHIPS, probes, strict=True):
        near = probe.at((nearest[:, None] + around) % size)
        smooth = (np.abs(near[:, 1:-1] - (near[:, :-2] + near[:, 2:]) / 2) ** 2).sum(axis=1) / 1.5
        together = smooth / np.maximum(noises, powers / _MOST_SMOOTH_ENERGY)
        together += peak_places(probe, nearest).powers / np.maximum(noises, powers / _MOST_STEADY_ENERGY)
        steps += together * np.exp(2j * np.pi * late_chips) / len(probes)
    return steps


def fit_delay_line(times: Floats, steps: Complexes, usual_slip_chips: float) -> tuple[float, float]:
    """The delay at time 0, within half a chip of zero, and the slip that best explain the wraps' steps."""
    # Eight slips to the width of a peak, out to the worst clock that is allowed for.
    reach, spacing = min(4 * usual_slip_chips, 0.5), 1 / (8 * (np.ptp(times) + 1))
    slips = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing
    sums = phasors(-np.outer(slips, times)) @ steps
    slip = float(slips[np.argmax(2 * np.abs(sums) - (slips / usual_slip_chips) ** 2 / 2)])
    # One step of Newton's method then finds the slip between those that were tried.
    turned = steps * phasors(-slip * times)
    turned *= np.exp(-1j * np.angle(turned.sum()))
    weights = np.abs(turned) + 1e-9
    offsets = times - np.average(times, weights=weights)
    pull = 4 * np.pi * offsets @ turned.imag - slip / usual_slip_chips**2
    slip += float(pull / (8 * np.pi**2 * weights @ offsets**2 + usual_slip_chips**-2))
    return float(np.angle(phasors(-slip * times) @ steps)) / (2 * np.pi), slip
