"""Bit error rates with perfect synchronisation, from the closed-form integrals."""

import math

import numpy as np
from scipy import optimize, special, stats

_LEVELS = np.linspace(0, 16, 3201)  # of a bin, over the noise's amplitude


def _amplitude(sf, snr_db):
    return math.sqrt(2**sf * 10 ** (snr_db / 10))


def _beaten(sf, right_density, wrong_tail):
    """How often one of the wrong bins exceeds the right one."""
    lost = -np.expm1((2**sf - 1) * np.log1p(-np.minimum(wrong_tail, 1 - 1e-15)))
    return float(np.trapezoid(right_density * lost, _LEVELS))


def _gauss(x):
    return np.exp(-(x**2)) / math.sqrt(math.pi)


def _wrong_shift_bits(sf):
    return sf * 2 ** (sf - 1) / (2**sf - 1)


def _wrong_magnitude(sf, a):
    rice = 2 * _LEVELS * np.exp(-((_LEVELS - a) ** 2)) * special.i0e(2 * a * _LEVELS)
    return _beaten(sf, rice, np.exp(-(_LEVELS**2)))


def non_coherent(sf, snr_db):
    return _wrong_magnitude(sf, _amplitude(sf, snr_db)) * _wrong_shift_bits(sf) / sf


def coherent(sf, snr_db):
    a = _amplitude(sf, snr_db)
    wrong = _beaten(sf, _gauss(_LEVELS - a), special.erfc(_LEVELS) / 2) + special.erfc(a) / 2
    return wrong * _wrong_shift_bits(sf) / sf


def paper_qpsk(sf, snr_db):
    """The paper's ideal: the largest magnitude, then that bin's phase."""
    a = _amplitude(sf, snr_db)
    return (_wrong_magnitude(sf, a) * (_wrong_shift_bits(sf) + 1) + special.erfc(a / math.sqrt(2))) / (sf + 2)


def joint_qpsk(sf, snr_db):
    """Shift and phase decided together."""
    a, within = _amplitude(sf, snr_db), special.erf(_LEVELS)
    along = (_gauss(_LEVELS - a) + _gauss(_LEVELS + a)) * within
    across = 2 * _gauss(_LEVELS) * (special.erf(_LEVELS - a) + special.erf(_LEVELS + a)) / 2
    wrong_shift = _beaten(sf, along + across, special.erfc(_LEVELS) * (1 + within))
    wrong_phase = float(np.trapezoid(across * within ** (2 * (2**sf - 1)), _LEVELS))
    return (wrong_shift * (_wrong_shift_bits(sf) + 1) + wrong_phase) / (sf + 2)


def snr_for(curve, sf, ber):
    """The SNR in dB at which a curve reaches a bit error rate."""
    base = -10 * math.log10(2**sf)
    return optimize.brentq(lambda snr_db: math.log(curve(sf, snr_db) / ber), base - 5, base + 17)


def interval(events, trials):
    """The exact 95 % interval of a proportion."""
    bounds = stats.binomtest(events, trials).proportion_ci()
    return bounds.low, bounds.high
