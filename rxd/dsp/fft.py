"""A power-of-two FFT that compiled loops can call, which scipy's cannot be.

Signals are planar, `[0]` real and `[1]` imaginary, and every stage is the same long loop (Pease's
constant geometry), so the compiler vectorises it at the machine's full width.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Complexes, Samples, Singles
from rxd.dsp.jit import kernel


class FftPlan(NamedTuple):
    twiddles: Singles  # [stage, re/im, butterfly]
    order: NDArray[np.uint16]  # where each bin lies in the last stage's output


def planar(values: Complexes | Samples) -> Singles:
    """Complex values as `[..., re/im, index]`."""
    return np.stack([values.real, values.imag], axis=-2).astype(np.float32)


@cache
def fft_plan(size: int) -> FftPlan:
    stage = np.arange(size.bit_length() - 1)[:, None]
    twiddles = np.exp(-2j * np.pi * (np.arange(size // 2) >> stage << stage) / size)
    order = (((np.arange(size) >> stage) & 1) << stage[::-1]).sum(axis=0)
    return FftPlan(planar(twiddles), order.astype(np.uint16))


@kernel
def scrambled_fft(work: Singles, twiddles: Singles) -> int:
    """Transform `work[0]`, using `work[1]` too. Returns which of them holds the bit-reversed result."""
    stages, _, half = twiddles.shape
    for stage in range(stages):
        source, target = work[stage & 1], work[1 - (stage & 1)]
        low_re, low_im, high_re, high_im = source[0], source[1], source[0, half:], source[1, half:]
        out_re, out_im, turn_re, turn_im = target[0], target[1], twiddles[stage, 0], twiddles[stage, 1]
        for i in range(half):
            a_re, a_im, b_re, b_im = low_re[i], low_im[i], high_re[i], high_im[i]
            d_re, d_im, w_re, w_im = a_re - b_re, a_im - b_im, turn_re[i], turn_im[i]
            out_re[2 * i] = a_re + b_re
            out_re[2 * i + 1] = d_re * w_re - d_im * w_im
            out_im[2 * i] = a_im + b_im
            out_im[2 * i + 1] = d_re * w_im + d_im * w_re
    return int(stages & 1)
