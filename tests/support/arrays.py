"""Inputs for the kernels' tests."""

import numpy as np


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def planar(values):
    return np.stack([values.real, values.imag], axis=-2).astype(np.float32)
