"""The carrier's phase over a whole burst, from symbols that are not yet decided.

The phase, its rate and its curvature form a Kalman state. Each symbol is a mixture over its likeliest
bins and PSK phases, which expectation propagation reduces to one Gaussian measurement. Every symbol ends
with the phase that all the *other* symbols predict for it, so that its own noise does not vote twice.
"""

import math
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints
from rxd.compiler.jit import kernel
from rxd.receiver.fine_sync.refined.loops import log_bessel

_ROUNDS = 3
_SLICES, _SEARCHED_SYMBOLS = 61, 128
_MEASURED, _SPREAD, _ERROR, _VARIANCE, _STATE, _COVER, _COLUMNS = 0, 1, 2, 3, 4, 7, 16


class Evidence(NamedTuple):
    """Per symbol: the log-likelihood of phase `x` and candidate `k` is `Re(values[k] * exp(-jx))`."""

    times: Floats  # in symbols
    values: Complexes  # [symbol, candidate], largest first
    counts: Ints  # candidates in use. With more than one, the last also stands for all smaller bins
    orders: Ints  # PSK order


class PhaseFit(NamedTuple):
    log_evidence: float
    phase_rad: Floats  # as predicted by the other symbols
    concentration: Floats  # one over that prediction's variance
    rate_rad: Floats  # per symbol
    curvature_rad: Floats  # per symbol squared


@kernel
def _moments(
    values: Complexes, count: int, order: int, mean: float, variance: float
) -> tuple[float, float, float]:
    """Log-evidence of one symbol under a prior on the phase, and the posterior's shift and variance."""
    kappa = 1 / variance
    back = complex(math.cos(mean), -math.sin(mean))
    step = complex(math.cos(2 * math.pi / order), -math.sin(2 * math.pi / order))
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
            if length > largest + kappa - 60:
                weight = math.exp(log_bessel(length) - top)
                angle = math.atan2(value.imag, value.real + kappa)
                mass, first = mass + weight, first + weight * angle
                second += weight * (angle * angle + 1 / length)
            value *= step
    shift = first / mass
    return top + math.log(mass / order) - log_bessel(kappa), shift, second / mass - shift * shift


@kernel
def _measure(values: Complexes, count: int, order: int, mean: float, variance: float, row: Floats) -> float:
    """Store the Gaussian measurement that would move the prior as this symbol does."""
    evidence, shift, after = _moments(values, count, order, mean, variance)
    information = max(1 / after - 1 / variance, 0.1 * abs(shift) / variance, 0.02)
    row[_SPREAD] = 1 / information
    row[_MEASURED] = mean + shift * (1 + 1 / (variance * information))
    return evidence


@kernel
def _filter(
    evidence: tuple[Floats, Complexes, Ints, Ints], prior: Floats, model: Floats, rows: Floats, fresh: bool
) -> float:
    """The forward pass, and its log-evidence. With `fresh`, measurements come from its predictions."""
    times, values, counts, orders = evidence
    x0, x1, x2 = prior[0], prior[1], prior[2]
    p00, p11, p22, p01, p02, p12 = prior[3], prior[4], prior[5], 0.0, 0.0, 0.0
    total = 0.0
    for s in range(len(times)):
        row = rows[s]
        if fresh:
            total += _measure(values[s], counts[s], orders[s], x0, p00, row)
        error, variance = row[_MEASURED] - x0, p00 + row[_SPREAD]
        row[_ERROR], row[_VARIANCE], row[_STATE + 1], row[_STATE + 2] = error, variance, x1, x2
        row[_COVER], row[_COVER + 1], row[_COVER + 2] = p00, p01, p02
        row[_COVER + 3], row[_COVER + 4], row[_COVER + 5] = p11, p12, p22
        k0, k1, k2 = p00 / variance, p01 / variance, p02 / variance
        x0, x1, x2 = x0 + k0 * error, x1 + k1 * error, x2 + k2 * error
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = p00 - k0 * p00, p01 - k0 * p01, p02 - k0 * p02
        t = times[s + 1] - times[s] if s + 1 < len(times) else 1.0
        h = t * t / 2
        x0, x1 = x0 + t * x1 + h * x2, x1 + t * x2
        a0, a1, a2 = p00 + t * p01 + h * p02, p01 + t * p11 + h * p12, p02 + t * p12 + h * p22
        p00, p01, p02 = a0 + t * a1 + h * a2 + t * model[0], a1 + t * a2, a2
        p11, p12, p22 = p11 + 2 * t * p12 + t * t * p22, p12 + t * p22, p22 + t * model[1]
    return total


