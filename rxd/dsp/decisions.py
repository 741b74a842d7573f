"""Likelihoods of each shift and phase, given a spectrum and what is known of the carrier's phase.

With the phase known to a concentration `kappa`, a bin `v` (scaled by twice the amplitude over the
noise) has the log-likelihood `|v + kappa| - kappa`. That is coherent detection for a large `kappa` and
magnitudes for none. A symbol's value is its shift followed by its Gray-coded phase bits.
"""

import math
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel


class SoftSymbols(NamedTuple):
    bins: Singles  # [symbol, re/im, bin]
    gains: Complexes  # per symbol: twice the amplitude over the noise, turned back by the carrier's phase
    kappas: Floats  # per symbol
    law: Samples  # per shift: the phase that the transmitter gives it


@kernel
def fill_metrics(soft: SoftSymbols, offsets: Floats, out: Singles) -> None:
    """`out[symbol, shift, phase bits]` gets each value's log-likelihood, less the symbol's offset."""
    bins, gains, kappas, law = soft
    count, size, order = out.shape
    for s in range(count):
        kappa, offset = np.float32(kappas[s]), np.float32(offsets[s])
        re, im, row = bins[s, 0], bins[s, 1], out[s]
        for p in range(order):
            angle = -2 * math.pi * p / order
            gain = np.complex64(gains[s] * complex(math.cos(angle), math.sin(angle)))
            column = row[:, p ^ (p >> 1)]
            for k in range(size):
                value = complex(re[k], im[k]) * law[k].conjugate() * gain
                column[k] = math.sqrt((value.real + kappa) ** 2 + value.imag**2) - kappa - offset


@kernel
def fill_likeliest(soft: SoftSymbols, orders: Ints, values: Ints, metrics: Floats) -> None:
    """The likeliest values of each symbol and their log-likelihoods, best first."""
    bins, gains, kappas, law = soft
    keep = values.shape[1]
    for s in range(len(values)):
        order = orders[s]
        step = complex(math.cos(2 * math.pi / order), -math.sin(2 * math.pi / order))
        re, im, best, metric = bins[s, 0], bins[s, 1], values[s], metrics[s]
        for rank in range(keep):
            best[rank], metric[rank] = 0, -1e30
        scale, least = abs(gains[s]) + 1e-300, -1.0
        for k in range(len(law)):
            if re[k] * re[k] + im[k] * im[k] <= least:  # It is too small to enter the list at any phase.
                continue
            value = complex(re[k], im[k]) * law[k].conjugate() * gains[s]
            for p in range(order):
                likelihood = math.sqrt((value.real + kappas[s]) ** 2 + value.imag**2) - kappas[s]
                rank = keep
                while rank > 0 and likelihood > metric[rank - 1]:
                    if rank < keep:
                        best[rank], metric[rank] = best[rank - 1], metric[rank - 1]
                    rank -= 1
                if rank < keep:
                    best[rank], metric[rank] = k * order + (p ^ (p >> 1)), likelihood
                value *= step
            if metric[keep - 1] > 0:
                least = (metric[keep - 1] / scale) ** 2
