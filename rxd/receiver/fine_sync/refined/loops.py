"""The timing and frequency loops of the refined receiver, which need no phase and no decisions.

The state is a `Course`, as an array. A Kalman filter steers each symbol's window and mixer from what leaked
into the bins beside the earlier peaks.
"""

import math
from typing import NamedTuple

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.peaks import MOST_ENERGY, peak_probability
from rxd.dsp.symbols import Spectra, Tools, read_symbol
from rxd.receiver.coarse_sync.lock import DELAY, DRIFT, FREQUENCY, SLIP

# Derived: a small frequency error leaks into the bin `j` away in proportion to 1/j.
_SIDE_GAINS = (1.0, 0.5, 1 / 3)
# A timing error leaks less than that, since the filters round the band's edges. The tests check these against
# injected delays.
_SIDE_TAPER = (0.96, 0.85, 0.7)
# The variance, in chips², that the delay gains in a symbol, since no real clock is perfectly steady.
_CLOCK_JITTER = 1e-6
# The covariance has two spare rows, which keep two of its others during an update.
COVER_SHAPE = (6, 4)
_OLD_FREQUENCY, _OLD_DELAY = 4, 5


class Leakage(NamedTuple):
    """The gradient of a symbol's log-likelihood in frequency and delay, and its curvature, negated."""

    by_frequency: float
    by_delay: float
    ff: float
    fd: float
    dd: float


class Loops(NamedTuple):
    """The loops between two symbols."""

    state: Floats  # at the middle of the next symbol
    cover: Floats
    ramp_bins: float
    energy: float  # Es/N0
    drift_variance: float  # what the drift gains in a symbol, in bins²


@kernel
def leakage(bins: Singles, shift: int, noise: float) -> Leakage:
    """What a symbol says of how far its frequency and delay exceed those that it was read with.

    For small errors, the bin `j` above the peak holds the peak times `(-frequency + delay * w) / j`. There
    `w` is the turn that the chirp's own phase makes between the shifts `shift` and `shift + j`.
    """
    size = bins.shape[1]
    peak = complex(bins[0, shift], bins[1, shift])
    power = peak.real**2 + peak.imag**2 + 1e-300
    weight = 2 * min(power / noise, MOST_ENERGY)
    slope_f = slope_d = ff = fd = dd = 0.0
    for side in range(len(_SIDE_GAINS)):
        for sign in (-1, 1):
            j = sign * (side + 1)
            k = (shift + j) & (size - 1)
            ratio = complex(bins[0, k], bins[1, k]) * peak.conjugate() * (1 / power)
            if ratio.real**2 + ratio.imag**2 > 1:  # This is another signal's peak, and not leakage.
                continue
            angle = 2 * math.pi * (shift * j + j * j / 2) / size
            by_f = -sign * _SIDE_GAINS[side]
            by_d = complex(math.cos(angle), math.sin(angle)) * (-by_f * _SIDE_TAPER[side])
            slope_f += by_f * ratio.real
            slope_d += (by_d.conjugate() * ratio).real
            ff, fd, dd = ff + by_f * by_f, fd + by_f * by_d.real, dd + by_d.real**2 + by_d.imag**2
    return Leakage(weight * slope_f, weight * slope_d, weight * ff, weight * fd, weight * dd)


@kernel
def measure_leakage(bins: Singles, shifts: Ints, noise: Floats, out: Floats) -> None:
    """`out[field, symbol]` gets each field of each symbol's `Leakage`."""
    for s in range(len(shifts)):
        for field, value in enumerate(leakage(bins[s], shifts[s], noise[s])):
            out[field, s] = value


@kernel
def _correct(state: Floats, cover: Floats, leak: Leakage, trust: float) -> None:
    """With G the curvature and H picking frequency and delay, the gain is `P H' (I + G H P H')^-1`."""
    ff, fd, dd = leak.ff * trust, leak.fd * trust, leak.dd * trust
    p_ff, p_fd, p_dd = cover[FREQUENCY, FREQUENCY], cover[FREQUENCY, DELAY], cover[DELAY, DELAY]
    a, b = 1 + ff * p_ff + fd * p_fd, ff * p_fd + fd * p_dd
    c, d = fd * p_ff + dd * p_fd, 1 + fd * p_fd + dd * p_dd
    scale, with_f, with_d = 1 / (a * d - b * c), cover[_OLD_FREQUENCY], cover[_OLD_DELAY]
    for i in range(len(state)):
        with_f[i], with_d[i] = cover[FREQUENCY, i], cover[DELAY, i]
    for i in range(len(state)):
        gain_f, gain_d = (with_f[i] * d - with_d[i] * c) * scale, (with_d[i] * a - with_f[i] * b) * scale
        state[i] += trust * (gain_f * leak.by_frequency + gain_d * leak.by_delay)
        for j in range(i + 1):
            cover[i, j] -= (gain_f * ff + gain_d * fd) * with_f[j] + (gain_f * fd + gain_d * dd) * with_d[j]
            cover[j, i] = cover[i, j]


@kernel
def _predict(state: Floats, cover: Floats, drift_variance: float) -> None:
    """Step on by one symbol."""
    for level, slope in ((FREQUENCY, DRIFT), (DELAY, SLIP)):
        state[level] += state[slope]
        for j in range(len(state)):
            cover[level, j] += cover[slope, j]
        for j in range(len(state)):
            cover[j, level] += cover[j, slope]
    cover[DRIFT, DRIFT] += drift_variance
    cover[DELAY, DELAY] += _CLOCK_JITTER


@kernel
def run_loops(
    samples: Samples,
    tools: Tools,
    start_chips: float,
    loops: Loops,
    first: int,
    spectra: Spectra,
    frequency_bins: Floats,
    delay_chips: Floats,
) -> None:
    """Read the symbols from `first` on into `spectra`, and note the frequency and delay used for each."""
    bins, noise, peaks = spectra
    state, size, ramp_bins = loops.state, bins.shape[2], loops.ramp_bins
    for s in range(first, len(noise)):
        frequency_bins[s], delay_chips[s] = state[FREQUENCY], state[DELAY]
        position = start_chips + s * size + state[DELAY] - state[SLIP] / 2
        stretch, cfo_bins = 1 + state[SLIP] / size, ramp_bins + state[FREQUENCY]
        noise[s] = read_symbol(samples, tools, position, stretch, cfo_bins, ramp_bins, 1.0, bins[s], peaks[s])
        trust = peak_probability(bins[s], peaks[s], noise[s], loops.energy)
        _correct(state, loops.cover, leakage(bins[s], peaks[s, 0], noise[s]), trust)
        _predict(state, loops.cover, loops.drift_variance)
