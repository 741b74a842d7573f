"""The channel as a complex gain that moves smoothly, even within a symbol.

The gain is a Gaussian process with a flat Doppler spectrum. Within one symbol a few polynomials describe it,
and a de-chirped symbol's projection on them, at the shift that was sent, is its *shape*: the gain's
coefficients plus unit noise. A shape follows from the last few by linear prediction. A wrong shift or PSK
phase breaks that smoothness, even as the gain passes through zero, where its phase alone would jump.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles

TERMS = 5  # Derived: five polynomials leave under -30 dB of a gain whose Doppler spread is 0.7 bin.
MEMORY = 6  # A shape is predicted from this many. More would gain under 0.3 dB in slow fading, and cost time.
_POINTS = 16  # The gain's covariance is worked out at this many instants of a symbol.


class Fading(NamedTuple):
    doppler_bins: float  # the spectrum's edge: the Doppler frequency times a symbol's duration
    energy: float  # the mean Es/N0


class Predictor(NamedTuple):
    """With `age` earlier shapes at hand, `sum(whiten[age, lag] @ shape[s - lag])` is unit white noise."""

    whiten: Floats  # [age, lag, term, term]
    log_scales: Floats  # [age]: the logarithm of the density's factor, against that of noise


class Expectations(NamedTuple):
    """A symbol's shape `z` has the log-likelihood ratio `|z|² - |root @ z - target|² + log_scale`."""

    roots: Floats  # [symbol, term, term]
    targets: Complexes  # [symbol, term]
    log_scales: Floats


@cache
def polynomials(count: int, terms: int) -> Singles:
    """`[term, point]`: Legendre's polynomials on evenly spaced points, orthonormal."""
    basis, scales = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), terms - 1))
    return np.ascontiguousarray((basis * np.sign(scales.diagonal())).T, np.float32)


def dechirped(bins: Singles) -> Samples:
    """`[symbol, chip]`: the de-chirped symbols themselves, from their spectra."""
    spectra = np.empty((len(bins), bins.shape[2]), np.complex64)
    spectra.real, spectra.imag = bins[:, 0], bins[:, 1]
    return np.asarray(scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True))


def shapes_at_all_shifts(chips: Samples) -> Samples:
    """`[symbol, term, shift]`, from de-chirped symbols."""
    return np.asarray(scipy.fft.fft(chips[:, None] * polynomials(chips.shape[1], TERMS), overwrite_x=True))


@lru_cache(maxsize=256)
def predictor(fading: Fading) -> Predictor:
    """The rows of the inverse of the Cholesky factor of consecutive shapes' covariance."""
    times = np.arange((MEMORY + 1) * _POINTS) / _POINTS
    basis = np.kron(np.eye(MEMORY + 1), polynomials(_POINTS, TERMS))
    gains = np.sinc(2 * fading.doppler_bins * (times[:, None] - times)) * (fading.energy / _POINTS)
    inverse = np.linalg.inv(np.linalg.cholesky(basis @ gains @ basis.T + np.eye(len(basis))))
    blocks = inverse.reshape(MEMORY + 1, TERMS, MEMORY + 1, TERMS)
    whiten = np.zeros((MEMORY + 1, MEMORY + 1, TERMS, TERMS))
    for age in range(MEMORY + 1):
        whiten[age, : age + 1] = blocks[age, :, age::-1].transpose(1, 0, 2)
    return Predictor(whiten, 2 * np.log(inverse.diagonal()).reshape(-1, TERMS).sum(axis=1))


def expect_from_others(model: Predictor, shapes: Complexes, ages: Ints) -> Expectations:
    """What the symbols on both sides say of each one's shape, which leaves its own noise out."""
    count, filters = len(shapes), model.whiten[ages]
    lags = range(min(MEMORY + 1, count))
    errors = np.zeros_like(shapes)
    for lag in lags:
        errors[lag:] += np.einsum("sij,sj->si", filters[lag:, lag], shapes[: count - lag])
    precisions, pulls = np.zeros((count, TERMS, TERMS)), np.zeros_like(shapes)
    for lag in lags:
        precisions[: count - lag] += filters[lag:, lag].transpose(0, 2, 1) @ filters[lag:, lag]
        pulls[: count - lag] += np.einsum("sij,si->sj", filters[lag:, lag], errors[lag:])
    means = shapes - np.linalg.solve(precisions, pulls[:, :, None])[:, :, 0]
    roots = np.asarray(np.linalg.cholesky(precisions), np.float64).transpose(0, 2, 1)
    log_scales = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return Expectations(roots, np.einsum("sij,sj->si", roots, means), log_scales)


def _energies(shapes: Samples) -> Singles:
    return np.asarray((shapes.real**2 + shapes.imag**2).sum(axis=1))


def lone_metrics(model: Predictor, shapes: Samples) -> Singles:
    """`[symbol, shift]`: log-likelihood ratios with no help from other symbols."""
    whitened = model.whiten[0, 0].astype(np.float32) @ shapes
    return _energies(shapes) - _energies(whitened) + np.float32(model.log_scales[0])


def expected_metrics(expected: Expectations, shapes: Samples, order: int) -> Singles:
    """`[symbol, shift, phase bits]`: log-likelihood ratios, with the phases in Gray's order."""
    whitened = expected.roots.astype(np.float32) @ shapes
    constants = expected.log_scales - (np.abs(expected.targets) ** 2).sum(axis=1)
    level = _energies(shapes) - _energies(whitened) + constants[:, None].astype(np.float32)
    agreement = (2 * expected.targets.conj()[:, None].astype(np.complex64) @ whitened)[:, 0]
    metrics = np.empty((*level.shape, order), np.float32)
    for step in range(order):
        turned = agreement * np.complex64(np.exp(-2j * np.pi * step / order))
        metrics[:, :, step ^ (step >> 1)] = level + turned.real
    return metrics
