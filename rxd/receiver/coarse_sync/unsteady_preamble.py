"""Fitting a course to a preamble that fades, drifts fast or is retuned, from each chirp by itself.

The peaks' places give the frequency and the delay as for a steady preamble, but only roughly, because fading
moves them. The steps at the chirps' wraps then give the delay's fraction of a chip, which fading does not
touch.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples
from rxd.dsp.peaks import MOST_ENERGY
from rxd.dsp.smeared import PROBES_CHIPS, Places, fit_delay_line, peak_places, wrap_steps
from rxd.dsp.symbols import Spectra
from rxd.receiver.coarse_sync.lock import Course, Guess, Lock, PhasePrior
from rxd.receiver.coarse_sync.preamble import UP_COUNT, known_chirps, read_along, sync_times_of
from rxd.receiver.coarse_sync.wide_search import presence
from rxd.receiver.coarse_sync.windows import UP
from rxd.receiver.contract import Sync

_SEARCHED_BINS = np.arange(-4, 5)  # Derived: a guess is off by up to two bins and two chips.
# A place is taken to be off by this much, in bins, from fading or retuning. The fit is repeated this often,
# each time with less weight on the places that are further off than that. Chosen by hand.
_PLACE_BINS, _ROUNDS = 0.4, 3
_VISIBLE_POWER = 8.0  # Derived: the largest of the bins searched has this power once in 300 windows of noise.
# A lock with no header is reported only if this share of its up-chirps and of its down-chirps can be seen.
_CONVINCING_SHARE = 0.8
_SYNC_STEP_BINS, KNOWN_STEP_BINS = 8.0, 16.0  # A known chirp is as good as one of shifts this far apart.
# A sync chirp may lie this many bins from its place, and scores at most this much.
_SYNC_REACH_BINS, _MOST_SYNC_NATS = 2, 40.0
# Derived: an alias sees half of each chirp, so its peaks have a quarter of the true lock's power.
_ALIAS_SHARE = 0.45


class Chirps(NamedTuple):
    """The preamble's chirps in order, the sync chirps among them."""

    times: Floats
    directions: Floats
    places_bins: Floats  # of their peaks: the frequency, less the delay times the direction, plus any shift
    steps_bins: Floats  # between the shifts that each can have
    powers: Floats


@dataclass(frozen=True, slots=True)
class UnsteadyLock(Lock):
    """Fine sync goes on with the preamble's own measurements. They count from the ramp and the start."""

    chirps: Chirps
    wrap_times: Floats
    wraps: Complexes  # as from `wrap_steps`


def measure_wraps(origin: Guess, course: Course, samples: Samples, times: Floats) -> Complexes:
    """`wrap_steps` of the up-chirps at `times`, for delays that count from `origin`."""
    probes = []
    for late_chips in PROBES_CHIPS:
        # The frequency moves with the delay, which keeps the peaks where they were.
        late = course._replace(
            frequency_bins=course.frequency_bins + late_chips, delay_chips=course.delay_chips + late_chips
        )
        probes.append(read_along(origin, late, samples, times))
    return np.asarray(wrap_steps(probes) * np.exp(2j * np.pi * course.delay_at(times)))


def _places_near_zero(spectra: Spectra) -> tuple[Ints, Places]:
    searched = np.tile(_SEARCHED_BINS, (len(spectra.noise), 1))
    nearest = searched[0, np.abs(spectra.at(searched % spectra.bins.shape[2])).argmax(axis=1)]
    return nearest, peak_places(spectra, nearest)


def _fit_places(guess: Guess, times: Floats, directions: Floats, places: Floats, trust: Floats) -> Course:
    """Least squares, with weights that fall off as Cauchy's do."""
    mode, basis = guess.mode, np.array([np.ones(len(times)), times, -directions, -directions * times])
    drift_bins = max(mode.usual_drift_bins / 2, abs(guess.drift_bins))
    prior = np.diag([0.01, drift_bins**-2, 0.01, mode.usual_slip_chips**-2])
    weights = trust / _PLACE_BINS**2
    for _ in range(_ROUNDS):
        course = np.linalg.solve((basis * weights) @ basis.T + prior, basis @ (weights * places))
        weights = trust / (_PLACE_BINS**2 + (places - course @ basis) ** 2)
    return Course(*course.tolist())


