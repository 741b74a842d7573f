"""Zeroes the float samples that would blind the receiver: NaN, infinite, or far above all the others."""

import numpy as np

from rxd.arrays import Samples

MAX_VALUE = 1e15  # the square of a sum of these still fits a float32
MAX_RATIO = 100.0  # a sample this far above the rest outweighs a short symbol
FEW_SAMPLES = 256  # more large samples than this are a signal; the shortest frame is five times as long

_GLANCE_STRIDE = 61  # odd, so that it meets I and Q in turn
_PIECE_VALUES = 1 << 16  # still in the cache for the second pass
_NOTHING: Samples = np.zeros(0, np.complex64)


class Screen:
    """Judges consecutive chunks. Ordinary ones cost two passes and no copy."""

    def __init__(self) -> None:
        self.zeroed = 0
        self.first_zeroed: int | None = None
        self.passed = 0
        self._held = _NOTHING
        # A chunk may begin with the last few samples of a strong burst. They are no outliers if the chunk
        # before was as strong.
        self._last_peak = 0.0

    def clean(self, samples: Samples, *, last: bool) -> Samples:
        """Mend `samples` in place. Unless `last`, a suspect end is held over until more is known."""
        if len(self._held):
            samples, self._held = np.concatenate([self._held, samples]), _NOTHING
        if len(samples) and not self._plainly_clean(samples):
            samples = self._mend(samples, last)
        self.passed += len(samples)
        return samples

    def _plainly_clean(self, samples: Samples) -> bool:
        values = samples.view(np.float32)
        pieces = (values[first : first + _PIECE_VALUES] for first in range(0, len(values), _PIECE_VALUES))
        with np.errstate(invalid="ignore"):
            peak = float(np.max([(piece.max(), -piece.min()) for piece in pieces]))
        if not peak <= MAX_VALUE:  # or NaN
            return False
        if peak > MAX_RATIO * self._last_peak:
            # If a sparse sample already holds many values near the peak, the peak is part of a signal.
            glance = np.abs(values[::_GLANCE_STRIDE])
            if np.count_nonzero(glance >= peak / MAX_RATIO) <= FEW_SAMPLES:
                return False
        self._last_peak = peak or self._last_peak
        return True

    def _mend(self, samples: Samples, last: bool) -> Samples:
        with np.errstate(invalid="ignore"):
            size = np.maximum(np.abs(samples.real), np.abs(samples.imag))
            broken = ~(size <= MAX_VALUE)
        size[broken] = 0
        # The level of the rest is that of the largest sample after the few largest have been set aside.
        rank = len(size) - 1 - min(FEW_SAMPLES, len(size) // 8)
        # Where there has been nothing but silence to compare with, full scale stands in.
        rest = max(float(np.partition(size, rank)[rank]), self._last_peak) or 1.0
        towering = size > MAX_RATIO * rest
        # These may be the first samples of a strong burst.
        keep = max(0, len(size) - FEW_SAMPLES)
        if last or not towering[keep:].any():
            keep = len(size)
        self._held = samples[keep:].copy()
        bad = np.flatnonzero((broken | towering)[:keep])
        samples[bad] = size[bad] = 0
        if len(bad) and self.first_zeroed is None:
            self.first_zeroed = self.passed + int(bad[0])
        self.zeroed += len(bad)
        self._last_peak = float(size[:keep].max(initial=0)) or self._last_peak
        return samples[:keep]
