"""The oscillators that the phase fit chooses among, from steady to hopeless."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Oscillator(NamedTuple):
    phase_variance: float  # what the phase gains in a symbol, in rad²
    curvature_variance: float  # what its second derivative gains in a symbol
    penalty_nats: float  # for being rarer than a steady one


Oscillators = NDArray[Any]


def table(*oscillators: Oscillator) -> Oscillators:
    """The oscillators as records, which a kernel can read."""
    return np.array(list(oscillators), [(name, np.float64) for name in Oscillator._fields])


# The variances are spaced about a decade apart, since a model that is off by less costs little. Each further
# model costs one more pass of the filter. The penalties were chosen by hand.
_STEADY = Oscillator(phase_variance=1e-6, curvature_variance=0, penalty_nats=0)
_SLIGHT_JITTER = Oscillator(phase_variance=2e-3, curvature_variance=0, penalty_nats=2)
_JITTER = Oscillator(phase_variance=1.5e-2, curvature_variance=0, penalty_nats=3)
_STRONG_JITTER = Oscillator(phase_variance=1e-1, curvature_variance=0, penalty_nats=4)
_FAINT_WANDER = Oscillator(phase_variance=1e-5, curvature_variance=1e-8, penalty_nats=2)
_SLIGHT_WANDER = Oscillator(phase_variance=1e-4, curvature_variance=3e-6, penalty_nats=3)
_WANDER = Oscillator(phase_variance=1e-3, curvature_variance=3e-4, penalty_nats=4)
_STRONG_WANDER = Oscillator(phase_variance=1e-2, curvature_variance=2e-2, penalty_nats=5)
# One symbol's phase says nothing of the next, so the decisions rest on magnitudes alone.
_HOPELESS = Oscillator(phase_variance=30, curvature_variance=0, penalty_nats=4)

STEADY = table(_STEADY)
# A preamble and a header are too short to tell the finer grades apart.
FOR_HEADERS = table(_STEADY, _JITTER, _STRONG_WANDER, _HOPELESS)
ALL = table(
    _STEADY,
    _JITTER,
    _STRONG_WANDER,
    _HOPELESS,
    _SLIGHT_JITTER,
    _STRONG_JITTER,
    _WANDER,
    _SLIGHT_WANDER,
    _FAINT_WANDER,
)