def _read_sync(guess: Guess, spectra: Spectra) -> Sync | None:
    powers = (spectra.bins**2).sum(axis=1)
    powers /= np.maximum(spectra.noise, powers.max(axis=1) / _MOST_SYNC_NATS)[:, None].astype(np.float32)
    reach = range(-_SYNC_REACH_BINS, _SYNC_REACH_BINS + 1)
    nearby = np.max([np.roll(powers, step, axis=1) for step in reach], axis=0)
    return guess.mode.waveform.read_sync(nearby - np.float32(_VISIBLE_POWER))


def fit_unsteady_preamble(guess: Guess, samples: Samples) -> UnsteadyLock:
    mode, shape = guess.mode, guess.mode.waveform.preamble
    times, directions = known_chirps(shape)
    spectra = read_along(guess, Course(0.0, guess.drift_bins, 0.0, 0.0), samples, times, directions)
    nearest, places = _places_near_zero(spectra)
    places = places._replace(bins=places.bins + guess.drift_bins * times)
    # Against its window's mean, a neighbouring sync chirp's skirt is not taken for a faded pilot.
    levels = places.powers / ((spectra.bins**2).sum(axis=1).mean(axis=1) + 1e-36)
    visible = levels > _VISIBLE_POWER
    mean_power = float(places.powers.mean()) + 1e-36
    course = _fit_places(
        guess, times, directions, places.bins, visible * np.minimum(places.powers / mean_power, 1)
    )

    # Read half a symbol late, a run of up-chirps has its wraps in the middle of each window.
    wrap_times = times[: UP_COUNT - 1] + 0.5
    wraps = measure_wraps(guess, course, samples, wrap_times)
    fraction_chips, slip_chips = fit_delay_line(wrap_times, wraps, mode.usual_slip_chips)
    # The places fix the delay best between the up-chirps and the down-chirps, so its whole part is taken
    # there.
    between = (times[directions == UP].mean() + times[directions != UP].mean()) / 2
    delay_chips = fraction_chips + round(course.delay_at(between) - slip_chips * between - fraction_chips)
    course = Course(
        frequency_bins=course.frequency_bins + delay_chips - course.delay_chips,
        drift_bins=course.drift_bins + slip_chips - course.slip_chips,
        delay_chips=delay_chips,
        slip_chips=slip_chips,
    )

    up_count = max(UP_COUNT - int(visible[:UP_COUNT].argmax()), shape.least_up_count)
    absent = UP_COUNT - up_count
    present = absent + times[absent:].argsort()
    power = float(places.spread_powers[present].mean()) + 1e-36
    noise = max(float(np.median(spectra.noise)), power / MOST_ENERGY)
    steps_bins = np.full(len(times), KNOWN_STEP_BINS)
    chirps, sync = np.array([times, directions, places.bins, steps_bins, places.powers])[:, absent:], None
    if shape.sync_count:
        sync_times = sync_times_of(shape)
        read = read_along(guess, course, samples, sync_times)
        sync, found = _read_sync(guess, read), peak_places(read, read.peaks[:, 0])
        places_bins = found.bins + course.frequency_at(sync_times) - course.delay_at(sync_times)
        chirps = np.hstack(
            [chirps, np.broadcast_arrays(sync_times, UP, places_bins, _SYNC_STEP_BINS, found.powers)]
        )
    return UnsteadyLock(
        mode=mode,
        start_chips=guess.start_chips,
        ramp_bins=guess.cfo_bins,
        course=course,
        covariance=np.diag([_PLACE_BINS, mode.usual_drift_bins, _PLACE_BINS, mode.usual_slip_chips]) ** 2,
        times=times[present],
        pilots=spectra.at(nearest[:, None] % mode.size)[present, 0] / math.sqrt(noise),
        phase_prior=PhasePrior(0.0, 0.0, 0.0, math.inf, math.inf, math.inf),
        energy=power / noise,
        noise=noise,
        score=float(presence(levels[present].astype(np.float32)).sum()),
        convincing=min(visible[absent:UP_COUNT].mean(), visible[UP_COUNT:].mean()) > _CONVINCING_SHARE,
        smeared=True,
        up_count=up_count,
        sync=sync,
        chirps=Chirps(*np.ascontiguousarray(chirps[:, chirps[0].argsort()])),
        wrap_times=wrap_times,
        wraps=wraps,
    )


def fit_unsteady_preambles(guesses: Sequence[Guess], samples: Samples) -> list[UnsteadyLock]:
    """The guesses' locks, likeliest first, without those that are another's alias."""
    locks = sorted((fit_unsteady_preamble(guess, samples) for guess in guesses), key=lambda lock: -lock.score)
    strongest = max((lock.chirps.powers.mean() for lock in locks), default=0)
    return [lock for lock in locks if lock.chirps.powers.mean() > _ALIAS_SHARE * strongest]
