"""An FFT for kernels, which cannot call scipy's. It can de-chirp on the way.

Signals are planar, `[0]` real and `[1]` imaginary. With `n = n1 + rows * n2` and `k = 8 * k1 + k2`,

    X[k] = sum over n1 of W(rows, n1 * k1) * W(size, n1 * k2) * (sum over n2 of W(8, n2 * k2) * x[n])

where `W(N, m) = exp(-2j * pi * m / N)` and `rows = size / 8`. The first pass takes the inner sum, and leaves
one vector for each `n1`, with `k2` in its lanes. The outer sum is then an ordinary FFT of `rows` vectors, in
place and decimated in time, that never moves a value between lanes.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Complexes, Ints, Samples, Singles
from rxd.compiler.jit import inline, kernel
from rxd.dsp.simd import HALF, aligned_zeros, splat_half, total
from rxd.dsp.simd_complex import (
    load_complex,
    power,
    scale,
    splat_sample,
    store_complex,
    times_minus_i,
    transpose,
)

_ODD_RADICES = (3, 5, 7)


class Plan(NamedTuple):
    size: int
    before: Singles  # [n2, re/im, n1 % 8]: the part of the chirp that the inner sum needs
    after: Singles  # [n1, re/im, k2]: the first pass's twiddles, with the rest of the chirp and the gain
    places: Ints  # where the first pass leaves each n1, which is in the reversed order of its digits
    radices: Ints  # of the other passes
    twiddles: Samples  # theirs, in the order of use


def up_chirp(size: int) -> Complexes:
    """The base up-chirp at one sample a chip."""
    chip = np.arange(size)
    return np.asarray(np.exp(2j * np.pi * (chip * (chip - size) / (2 * size) % 1)))


def planar(values: NDArray[Any]) -> Singles:
    """`values[..., place]` as `[..., re/im, place]`."""
    planes = aligned_zeros(*values.shape[:-1], 2, values.shape[-1])
    planes[..., 0, :], planes[..., 1, :] = values.real, values.imag
    return planes


def _radices(rows: int) -> list[int]:
    """A pass of 8 or 4 comes first, where it needs no twiddles. Odd ones follow, with small tables."""
    odd = []
    for radix in _ODD_RADICES:
        while rows % radix == 0:
            odd.append(radix)
            rows //= radix
    fours, twos = divmod(rows.bit_length() - 1, 2)
    if not fours:
        return [2] * twos + odd
    return [8 if twos else 4, *odd] + [4] * (fours - 1)


def can_transform(size: int) -> bool:
    """Whether there is a plan of this size: a multiple of 8, from 64, with no prime factor above 7."""
    return size >= HALF * HALF and HALF * math.prod(_radices(size // HALF)) == size


def _plan(size: int, weights: Complexes, gain: float) -> Plan:
    """`weights[n1 + rows * n2] / weights[n1]` must depend only on `n2` and `n1 % 8`, as a chirp's does."""
    rows = size // HALF
    n1 = np.arange(max(rows, HALF)) % rows
    before = weights.reshape(HALF, rows)[:, n1[:HALF]] / weights[n1[:HALF]]
    after = np.exp(-2j * np.pi * np.outer(n1, np.arange(HALF)) / size) * (gain * weights[n1, None])
    radices, places, twiddles = _radices(rows), np.zeros(1, np.int64), [np.zeros(0)]
    for radix in radices:
        span = len(places)
        # A radix-4 pass turns three inputs for each place. Any other also holds its whole DFT.
        outputs = np.arange(span)[:, None] + span * np.arange(1 if radix == 4 else radix)
        powers = outputs[:, :, None] * np.arange(1, radix)
        if span > 1 or radix not in (4, 8):
            twiddles.append(np.exp(-2j * np.pi * powers.ravel() / (span * radix)))
        places = (places[:, None] + span * np.arange(radix)).ravel()
    joined = np.concatenate(twiddles).astype(np.complex64)
    return Plan(size, planar(before), planar(after), HALF * places[n1], np.array(radices), joined)


@lru_cache(maxsize=16)
def fft_plan(size: int, gain: float = 1.0) -> Plan:
    assert can_transform(size)
    return _plan(size, np.ones(size, np.complex128), gain)


@lru_cache(maxsize=16)
def dechirp_plan(size: int, direction: int) -> Plan:
    """De-chirps an up-chirp (1) or a down-chirp (-1). Noise has the same power in a bin as in a chip."""
    return _plan(size, up_chirp(size) ** -direction, 1 / math.sqrt(size))


def fft_work() -> Singles:
    return aligned_zeros(2, HALF * HALF)


@inline
def _dft_4(x0: Any, x1: Any, x2: Any, x3: Any) -> Any:
    a, b, c, d = x0 + x2, x0 - x2, x1 + x3, times_minus_i(x1 - x3)
    return a + c, b + d, a - c, b - d


