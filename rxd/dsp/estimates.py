"""Updating a small Gaussian estimate in place. numpy's calls would cost far more than the arithmetic."""

from rxd.arrays import Floats
from rxd.compiler.jit import kernel


@kernel
def invert(matrix: Floats) -> None:
    """Gauss-Jordan without pivoting, so the matrix must be positive definite."""
    size = len(matrix)
    for pivot in range(size):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1
        for j in range(size):
            matrix[pivot, j] *= scale
        for i in range(size):
            if i != pivot:
                share, matrix[i, pivot] = matrix[i, pivot], 0
                for j in range(size):
                    matrix[i, j] -= share * matrix[pivot, j]


@kernel
def solve_weighted(basis: Floats, weights: Floats, pulls: Floats, information: Floats, state: Floats) -> None:
    """Least squares for `state @ basis`, where `pulls` are the measurements times their weights.

    `information` comes as the prior's, with its moments in an extra row, and leaves as the covariance.
    """
    size = len(state)
    for i in range(size):
        for s in range(len(weights)):
            information[size, i] += basis[i, s] * pulls[s]
            for j in range(size):
                information[i, j] += basis[i, s] * weights[s] * basis[j, s]
    invert(information[:size])
    for i in range(size):
        state[i] = 0
        for j in range(size):
            state[i] += information[i, j] * information[size, j]


@kernel
def observe(state: Floats, cover: Floats, first: float, second: float, value: float, variance: float) -> None:
    """A Kalman update from measuring `first * state[0] + second * state[1]`. `cover` has a spare row."""
    size = len(state)
    spread = cover[size]
    for i in range(size):
        spread[i] = first * cover[i, 0] + second * cover[i, 1]
    scale = 1 / (first * spread[0] + second * spread[1] + variance)
    error = value - first * state[0] - second * state[1]
    for i in range(size):
        state[i] += spread[i] * scale * error
        for j in range(size):
            cover[i, j] -= spread[i] * scale * spread[j]
