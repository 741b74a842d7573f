"""The carrier's phase over a whole burst, from symbols that are not yet decided.

The phase, its rate and its curvature form a Kalman state. Each symbol is a mixture over its likeliest
bins and PSK phases, which expectation propagation reduces to one Gaussian measurement. Every symbol ends
with the phase that all the *other* symbols predict for it, so that its own noise does not vote twice.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Complexes, Floats, Ints
from rxd.compiler.jit import kernel
from rxd.dsp.peaks import log_bessel
from rxd.receiver.coarse_sync.lock import PhasePrior
from rxd.receiver.fine_sync.refined.oscillators import Oscillators

# Each round measures every symbol again against the last round's predictions. More rounds cost time.
_ROUNDS = 3
# The search for a steady drift tries this many curvatures, over this many standard deviations either way, on
# at most this many symbols. Finer slices and more symbols cost time. Chosen by hand.
_SLICES, _SEARCHED_DEVIATIONS, _SEARCHED_SYMBOLS = 61, 3, 128
_NEGLIGIBLE_NATS = 60  # A candidate this far below the best possible one adds nothing to a sum.
# An ambiguous symbol can widen the posterior, which no Gaussian measurement does. It is given at least this
# information, and at least this share of what its pull on the phase implies, to keep the filter stable.
_LEAST_INFORMATION, _LEAST_PULL_SHARE = 0.02, 0.1
_LEAST_VARIANCE = 1e-4  # No prediction is trusted to better than 0.01 rad.

# What the forward pass leaves for the backward pass, at each symbol. The state is as predicted, and `pij` is
# its covariance, with 0 for the phase, 1 for the rate and 2 for the curvature.
_MEASUREMENT = ("measured_rad", "measured_variance", "error_rad", "error_variance")
_PREDICTION = ("rate_rad", "curvature_rad", "p00", "p01", "p02", "p11", "p12", "p22")
_STEP = np.dtype([(name, np.float64) for name in (*_MEASUREMENT, *_PREDICTION)])
Steps = NDArray[Any]


class Evidence(NamedTuple):
    """Per symbol: the log-likelihood of phase `x` and candidate `k` is `Re(values[k] * exp(-jx))`."""

    times: Floats  # in symbols
    values: Complexes  # [symbol, candidate], largest first
    counts: Ints  # candidates in use. With more than one, the last also stands for all smaller bins
    orders: Ints  # PSK order


class PhaseTrack(NamedTuple):
    phase_rad: Floats  # as predicted by the other symbols
    concentration: Floats  # one over that prediction's variance
    rate_rad: Floats  # per symbol
    curvature_rad: Floats  # per symbol squared


class PhaseFit(NamedTuple):
    log_evidence: float
    track: PhaseTrack


@kernel
def _measure(evidence: Evidence, symbol: int, mean: float, variance: float, steps: Steps) -> float:
    """Store the Gaussian measurement that would move a prior on the phase as this symbol does.

    Under a von Mises prior of concentration `kappa`, a candidate `v` has the weight `I0(|v + kappa|)` and
    moves the phase to the angle of `v + kappa`. Returns the symbol's log-evidence.
    """
    values, count, order = evidence.values[symbol], evidence.counts[symbol], evidence.orders[symbol]
    kappa = 1 / variance
    back = complex(math.cos(mean), -math.sin(mean))
    turn = complex(math.cos(2 * math.pi / order), -math.sin(2 * math.pi / order))
    largest = abs(values[0])
    top = log_bessel(largest + kappa)
    mass, first, second = 1e-30, 0.0, 1e-30 * variance
    if count > 1:
        rest = order * count * math.exp(log_bessel(abs(values[count - 1])) + log_bessel(kappa) - top)
        mass, second = mass + rest, second + rest * variance
    for k in range(count):
        value = values[k] * back
        for _ in range(order):
            length = math.sqrt((value.real + kappa) ** 2 + value.imag**2) + 1e-9
            if length > largest + kappa - _NEGLIGIBLE_NATS:
                weight = math.exp(log_bessel(length) - top)
                angle = math.atan2(value.imag, value.real + kappa)
                mass, first = mass + weight, first + weight * angle
                second += weight * (angle * angle + 1 / length)
            value *= turn
    shift = first / mass
    gained = 1 / (second / mass - shift * shift) - kappa
    information = max(gained, _LEAST_PULL_SHARE * abs(shift) * kappa, _LEAST_INFORMATION)
    steps[symbol].measured_variance = 1 / information
    steps[symbol].measured_rad = mean + shift * (1 + kappa / information)
    return top + math.log(mass / order) - log_bessel(kappa)


@kernel
def _filter(
    evidence: Evidence, prior: PhasePrior, phase_gain: float, curvature_gain: float, steps: Steps, fresh: bool
) -> float:
    """The forward pass, and its log-evidence. With `fresh`, measurements come from its predictions.

    The gains are the variances that the oscillator adds in a symbol.
    """
    times = evidence.times
    phase, rate, curvature = prior.phase_rad, prior.rate_rad, prior.curvature_rad
    p00, p11, p22 = prior.phase_variance, prior.rate_variance, prior.curvature_variance
    p01 = p02 = p12 = total = 0.0
    for s in range(len(times)):
        step = steps[s]
        if fresh:
            total += _measure(evidence, s, phase, p00, steps)
        error, variance = step.measured_rad - phase, p00 + step.measured_variance
        step.error_rad, step.error_variance = error, variance
        step.rate_rad, step.curvature_rad = rate, curvature
        step.p00, step.p01, step.p02, step.p11, step.p12, step.p22 = p00, p01, p02, p11, p12, p22
        k0, k1, k2 = p00 / variance, p01 / variance, p02 / variance
        phase, rate, curvature = phase + k0 * error, rate + k1 * error, curvature + k2 * error
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = p00 - k0 * p00, p01 - k0 * p01, p02 - k0 * p02
        t = times[s + 1] - times[s] if s + 1 < len(times) else 1.0
        h = t * t / 2
        phase, rate = phase + t * rate + h * curvature, rate + t * curvature
        a0, a1, a2 = p00 + t * p01 + h * p02, p01 + t * p11 + h * p12, p02 + t * p12 + h * p22
        p00, p01, p02 = a0 + t * a1 + h * a2 + t * phase_gain, a1 + t * a2, a2
        p11, p12, p22 = p11 + 2 * t * p12 + t * t * p22, p12 + t * p22, p22 + t * curvature_gain
    return total


@kernel
def _smooth(times: Floats, steps: Steps, track: PhaseTrack) -> None:
    """The backward pass, which gives leave-one-out predictions without a matrix inverse.

    It is de Jong's smoother, and `r`, `n`, `u` and `d` are his symbols.
    """
    r0 = r1 = r2 = n00 = n01 = n02 = n11 = n12 = n22 = 0.0
    for s in range(len(times) - 1, -1, -1):
        step = steps[s]
        t = times[s + 1] - times[s] if s + 1 < len(times) else 1.0
        h = t * t / 2
        r1, r2 = t * r0 + r1, h * r0 + t * r1 + r2
        b0, b1, b2 = h * n00 + t * n01 + n02, h * n01 + t * n11 + n12, h * n02 + t * n12 + n22
        n01, n11 = t * n00 + n01, t * t * n00 + 2 * t * n01 + n11
        n02, n12, n22 = b0, t * b0 + b1, h * b0 + t * b1 + b2
        inverse = 1 / step.error_variance
        k0, k1, k2 = step.p00 * inverse, step.p01 * inverse, step.p02 * inverse
        m0, m1 = n00 * k0 + n01 * k1 + n02 * k2, n01 * k0 + n11 * k1 + n12 * k2
        m2 = n02 * k0 + n12 * k1 + n22 * k2
        u = step.error_rad * inverse - (k0 * r0 + k1 * r1 + k2 * r2)
        d = inverse + k0 * m0 + k1 * m1 + k2 * m2
        r0, n00, n01, n02 = r0 + u, n00 - 2 * m0 + d, n01 - m1, n02 - m2
        track.phase_rad[s] = step.measured_rad - u / d
        track.concentration[s] = 1 / max(1 / d - step.measured_variance, _LEAST_VARIANCE)
        track.rate_rad[s] = step.rate_rad + step.p01 * r0 + step.p11 * r1 + step.p12 * r2
        track.curvature_rad[s] = step.curvature_rad + step.p02 * r0 + step.p12 * r1 + step.p22 * r2


@kernel
def _fit(
    evidence: Evidence, prior: PhasePrior, models: Oscillators, steps: Steps, track: PhaseTrack
) -> float:
    best, best_evidence = models[0], -1e300
    for model in models:
        total = _filter(evidence, prior, model.phase_variance, model.curvature_variance, steps, True)
        if total - model.penalty_nats > best_evidence:
            best, best_evidence = model, total - model.penalty_nats
    for repeat in range(_ROUNDS):
        for s in range(len(steps) if repeat else 0):
            _measure(evidence, s, track.phase_rad[s], 1 / track.concentration[s], steps)
        _filter(evidence, prior, best.phase_variance, best.curvature_variance, steps, repeat == 0)
        _smooth(evidence.times, steps, track)
    return best_evidence


def narrow_prior(evidence: Evidence, prior: PhasePrior) -> PhasePrior:
    """The slice of `prior`, along the curvature, that a steady oscillator fits best.

    Weak PSK symbols cannot hold a filter that is unsure of the curvature: it slips by whole PSK steps.
    """
    head = Evidence._make(field[:_SEARCHED_SYMBOLS] for field in evidence)
    deviations = np.linspace(-_SEARCHED_DEVIATIONS, _SEARCHED_DEVIATIONS, _SLICES)
    variance = prior.curvature_variance * (_SEARCHED_DEVIATIONS / _SLICES) ** 2
    curvatures = prior.curvature_rad + deviations * math.sqrt(prior.curvature_variance)
    slices = [prior._replace(curvature_rad=each, curvature_variance=variance) for each in curvatures.tolist()]
    steps = np.empty(len(head.times), _STEP)
    return max(slices, key=lambda each: _filter(head, each, 0.0, 0.0, steps, True))


def fit_phase(evidence: Evidence, prior: PhasePrior, models: Oscillators) -> PhaseFit:
    """Fit with the likeliest of several oscillators. `prior` is at the first symbol."""
    count = len(evidence.times)
    track = PhaseTrack(*np.empty((len(PhaseTrack._fields), count)))
    return PhaseFit(_fit(evidence, prior, models, np.empty(count, _STEP), track), track)
