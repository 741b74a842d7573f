"""One channel's recent past, at two samples a chip. Only the blocks that someone looks at are ever made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rxd.arrays import Samples
from rxd.dsp.simd import LANES

LEAD_CHIPS = LANES // 2  # The detector's filter reads this many chips before its first output.


class View(Protocol):
    """A stream, or a cleaned copy of one."""

    def view(self, start_chips: int, stop_chips: int) -> Samples: ...


@dataclass(slots=True)
class Extent:
    """How far the streams of some channels reach. Blocks outside the first `blocks` are silent."""

    blocks: int = 0
    stop_chips: int = 0


@dataclass(slots=True)
class _Stretch:
    """Consecutive blocks that have been made."""

    first: int
    stop: int
    rows: Samples  # one for each block from `first` on, and some to spare


class Stream:
    """Indexed by chip. What is written to a view lasts until `keep` lets it go.

    `rebuild(block, rows)` makes that block and those after it, one in each row.
    """

    def __init__(self, block_chips: int, extent: Extent, rebuild: Callable[[int, Samples], None]) -> None:
        self._block_chips, self._extent, self._rebuild = block_chips, extent, rebuild
        self._stretches: list[_Stretch] = []
        self._oldest = -1  # The block before this has been let go.

    @property
    def stop_chips(self) -> int:
        return self._extent.stop_chips

    @property
    def held_bytes(self) -> int:
        return sum(stretch.rows.nbytes for stretch in self._stretches)

    def view(self, start_chips: int, stop_chips: int) -> Samples:
        """A later call can move the samples, so write to a view before asking for a wider one."""
        stop_chips = min(stop_chips, self._extent.stop_chips)
        if stop_chips <= start_chips:
            return np.zeros(0, np.complex64)
        first, stop = start_chips // self._block_chips, -(-stop_chips // self._block_chips)
        assert first >= self._oldest
        for stretch in self._stretches:
            if stretch.first <= first and stop <= stretch.stop:
                break
        else:
            stretch = self._make(first, stop)
        origin = stretch.first * self._block_chips
        return stretch.rows.ravel()[2 * (start_chips - origin) : 2 * (stop_chips - origin)]

    def keep(self, from_chips: int, expiring_chips: int) -> None:
        """Let go of what lies before `from_chips`, and make now what cannot be made later."""
        self._oldest = oldest = max(self._oldest, from_chips // self._block_chips)
        self._stretches = [stretch for stretch in self._stretches if stretch.stop > oldest]
        for stretch in self._stretches:
            if stretch.first < oldest:
                stretch.first, stretch.rows = oldest, stretch.rows[oldest - stretch.first :]
        self.view(oldest * self._block_chips, expiring_chips // self._block_chips * self._block_chips)

    def _make(self, first: int, stop: int) -> _Stretch:
        """One stretch that covers these blocks, and replaces those that it overlaps."""
        parts = [each for each in self._stretches if each.first < stop and first < each.stop]
        first, stop = (
            min([first, *(each.first for each in parts)]),
            max([stop, *(each.stop for each in parts)]),
        )
        grown = next((each for each in parts if each.first == first and len(each.rows) >= stop - first), None)
        # A burst's stretch keeps growing, so it gets as much again to spare.
        rows = grown.rows if grown else np.empty((2 * (stop - first), 2 * self._block_chips), np.complex64)
        done = first
        for part in sorted(parts, key=lambda each: each.first):
            self._fill(done, rows[done - first : part.first - first])
            if part is not grown:
                rows[part.first - first : part.stop - first] = part.rows[: part.stop - part.first]
            done = part.stop
        self._fill(done, rows[done - first : stop - first])
        self._stretches = [each for each in self._stretches if each.stop <= first or stop <= each.first]
        self._stretches.insert(0, _Stretch(first, stop, rows))
        return self._stretches[0]

    def _fill(self, first: int, rows: Samples) -> None:
        start, stop = max(0, -first), max(0, self._extent.blocks - first)
        rows[:start] = rows[stop:] = 0
        if len(heard := rows[start:stop]):
            self._rebuild(first + start, heard)


@dataclass(slots=True)
class Excerpt:
    """The part of a stream that one burst may see."""

    stream: View
    start_chips: int
    stop_chips: int

    def samples(self) -> Samples:
        return self.stream.view(self.start_chips, self.stop_chips)
