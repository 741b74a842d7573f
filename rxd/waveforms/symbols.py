"""What the data symbols of both waveforms have in common."""

import numpy as np

from rxd.arrays import Floats, Ints

HEADER_SYMBOLS = 8  # both waveforms open with eight symbols that have no phase bits


def split_values(values: Ints, orders: Ints | int) -> tuple[Ints, Floats]:
    """Shifts, and PSK phases in cycles."""
    shifts, gray = np.divmod(values, orders)
    return shifts, (gray ^ (gray >> 1) ^ (gray >> 2)) / orders
