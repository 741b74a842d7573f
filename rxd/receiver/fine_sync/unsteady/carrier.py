"""The carrier's frequency through a burst, from the places of the symbols' peaks.

A place gives the frequency only up to the step between the shifts that the frame can use. So a few Kalman
filters of frequency and drift run side by side, each with its own reading of the places so far, and the
likeliest are kept at each symbol. A place may also be noise, or follow a jump of the carrier.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats
from rxd.compiler.jit import kernel

_READINGS = 16  # More are kept at a cost in time. A wrong one seldom leads for more than a few symbols.
# What may come before a symbol: nothing, a jump of any size, or a retuning that takes back the drift since
# the last jump.
_NO_JUMP, _ANY_JUMP, _RETUNING = range(3)
# Each of those comes once in exp(this) symbols. Derived: a tracker that follows a satellite retunes every 10
# to 1,000 symbols, and once it has, it will again.
_RARITY_NATS = (0.0, 5.0, 2.5)
# A jump of any size has this standard deviation, and is looked for this far. Derived: a low satellite's
# carrier moves by 5 bins a second at SF12. Between single shifts only a jump's fraction of a bin can be seen.
_JUMP_BINS, JUMP_REACH_BINS = 2.5, 8.0
# A symbol with a jump in it peaks half way. No jump may follow this soon, or that would be taken for two.
_LEAST_INTERVAL = 3
# Most transmitters have only this share of the usual drift, and the rest pay this much for having more.
_COMMON_DRIFT_SHARE, _DRIFTING_NATS = 0.05, 3.0
# Two readings are one if their frequencies agree within their errors, both now and this many symbols on.
# Their variances of the drift must agree to this factor too.
_LOOK_AHEAD, _SAME_VARIANCE = 4, 4.0

_STATE = ("frequency", "drift", "ff", "fd", "dd")  # with its covariance
_READING = np.dtype(
    [
        *((name, np.float64) for name in ("score", *_STATE, "last_jump_time")),
        *((name, np.int64) for name in ("parent", "jump")),
    ]
)
_NEVER = -1e6  # the time of the last jump, if there was none
Readings = NDArray[Any]


class Sightings(NamedTuple):
    """One entry for each symbol."""

    times: Floats
    places_bins: Floats  # the frequency, plus an unknown multiple of the step
    steps_bins: Floats
    variances: Floats
    doubts: Floats  # the probability that the peak is not the symbol's


class CarrierTrack(NamedTuple):
    log_evidence: float
    frequency_bins: Floats
    drift_bins: Floats
    jumps_bins: Floats  # just before each symbol, and mostly zero


class _State(NamedTuple):
    frequency: float
    drift: float
    ff: float
    fd: float
    dd: float


@kernel
def _predicted(
    readings: Readings, index: int, times: Floats, s: int, drift_variance: float, jump: int
) -> _State:
    """A reading of the symbol before `s`, carried on to `s`."""
    last, time = readings[index], times[s] - times[max(s - 1, 0)]
    frequency, ff = last.frequency + time * last.drift, last.ff + time * (2 * last.fd + time * last.dd)
    if jump == _ANY_JUMP:
        ff += _JUMP_BINS**2
    elif jump == _RETUNING:  # The interval is known to about a symbol, and the drift to its variance.
        interval = times[s] - last.last_jump_time
        frequency, ff = frequency - interval * last.drift, ff + last.drift**2 + last.dd * interval**2
    return _State(frequency, last.drift, ff, last.fd + time * last.dd, last.dd + time * drift_variance)


@kernel
def _keep(
    readings: Readings, score: float, state: _State, parent: int, jump: int, last_jump_time: float
) -> None:
    """Put a reading in the place of a worse one that is like it, or else of the worst."""
    place = 0
    for index in range(len(readings)):
        other = readings[index]
        apart = other.frequency - state.frequency
        later = apart + _LOOK_AHEAD * (other.drift - state.drift)
        equally_sure = max(other.dd, state.dd) <= _SAME_VARIANCE * min(other.dd, state.dd)
        if equally_sure and max(apart**2, later**2) < 2 * min(other.ff, state.ff):
            place = index
            break
        if other.score < readings[place].score:
            place = index
    kept = readings[place]
    if score > kept.score:
        kept.score, kept.parent, kept.jump, kept.last_jump_time = score, parent, jump, last_jump_time
        kept.frequency, kept.drift, kept.ff, kept.fd, kept.dd = state


@kernel
def _branch(
    seen: Sightings, drift_variance: float, readings: Readings, s: int, parent: int, jump: int
) -> None:
    """Offer each way in which one reading can take symbol `s`. Scores are against uniform places."""
    old, step = _predicted(readings[s], parent, seen.times, s, drift_variance, jump), seen.steps_bins[s]
    score = readings[s, parent].score - _RARITY_NATS[jump]
    last_jump_time = readings[s, parent].last_jump_time if jump == _NO_JUMP else seen.times[s]
    if jump == _NO_JUMP:
        _keep(readings[s + 1], score + math.log(seen.doubts[s]), old, parent, jump, last_jump_time)
    variance = old.ff + seen.variances[s]
    score += math.log((1 - seen.doubts[s]) * step / math.sqrt(2 * math.pi * variance))
    reach = min(4 * math.sqrt(variance), JUMP_REACH_BINS if step > 1 else 0.5)
    error = (seen.places_bins[s] - old.frequency + reach) % step - reach
    by_f, by_d = old.ff / variance, old.fd / variance
    while error < reach:
        frequency, drift = old.frequency + by_f * error, old.drift + by_d * error
        new = _State(frequency, drift, old.ff - by_f * old.ff, old.fd - by_f * old.fd, old.dd - by_d * old.fd)
        _keep(readings[s + 1], score - error * error / (2 * variance), new, parent, jump, last_jump_time)
        error += step


@kernel
def _filter(seen: Sightings, drift_variance: float, readings: Readings) -> None:
    """Fill `readings[symbol + 1, :]` from the priors in its first row."""
    for s in range(len(seen.times)):
        for parent in range(readings.shape[1]):
            last = readings[s, parent]
            latest = _ANY_JUMP if last.last_jump_time == _NEVER else _RETUNING
            if seen.times[s] - last.last_jump_time < _LEAST_INTERVAL or s == 0:
                latest = _NO_JUMP
            for jump in range(latest + 1 if last.score > -1e29 else 0):
                _branch(seen, drift_variance, readings, s, parent, jump)


@kernel
def _smooth(times: Floats, drift_variance: float, readings: Readings, best: int, track: CarrierTrack) -> None:
    """Rauch, Tung and Striebel's backward pass, along the ancestors of the reading `best`."""
    frequency, drift = readings[-1, best].frequency, readings[-1, best].drift
    for s in range(len(times) - 1, 0, -1):
        track.frequency_bins[s], track.drift_bins[s] = frequency, drift
        jump, best, time = readings[s + 1, best].jump, readings[s + 1, best].parent, times[s] - times[s - 1]
        last, ahead = readings[s, best], _predicted(readings[s], best, times, s, drift_variance, jump)
        scale = 1 / (ahead.ff * ahead.dd - ahead.fd**2)
        pull_f = (ahead.dd * (frequency - ahead.frequency) - ahead.fd * (drift - ahead.drift)) * scale
        pull_d = (ahead.ff * (drift - ahead.drift) - ahead.fd * (frequency - ahead.frequency)) * scale
        frequency = last.frequency + last.ff * pull_f + last.fd * (time * pull_f + pull_d)
        drift = last.drift + last.fd * pull_f + last.dd * (time * pull_f + pull_d)
        if jump != _NO_JUMP:
            track.jumps_bins[s] = track.frequency_bins[s] - frequency - time * drift
    track.frequency_bins[0], track.drift_bins[0] = frequency, drift


def track_carrier(
    seen: Sightings, first_bins: float, usual_drift_bins: float, drift_variance: float
) -> CarrierTrack:
    """The likeliest track. It starts within about a bin of `first_bins`.

    `drift_variance` is what the drift gains in a symbol.
    """
    readings = np.zeros((len(seen.times) + 1, _READINGS), _READING)
    readings["score"], readings["frequency"], readings["last_jump_time"] = -1e30, 1e9, _NEVER
    priors = readings[0, :2]
    priors["score"], priors["frequency"], priors["ff"] = (0, -_DRIFTING_NATS), first_bins, 1
    priors["dd"] = np.square([_COMMON_DRIFT_SHARE * usual_drift_bins, 2 * usual_drift_bins])
    _filter(seen, drift_variance, readings)
    best = int(readings["score"][-1].argmax())
    track = CarrierTrack(float(readings["score"][-1, best]), *np.zeros((3, len(seen.times))))
    _smooth(seen.times, drift_variance, readings, best, track)
    return track