@inline
def _dft_8(x0: Any, x1: Any, x2: Any, x3: Any, x4: Any, x5: Any, x6: Any, x7: Any) -> Any:
    a, b, c, d = _dft_4(x0, x2, x4, x6)
    e, f, g, h = _dft_4(x1, x3, x5, x7)
    root = splat_half(math.sqrt(0.5))
    f, g, h = scale(times_minus_i(f) + f, root), times_minus_i(g), scale(times_minus_i(h) - h, root)
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inline
def _first_pass(signal: Singles, first: int, rows: int, plan: Plan, out: Singles) -> float:
    """Eight DFTs of eight points at a time, transposed so that each fills a vector. Returns the energy."""
    before, energy = plan.before, splat_half(0.0)
    for group in range(0, rows, HALF):
        n1 = min(group, rows - HALF)
        at = first + n1
        x0 = load_complex(signal, at)
        x1 = load_complex(signal, at + rows) * load_complex(before, 2 * HALF)
        x2 = load_complex(signal, at + 2 * rows) * load_complex(before, 4 * HALF)
        x3 = load_complex(signal, at + 3 * rows) * load_complex(before, 6 * HALF)
        x4 = load_complex(signal, at + 4 * rows) * load_complex(before, 8 * HALF)
        x5 = load_complex(signal, at + 5 * rows) * load_complex(before, 10 * HALF)
        x6 = load_complex(signal, at + 6 * rows) * load_complex(before, 12 * HALF)
        x7 = load_complex(signal, at + 7 * rows) * load_complex(before, 14 * HALF)
        energy += (
            power(x0) + power(x1) + power(x2) + power(x3) + power(x4) + power(x5) + power(x6) + power(x7)
        )
        vectors = transpose(_dft_8(x0, x1, x2, x3, x4, x5, x6, x7))
        for lane in range(HALF):
            turned = vectors[lane] * load_complex(plan.after, 2 * HALF * (n1 + lane))
            store_complex(out, plan.places[np.uint64(n1 + lane)], turned)
    return float(total(energy))


@inline
def _second_pass(out: Singles, size: int, radix: int) -> None:
    """Of radix 4 or 8, on neighbouring vectors."""
    for at in range(0, size, radix * HALF):
        x0, x1 = load_complex(out, at), load_complex(out, at + HALF)
        x2, x3 = load_complex(out, at + 2 * HALF), load_complex(out, at + 3 * HALF)
        if radix == 4:
            four = _dft_4(x0, x1, x2, x3)
            for k in range(4):
                store_complex(out, at + k * HALF, four[k])
        else:
            x4, x5 = load_complex(out, at + 4 * HALF), load_complex(out, at + 5 * HALF)
            x6, x7 = load_complex(out, at + 6 * HALF), load_complex(out, at + 7 * HALF)
            eight = _dft_8(x0, x1, x2, x3, x4, x5, x6, x7)
            for k in range(8):
                store_complex(out, at + k * HALF, eight[k])


@inline
def _radix_4(out: Singles, size: int, span: int, twiddles: Samples, used: int) -> None:
    for block in range(0, size, 4 * span):
        for place in range(span // HALF):
            at, twiddle = block + place * HALF, used + 3 * place
            x0, x1, x2, x3 = _dft_4(
                load_complex(out, at),
                load_complex(out, at + span) * splat_sample(twiddles, twiddle),
                load_complex(out, at + 2 * span) * splat_sample(twiddles, twiddle + 1),
                load_complex(out, at + 3 * span) * splat_sample(twiddles, twiddle + 2),
            )
            store_complex(out, at, x0)
            store_complex(out, at + span, x1)
            store_complex(out, at + 2 * span, x2)
            store_complex(out, at + 3 * span, x3)


@inline
def _any_radix(
    out: Singles, size: int, span: int, radix: int, twiddles: Samples, used: int, work: Singles
) -> None:
    for block in range(0, size, radix * span):
        twiddle = used
        for at in range(block, block + span, HALF):
            for n in range(radix):
                store_complex(work, n * HALF, load_complex(out, at + n * span))
            for k in range(radix):
                value = load_complex(work, 0)
                for n in range(1, radix):
                    value += load_complex(work, n * HALF) * splat_sample(twiddles, twiddle)
                    twiddle += 1
                store_complex(out, at + k * span, value)


@kernel
def fft(signal: Singles, first: int, plan: Plan, work: Singles, out: Singles) -> float:
    """Transform `plan.size` values from `signal[:, first:]` into `out`. `work` comes from `fft_work`.

    Returns their mean power, if the size is a multiple of 64 or is 32.
    """
    size, rows = plan.size, plan.size // HALF
    if rows < HALF:  # SF5 has four rows, too few to fill a vector, so each one is given twice.
        for n2 in range(HALF):
            for n1 in range(HALF):
                place, to = np.uint64(first + 4 * n2 + n1 % 4), np.uint64(HALF * n2 + n1)
                work[0, to], work[1, to] = signal[0, place], signal[1, place]
        signal, first, rows = work, 0, HALF
    energy, span, used = _first_pass(signal, first, rows, plan, out), HALF, 0
    for radix in plan.radices:
        if span == HALF and radix % 4 == 0:
            _second_pass(out, size, radix)
        elif radix == 4:
            _radix_4(out, size, span, plan.twiddles, used)
            used += 3 * (span // HALF)
        else:
            _any_radix(out, size, span, radix, plan.twiddles, used, work)
            used += radix * (radix - 1) * (span // HALF)
        span *= radix
    return energy / (HALF * rows)
