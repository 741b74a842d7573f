"""De-chirping and a power-of-two FFT for compiled loops, which cannot call scipy's.

Signals are planar, `[0]` real and `[1]` imaginary, and every stage is the same long loop (Pease's
constant geometry), so each one runs at the machine's full vector width.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Complexes, Singles
from rxd.dsp.jit import kernel
from rxd.dsp.simd import LANES, aligned_zeros, load, splat, store, store_zipped, total

Order = NDArray[np.uint16]


def up_chirp(size: int) -> Complexes:
    """The base up-chirp at one sample a chip."""
    chip = np.arange(size)
    return np.asarray(np.exp(2j * np.pi * (chip * (chip - size) / (2 * size) % 1)))


@cache
def dechirp_plan(size: int) -> tuple[Singles, Order]:
    """Tables for `dechirp_fft`: the up-chirp followed by each stage's twiddles, and the bins' order."""
    stage = np.arange(size.bit_length() - 1)[:, None]
    chirp = up_chirp(size) / np.sqrt(size)  # noise then has the same power in a bin as in a chip
    twiddles = np.exp(-2j * np.pi * (np.arange(size // 2) >> stage << stage) / size)
    table = aligned_zeros(2 + len(stage), size)
    table[0], table[1], table[2:] = chirp.real, chirp.imag, np.hstack([twiddles.real, twiddles.imag])
    order = (((np.arange(size) >> stage) & 1) << stage[::-1]).sum(axis=0)
    return table, order.astype(np.uint16)


@kernel
def dechirp_fft(
    chips: Singles, first: int, direction: float, table: Singles, order: Order, work: Singles, out: Singles
) -> float:
    """The spectrum of the symbol at `chips[:, first:]`, de-chirped as an up-chirp (1) or down-chirp (-1).

    `work` is `[2, 2 * size]`, and `out` is planar and at least `size` wide. Returns the mean power.
    """
    size = len(order)
    half, width, sign, energy = size // 2, chips.shape[1], splat(direction), splat(0.0)
    for i in range(0, size, LANES):
        re, im = load(chips, first + i), load(chips, width + first + i)
        chirp_re, chirp_im = load(table, i), load(table, size + i) * sign
        store(work, i, re * chirp_re + im * chirp_im)
        store(work, size + i, im * chirp_re - re * chirp_im)
        energy += re * re + im * im
    source, target = 0, 2 * size
    for turns in range(2 * size, table.size, size):
        for i in range(0, half, LANES):
            a_re, b_re = load(work, source + i), load(work, source + half + i)
            a_im, b_im = load(work, source + size + i), load(work, source + size + half + i)
            w_re, w_im = load(table, turns + i), load(table, turns + half + i)
            d_re, d_im = a_re - b_re, a_im - b_im
            store_zipped(work, target + 2 * i, a_re + b_re, d_re * w_re - d_im * w_im)
            store_zipped(work, target + size + 2 * i, a_im + b_im, d_re * w_im + d_im * w_re)
        source, target = target, source
    result = work[source // (2 * size)]
    result_im, out_re, out_im = result[size:], out[0], out[1]
    for k in range(size):
        place = order[k]
        out_re[k] = result[place]
        out_im[k] = result_im[place]
    return float(total(energy)) / size