@kernel
def _smooth(times: Floats, rows: Floats, out: Floats) -> None:
    """The backward pass (de Jong's), which gives leave-one-out predictions without a matrix inverse."""
    r0 = r1 = r2 = n00 = n01 = n02 = n11 = n12 = n22 = 0.0
    for s in range(len(times) - 1, -1, -1):
        row = rows[s]
        t = times[s + 1] - times[s] if s + 1 < len(times) else 1.0
        h = t * t / 2
        r1, r2 = t * r0 + r1, h * r0 + t * r1 + r2
        b0, b1, b2 = h * n00 + t * n01 + n02, h * n01 + t * n11 + n12, h * n02 + t * n12 + n22
        n01, n11 = t * n00 + n01, t * t * n00 + 2 * t * n01 + n11
        n02, n12, n22 = b0, t * b0 + b1, h * b0 + t * b1 + b2
        inverse = 1 / row[_VARIANCE]
        k0, k1, k2 = row[_COVER] * inverse, row[_COVER + 1] * inverse, row[_COVER + 2] * inverse
        m0, m1 = n00 * k0 + n01 * k1 + n02 * k2, n01 * k0 + n11 * k1 + n12 * k2
        m2 = n02 * k0 + n12 * k1 + n22 * k2
        u = row[_ERROR] * inverse - (k0 * r0 + k1 * r1 + k2 * r2)
        d = inverse + k0 * m0 + k1 * m1 + k2 * m2
        r0, n00, n01, n02 = r0 + u, n00 - 2 * m0 + d, n01 - m1, n02 - m2
        out[0, s], out[1, s] = row[_MEASURED] - u / d, 1 / max(1 / d - row[_SPREAD], 1e-4)
        out[2, s] = row[_STATE + 1] + row[_COVER + 1] * r0 + row[_COVER + 3] * r1 + row[_COVER + 4] * r2
        out[3, s] = row[_STATE + 2] + row[_COVER + 2] * r0 + row[_COVER + 4] * r1 + row[_COVER + 5] * r2


@kernel
def _fit(
    evidence: tuple[Floats, Complexes, Ints, Ints], prior: Floats, models: Floats, rows: Floats, out: Floats
) -> float:
    times, values, counts, orders = evidence
    best, best_evidence = 0, -1e300
    for m in range(len(models)):
        total = _filter(evidence, prior, models[m], rows, m >= 0) - models[m, 2]
        if total > best_evidence:
            best, best_evidence = m, total
    for repeat in range(_ROUNDS):
        for s in range(len(times) if repeat else 0):
            _measure(values[s], counts[s], orders[s], out[0, s], 1 / out[1, s], rows[s])
        _filter(evidence, prior, models[best], rows, repeat == 0)
        _smooth(times, rows, out)
    return best_evidence


@kernel
def _likeliest_prior(
    evidence: tuple[Floats, Complexes, Ints, Ints], priors: Floats, model: Floats, rows: Floats
) -> int:
    best, best_evidence = 0, -1e300
    for p in range(len(priors)):
        total = _filter(evidence, priors[p], model, rows, p >= 0)
        if total > best_evidence:
            best, best_evidence = p, total
    return best


def narrow_prior(evidence: Evidence, prior: Floats) -> Floats:
    """The slice of `prior`, along the curvature, that a steady oscillator fits best.

    Weak PSK symbols cannot hold a filter that is unsure of the curvature: it slips by whole PSK steps.
    """
    first = slice(_SEARCHED_SYMBOLS)
    head = evidence.times[first], evidence.values[first], evidence.counts[first], evidence.orders[first]
    priors = np.tile(prior, (_SLICES, 1))
    priors[:, 2] += np.linspace(-3, 3, _SLICES) * math.sqrt(prior[5])
    priors[:, 5] *= (3 / _SLICES) ** 2
    rows = np.empty((len(head[0]), _COLUMNS))
    return np.asarray(priors[_likeliest_prior(head, priors, np.zeros(3), rows)])


def fit_phase(evidence: Evidence, prior: Floats, models: Floats) -> PhaseFit:
    """Fit with the likeliest of several oscillator models.

    `prior` has the means, then the variances, of the state at the first symbol. Each model gives the
    variance that the phase and the curvature gain in a symbol, and a penalty in nats.
    """
    count = len(evidence.times)
    out = np.empty((4, count))
    times, values, counts, orders = evidence
    log_evidence = _fit((times, values, counts, orders), prior, models, np.empty((count, _COLUMNS)), out)
    return PhaseFit(log_evidence, out[0], out[1], out[2], out[3])
