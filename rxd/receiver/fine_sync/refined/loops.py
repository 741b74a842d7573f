"""The timing and frequency loops of the refined receiver, which need no phase and no decisions.

The state is `[frequency (bins), its change a symbol, delay (chips), its change a symbol]`. A Kalman
filter steers each symbol's window and mixer from what leaked into the bins beside the earlier peaks.
"""

import math

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.symbols import PEAKS, Tools, read_symbol

MOST_ENERGY = 200.0  # Es/N0 above which models, not noise, limit an estimate
_SIDE_GAINS = (1.0, 0.5, 1 / 3)  # leakage into the first three neighbours for a small frequency error
_SIDE_TAPER = (0.96, 0.85, 0.7)  # a timing error leaks less, since the filters round the band's edges


@kernel
def log_bessel(x: float) -> float:
    """ln I0(x), to within 0.3 below 3 and far better where it matters."""
    return x - 0.5 * math.log(1 + 2 * math.pi * x)


@kernel
def leakage(bins: Singles, shift: int, noise: float) -> tuple[float, float, float, float, float]:
    """What a symbol says of how far its frequency and delay exceed those that it was read with.

    Returns the log-likelihood's gradient (frequency, delay) and its curvature (ff, fd, dd).
    """
    size = bins.shape[1]
    peak = complex(bins[0, shift], bins[1, shift])
    power = peak.real**2 + peak.imag**2 + 1e-300
    weight = 2 * min(power / noise, MOST_ENERGY)
    slope_f = slope_d = ff = fd = dd = 0.0
    for side in range(3):
        for sign in (-1, 1):
            j = sign * (side + 1)
            k = (shift + j) & (size - 1)
            ratio = complex(bins[0, k], bins[1, k]) * peak.conjugate() * (1 / power)
            if ratio.real**2 + ratio.imag**2 > 1:  # someone else's peak
                continue
            angle = 2 * math.pi * (shift * j + j * j / 2) / size
            by_f = -sign * _SIDE_GAINS[side]
            by_d = complex(math.cos(angle), math.sin(angle)) * (-by_f * _SIDE_TAPER[side])
            slope_f += by_f * ratio.real
            slope_d += (by_d.conjugate() * ratio).real
            ff, fd, dd = ff + by_f * by_f, fd + by_f * by_d.real, dd + by_d.real**2 + by_d.imag**2
    return weight * slope_f, weight * slope_d, weight * ff, weight * fd, weight * dd


@kernel
def measure_leakage(bins: Singles, shifts: Ints, noise: Floats, out: Floats) -> None:
    for s in range(len(shifts)):
        out[0, s], out[1, s], out[2, s], out[3, s], out[4, s] = leakage(bins[s], shifts[s], noise[s])


@kernel
def peak_probability(bins: Singles, peaks: Ints, noise: float, energy: float) -> float:
    """How likely the largest magnitude is the symbol's."""
    scale = 2 * math.sqrt(min(energy, MOST_ENERGY) / noise)
    first = odds = 0.0
    for rank in range(PEAKS):
        level = log_bessel(scale * math.hypot(bins[0, peaks[rank]], bins[1, peaks[rank]]))
        first = level if rank == 0 else first
        if abs(peaks[rank] - peaks[0]) != 1:  # a neighbour is the same peak, off centre
            odds += math.exp(level - first) * (PEAKS if rank == PEAKS - 1 else 1)
    return 1 / odds


@kernel
def run_loops(
    samples: Samples,
    tools: Tools,
    start: float,
    ramp_bins: float,
    energy: float,
    wander: float,
    state: Floats,
    cover: Floats,
    spectra: tuple[Singles, Floats, Ints],
    path: Floats,
) -> None:
    """Read consecutive symbols, the first nominally at `start`, updating `state` and its covariance.

    `wander` is the variance that the frequency's slope gains each symbol. `path` gets the frequency and
    delay that each symbol was read with. `cover` has two spare rows.
    """
    bins, noise, peaks = spectra
    size = bins.shape[2]
    for s in range(len(noise)):
        path[s, 0], path[s, 1] = state[0], state[2]
        position = start + s * size + state[2] - state[3] / 2
        stretch, cfo = 1 + state[3] / size, ramp_bins + state[0]
        noise[s] = read_symbol(samples, tools, position, stretch, cfo, ramp_bins, 1.0, bins[s], peaks[s])
        trust = peak_probability(bins[s], peaks[s], noise[s], energy)
        slope_f, slope_d, ff, fd, dd = leakage(bins[s], peaks[s, 0], noise[s])
        ff, fd, dd = ff * trust, fd * trust, dd * trust
        # With G the curvature and H the two measured states, the gain is P H' (I + G H P H')^-1.
        a, b = 1 + ff * cover[0, 0] + fd * cover[0, 2], ff * cover[0, 2] + fd * cover[2, 2]
        c, d = fd * cover[0, 0] + dd * cover[0, 2], 1 + fd * cover[0, 2] + dd * cover[2, 2]
        scale = 1 / (a * d - b * c)
        for i in range(4):
            cover[4, i], cover[5, i] = cover[0, i], cover[2, i]
        for i in range(4):
            gain_f = (cover[4, i] * d - cover[5, i] * c) * scale
            gain_d = (cover[5, i] * a - cover[4, i] * b) * scale
            state[i] += trust * (gain_f * slope_f + gain_d * slope_d)
            for j in range(i + 1):
                cover[i, j] -= (gain_f * ff + gain_d * fd) * cover[4, j] + (
                    gain_f * fd + gain_d * dd
                ) * cover[5, j]
                cover[j, i] = cover[i, j]
        for level in (0, 2):
            state[level] += state[level + 1]
            for j in range(4):
                cover[level, j] += cover[level + 1, j]
            for j in range(4):
                cover[j, level] += cover[j, level + 1]
        cover[1, 1] += wander
        cover[2, 2] += 1e-6  # a real clock is not perfectly steady
