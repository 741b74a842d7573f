"""Pulse shapes, and the matched filter joined to the Farrow interpolator."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from rxd.arrays import Floats, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.simd import LANES, aligned_zeros

FARROW_ORDER = 5
_SHAPER_PHASES = 2048  # the nearest tabulated phase is within -65 dB of the exact one


@dataclass(frozen=True, slots=True)
class Pulse:
    """A square-root raised cosine, cut `span_chips` either side of its peak."""

    roll_off: float
    span_chips: int

    def at(self, time_chips: Floats) -> Floats:
        """The pulse, of unit energy."""
        beta, t = self.roll_off, time_chips
        edges = np.cos(np.pi * (t + 0.25)) * np.sinc(beta * t + 0.25)
        edges += np.cos(np.pi * (t - 0.25)) * np.sinc(beta * t - 0.25)
        pulse = (1 - beta) * np.sinc((1 - beta) * t) + beta * edges
        return np.where(np.abs(t) <= self.span_chips, pulse, 0.0)


@cache
def farrow_filter(pulse: Pulse) -> Singles:
    """The matched filter at two samples a chip, followed by a fifth-order Lagrange interpolator.

    Row `d` multiplies `mu ** d`, and the rows' sum reads the signal `mu` samples after tap `width / 2 - 1`.
    """
    matched = pulse.at(np.arange(-2 * pulse.span_chips, 2 * pulse.span_chips + 1) / 2)
    matched /= np.sqrt(2 * np.sum(matched**2))  # a noise bandwidth of exactly the chip rate
    nodes = np.arange(FARROW_ORDER + 1.0) - FARROW_ORDER // 2
    branches = np.linalg.inv(np.vander(nodes, increasing=True))
    taps = np.array([np.convolve(branch, matched) for branch in branches])
    return taps.astype(np.float32)


@cache
def halfband_taps() -> Singles:
    """The odd taps of the detector's filter, a raised cosine whose middle tap is 0.5.

    Its slope is as wide as the usual carrier offset, which costs less on average than a sharp edge.
    """
    time_chips = np.arange(LANES) - (LANES - 1) / 2
    roll_off = 0.25
    cosine = np.sinc(roll_off * time_chips + 0.5) + np.sinc(roll_off * time_chips - 0.5)
    taps = np.sinc(time_chips) * cosine * np.kaiser(LANES, 3.0)
    result = aligned_zeros(LANES)
    result[:] = taps / (2 * taps.sum())
    return result


@cache
def shaper_table(pulse: Pulse) -> Singles:
    """Row `p`: the weights of the chips around a time that is `p / phases` past a whole chip."""
    fraction = np.arange(_SHAPER_PHASES + 1)[:, None] / _SHAPER_PHASES
    return pulse.at(fraction - np.arange(-pulse.span_chips, pulse.span_chips + 1)).astype(np.float32)


@kernel
def shape_chips(re: Singles, im: Singles, table: Singles, times_chips: Floats, out: Singles) -> None:
    """Sum the chips' pulses at each time, into `out[time, re/im]`. At time 0 the first tap is chip 0."""
    phases, width = table.shape
    for i in range(len(times_chips)):
        first = int(times_chips[i])
        weights = table[int((times_chips[i] - first) * (phases - 1) + 0.5)]
        near_re, near_im = re[first:], im[first:]
        sum_re = sum_im = np.float32(0)
        for tap in range(width):
            sum_re += weights[tap] * near_re[tap]
            sum_im += weights[tap] * near_im[tap]
        out[i, 0], out[i, 1] = sum_re, sum_im
