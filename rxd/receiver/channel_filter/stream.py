"""One channel's recent past."""

import mmap
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rxd.arrays import Samples
from rxd.dsp.simd import LANES

LEAD_CHIPS = LANES // 2  # The detector's filter reads this many chips before its first output.
# At least this many samples arrive between two moves of the held ones to the buffer's front. More slack
# takes memory and saves copying. Chosen by hand.
_SLACK_SAMPLES = 1 << 17


def _reserve(count: int) -> Samples:
    """Pages that take no memory until written, and go back to the system when dropped, unlike malloc's."""
    return np.frombuffer(mmap.mmap(-1, 8 * count, access=mmap.ACCESS_COPY), np.complex64)


class View(Protocol):
    """A stream, or a cleaned copy of one."""

    def view(self, start_chips: int, stop_chips: int) -> Samples: ...


class Stream:
    """Samples at two a chip, indexed by chip. It grows while a long burst needs them, and shrinks after."""

    def __init__(self) -> None:
        self._buffer: Samples = np.zeros(2 * LEAD_CHIPS, np.complex64)
        self._first, self._stop = -2 * LEAD_CHIPS, 0  # in samples
        self._limit = 0  # how much of the buffer is used

    @property
    def stop_chips(self) -> int:
        return self._stop // 2

    def view(self, start_chips: int, stop_chips: int) -> Samples:
        assert 2 * start_chips >= self._first
        return self._buffer[2 * start_chips - self._first : min(2 * stop_chips, self._stop) - self._first]

    def grow(self, count: int, keep_from_chips: int) -> Samples:
        """Room for `count` more samples."""
        keep = min(max(2 * keep_from_chips, self._first), self._stop // 2 * 2)
        needed = self._stop + count - keep
        if self._stop + count - self._first > self._limit:
            self._limit = needed + _SLACK_SAMPLES
            if keep > self._first or self._limit > len(self._buffer):
                held = self._buffer[keep - self._first : self._stop - self._first]
                self._buffer, self._first = _reserve(3 * self._limit), keep
                self._buffer[: len(held)] = held
        self._stop += count
        return self._buffer[self._stop - count - self._first : self._stop - self._first]


@dataclass(slots=True)
class Excerpt:
    """The part of a stream that one burst may see."""

    stream: View
    start_chips: int
    stop_chips: int

    def samples(self) -> Samples:
        return self.stream.view(self.start_chips, self.stop_chips)
