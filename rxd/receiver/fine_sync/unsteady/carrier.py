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

_READINGS = 12  # More are kept at a cost in time. A wrong one seldom leads for more than a few symbols.
# A jump comes before one symbol in exp(this), and its size has this standard deviation in bins. Derived: a
# tracker that follows a satellite retunes every 10 to 1,000 symbols, by a few bins at SF12.
_JUMP_NATS, _JUMP_BINS = 5.0, 1.5
# No jump is looked for beyond this. Between single shifts only its fraction of a bin can be seen.
_JUMP_REACH_BINS = 6.0
# Most transmitters have only this share of the usual drift, and the rest pay this much for having more.
_COMMON_DRIFT_SHARE, _DRIFTING_NATS = 0.05, 3.0
# Two readings are one if their frequencies agree within their errors, both now and this many symbols on.
_LOOK_AHEAD = 4

_FIELDS = ("score", "frequency", "drift", "ff", "fd", "dd")  # the state and its covariance
_READING = np.dtype([*((name, np.float64) for name in _FIELDS), ("parent", np.int64), ("jumped", np.int64)])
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
def _predicted(readings: Readings, index: int, time: float, drift_variance: float, jumped: int) -> _State:
    last = readings[index]
    ff = last.ff + time * (2 * last.fd + time * last.dd) + jumped * _JUMP_BINS**2
    return _State(
        last.frequency + time * last.drift,
        last.drift,
        ff,
        last.fd + time * last.dd,
        last.dd + time * drift_variance,
    )


@kernel
def _keep(readings: Readings, score: float, state: _State, parent: int, jumped: int) -> None:
    """Put a reading in the place of a worse one that is like it, or else of the worst."""
    place = 0
    for index in range(len(readings)):
        other = readings[index]
        apart = other.frequency - state.frequency
        if max(apart**2, (apart + _LOOK_AHEAD * (other.drift - state.drift)) ** 2) < 2 * min(
            other.ff, state.ff
        ):
            place = index
            break
        if other.score < readings[place].score:
            place = index
    kept = readings[place]
    if score > kept.score:
        kept.score, kept.parent, kept.jumped = score, parent, jumped
        kept.frequency, kept.drift, kept.ff, kept.fd, kept.dd = state


@kernel
def _filter(seen: Sightings, drift_variance: float, readings: Readings) -> None:
    """Fill `readings[symbol + 1, :]` from the priors in its first row. Scores are against uniform places."""
    for s in range(len(seen.times)):
        time, step = seen.times[s] - seen.times[max(s - 1, 0)], seen.steps_bins[s]
        for parent in range(readings.shape[1]):
            for jumped in range(2 if readings[s, parent].score > -1e29 else 0):
                old = _predicted(readings[s], parent, time, drift_variance, jumped)
                score = readings[s, parent].score - jumped * _JUMP_NATS
                if not jumped:
                    _keep(readings[s + 1], score + math.log(seen.doubts[s]), old, parent, jumped)
                variance = old.ff + seen.variances[s]
                score += math.log((1 - seen.doubts[s]) * step / math.sqrt(2 * math.pi * variance))
                reach = min(4 * math.sqrt(variance), _JUMP_REACH_BINS if step > 1 else 0.5)
                error = (seen.places_bins[s] - old.frequency + reach) % step - reach
                by_f, by_d = old.ff / variance, old.fd / variance
                while error < reach:
                    new = _State(
                        old.frequency + by_f * error,
                        old.drift + by_d * error,
                        old.ff - by_f * old.ff,
                        old.fd - by_f * old.fd,
                        old.dd - by_d * old.fd,
                    )
                    _keep(readings[s + 1], score - error * error / (2 * variance), new, parent, jumped)
                    error += step


@kernel
def _smooth(times: Floats, drift_variance: float, readings: Readings, best: int, track: CarrierTrack) -> None:
    """Rauch, Tung and Striebel's backward pass, along the ancestors of the reading `best`."""
    frequency, drift = readings[-1, best].frequency, readings[-1, best].drift
    for s in range(len(times) - 1, 0, -1):
        track.frequency_bins[s], track.drift_bins[s] = frequency, drift
        jumped, best, time = (
            readings[s + 1, best].jumped,
            readings[s + 1, best].parent,
            times[s] - times[s - 1],
        )
        last, ahead = readings[s, best], _predicted(readings[s], best, time, drift_variance, jumped)
        scale = 1 / (ahead.ff * ahead.dd - ahead.fd**2)
        pull_f = (ahead.dd * (frequency - ahead.frequency) - ahead.fd * (drift - ahead.drift)) * scale
        pull_d = (ahead.ff * (drift - ahead.drift) - ahead.fd * (frequency - ahead.frequency)) * scale
        track.jumps_bins[s] = jumped * _JUMP_BINS**2 * pull_f
        frequency = last.frequency + last.ff * pull_f + last.fd * (time * pull_f + pull_d)
        drift = last.drift + last.fd * pull_f + last.dd * (time * pull_f + pull_d)
    track.frequency_bins[0], track.drift_bins[0] = frequency, drift


def track_carrier(
    seen: Sightings, first_bins: float, usual_drift_bins: float, drift_variance: float
) -> CarrierTrack:
    """The likeliest track. It starts within about a bin of `first_bins`.

    `drift_variance` is what the drift gains in a symbol.
    """
    readings = np.zeros((len(seen.times) + 1, _READINGS), _READING)
    readings["score"], readings["frequency"] = -1e30, 1e9
    priors = readings[0, :2]
    priors["score"], priors["frequency"], priors["ff"] = (0, -_DRIFTING_NATS), first_bins, 1
    priors["dd"] = np.square([_COMMON_DRIFT_SHARE * usual_drift_bins, 2 * usual_drift_bins])
    _filter(seen, drift_variance, readings)
    best = int(readings["score"][-1].argmax())
    track = CarrierTrack(float(readings["score"][-1, best]), *np.zeros((3, len(seen.times))))
    _smooth(seen.times, drift_variance, readings, best, track)
    return track
