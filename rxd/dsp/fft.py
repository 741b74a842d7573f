"""De-chirping and a power-of-two FFT for compiled loops, which cannot call scipy's.

Signals are planar, `[0]` real and `[1]` imaginary. Every stage reads the same four long runs and the last
leaves the bins in order (Stockham's radix 4), so each one runs in whole vectors.
"""

from functools import cache

import numpy as np

from rxd.arrays import Complexes, Singles
from rxd.compiler.jit import kernel
from rxd.dsp import simd
from rxd.dsp.simd import HALF, LANES, load, load_half, splat, splat_half, store


def up_chirp(size: int) -> Complexes:
    """The base up-chirp at one sample a chip."""
    chip = np.arange(size)
    return np.asarray(np.exp(2j * np.pi * (chip * (chip - size) / (2 * size) % 1)))


@cache
def dechirp_plan(size: int) -> Singles:
    """The table of `dechirp_fft`, in planar pairs of rows: the up-chirp, then two stages' twiddles."""
    place = np.arange(size // 4)
    powers = np.array([np.outer(np.arange(4), each).ravel() for each in (place, place & ~3)])
    chirp = up_chirp(size) / np.sqrt(size)  # noise then has the same power in a bin as in a chip
    rows = np.vstack([chirp, np.exp(-2j * np.pi * powers / size)])
    table = simd.aligned_zeros(2 * len(rows), size)
    table[::2], table[1::2] = rows.real, rows.imag
    return table


@kernel
def _radix_4(source: Singles, table: Singles, stride: int, kind: int, target: Singles) -> None:
    """One stage. `kind` is the stride, or 0 from 16 on. As a literal, it has each loop compiled apart."""
    size, width = table.shape[1], target.shape[1]
    quarter, turns = size // 4, (4 if kind == 4 else 2) * size
    for i in range(0, quarter, HALF):
        a_re, b_re = load_half(source, i), load_half(source, i + quarter)
        c_re, d_re = load_half(source, i + 2 * quarter), load_half(source, i + 3 * quarter)
        p_re, q_re, r_re, s_re = a_re + c_re, a_re - c_re, b_re + d_re, b_re - d_re
        a_im, b_im = load_half(source, size + i), load_half(source, size + i + quarter)
        c_im, d_im = load_half(source, size + i + 2 * quarter), load_half(source, size + i + 3 * quarter)
        p_im, q_im, r_im, s_im = a_im + c_im, a_im - c_im, b_im + d_im, b_im - d_im
        a_re, a_im, b_re, b_im = p_re + r_re, p_im + r_im, q_re + s_im, q_im - s_re
        c_re, c_im, d_re, d_im = p_re - r_re, p_im - r_im, q_re - s_im, q_im + s_re
        run = i & -stride
        if kind:
            at = turns + i + quarter
            u_re, u_im = load_half(table, at), load_half(table, at + size)
            v_re, v_im = load_half(table, at + quarter), load_half(table, at + quarter + size)
            w_re, w_im = load_half(table, at + 2 * quarter), load_half(table, at + 2 * quarter + size)
        else:  # all lanes share their twiddles, which the first stage's hold
            first = np.uint64(run + quarter)
            second, third = np.uint64(run + 2 * quarter), np.uint64(run + 3 * quarter)
            u_re, u_im = splat_half(table[2, first]), splat_half(table[3, first])
            v_re, v_im = splat_half(table[2, second]), splat_half(table[3, second])
            w_re, w_im = splat_half(table[2, third]), splat_half(table[3, third])
        b_re, b_im = b_re * u_re - b_im * u_im, b_re * u_im + b_im * u_re
        c_re, c_im = c_re * v_re - c_im * v_im, c_re * v_im + c_im * v_re
        d_re, d_im = d_re * w_re - d_im * w_im, d_re * w_im + d_im * w_re
        if kind == 1:
            simd.store_in_turn(target, 4 * i, (a_re, b_re, c_re, d_re))
            simd.store_in_turn(target, width + 4 * i, (a_im, b_im, c_im, d_im))
        elif kind == 4:
            simd.store_in_fours(target, 4 * i, (a_re, b_re, c_re, d_re))
            simd.store_in_fours(target, width + 4 * i, (a_im, b_im, c_im, d_im))
        else:
            at = i + 3 * run
            store(target, at, a_re)
            store(target, width + at, a_im)
            store(target, at + stride, b_re)
            store(target, width + at + stride, b_im)
            store(target, at + 2 * stride, c_re)
            store(target, width + at + 2 * stride, c_im)
            store(target, at + 3 * stride, d_re)
            store(target, width + at + 3 * stride, d_im)


@kernel
def dechirp_fft(
    chips: Singles, first: int, direction: float, table: Singles, work: Singles, out: Singles
) -> float:
    """The spectrum of the symbol at `chips[:, first:]`, de-chirped as an up-chirp (1) or down-chirp (-1).

    `work` is `[2, 2, size]`, and `out` is planar and at least `size` wide. Returns the mean power.
    """
    size, source, target = table.shape[1], work[0], work[1]
    width, sign, energy = chips.shape[1], splat(direction), splat(0.0)
    for i in range(0, size, LANES):
        re, im = load(chips, first + i), load(chips, width + first + i)
        chirp_re, chirp_im = load(table, i), load(table, size + i) * sign
        store(source, i, re * chirp_re + im * chirp_im)
        store(source, size + i, im * chirp_re - re * chirp_im)
        energy += re * re + im * im
    _radix_4(source, table, 1, 1, target)
    _radix_4(target, table, 4, 4, source)
    width, stride = out.shape[1], size // (size // 16)  # not a literal, which would be compiled apart too
    while 4 * stride <= size:
        _radix_4(source, table, stride, 0, out if 4 * stride == size else target)
        source, target, stride = target, source, 4 * stride
    for part in range(2 if stride < size else 0):  # an odd spreading factor ends with radix 2
        for i in range(0, stride, LANES):
            low, high = load(source, part * size + i), load(source, part * size + stride + i)
            store(out, part * width + i, low + high)
            store(out, part * width + stride + i, low - high)
    return float(simd.total(energy) / size)
