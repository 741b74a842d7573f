"""Arithmetic in GF(2^bits). Bit i of a value is the coefficient of x^i."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from rxd.arrays import Ints

# Primitive, so the powers of x run through every value but zero.
POLYNOMIALS = {
    7: 0x83,
    8: 0x11D,
    9: 0x211,
    10: 0x409,
    11: 0x805,
    12: 0x1053,
    13: 0x201B,
    14: 0x4443,
    15: 0x8003,
}


@dataclass(frozen=True, slots=True)
class Field:
    """Tables such that a·b = powers[logs[a] + logs[b]], also where a or b is zero."""

    bits: int
    powers: Ints
    logs: Ints

    @property
    def order(self) -> int:
        """The number of values other than zero."""
        return (1 << self.bits) - 1

    def multiply(self, a: int, b: int) -> int:
        return int(self.powers[self.logs[a] + self.logs[b]])

    def divide(self, a: int, b: int) -> int:
        return int(self.powers[self.logs[a] + self.order - self.logs[b]])


@cache
def field_of(bits: int) -> Field:
    order = (1 << bits) - 1
    cycle = [1]
    for _ in range(order - 1):
        doubled = cycle[-1] << 1
        cycle.append(doubled ^ POLYNOMIALS[bits] if doubled > order else doubled)
    powers = np.zeros(4 * order + 1, np.int64)
    powers[:order] = powers[order : 2 * order] = cycle
    logs = np.full(order + 1, 2 * order, np.int64)  # zero's points into the zeros that end `powers`
    logs[powers[:order]] = np.arange(order)
    return Field(bits, powers, logs)
