"""The buffer between the thread that reads samples and the thread that decodes them."""

import threading
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Ints, Samples
from rxd.blocks import Block


@dataclass(slots=True)
class _Stretch:
    """Samples with no gap between them. They lie one after another in storage, wrapping at its end."""

    start: int  # absolute sample numbers
    stop: int
    slot: int  # where `start` is stored, counted without wrapping


class Ring:
    """Addressed by absolute sample number. One thread writes and one reads.

    A gap takes sample numbers but no storage. When `capacity` samples are unread, the writer either waits or
    loses the new samples, which then become a gap: either way each sample keeps its number. `history` more
    samples are kept behind the reader, for `copy`. Until more than `usual` are unread, storage is taken for
    only that many.
    """

    def __init__(
        self, capacity: int, *, waits: bool, history: int = 0, start: int = 0, usual: int | None = None
    ) -> None:
        self._storage: Samples = np.empty(min(capacity, usual or capacity) + history, np.complex64)
        self._history = history
        self._lost_slots = 0  # were overwritten before the storage grew
        self.capacity = capacity
        self.waits = waits
        self._changed = threading.Condition()
        self._stretches: deque[_Stretch] = deque()
        self._stored = 0  # slots written
        self._taken = 0  # slots given to the reader
        self._released = 0  # slots that the reader has finished with
        self._awaited = 0  # the backlog that the reader waits for
        self.closed = False
        self._overrunning = False
        self.head = start  # the number of the next sample to be written
        self.tail = start  # the number of the next sample to be read
        self.overruns = 0
        self.samples_dropped = 0

    @property
    def backlog(self) -> int:
        """Samples written and not yet read."""
        return self._stored - self._taken

    def write(self, samples: Samples) -> None:
        with self._changed:
            needed = min(self._stored - self._released + len(samples), self.capacity) + self._history
            if needed > len(self._storage):
                self._grow()
            size = len(self._storage)
            while len(samples) and not self.closed:
                room = self.capacity - (self._stored - self._released)
                if room == 0 and self.waits:
                    self._changed.wait()
                    continue
                if room == 0:
                    self._count_drop(len(samples))
                    self.head += len(samples)
                    return
                index = self._stored % size
                count = min(len(samples), room, size - index)
                self._storage[index : index + count] = samples[:count]
                samples = samples[count:]
                self._record(count)
                if self.backlog >= self._awaited or count == room:  # Each needless wake-up costs time.
                    self._changed.notify_all()

    @property
    def _overwritten(self) -> int:
        """Slots."""
        return max(self._lost_slots, self._stored - len(self._storage))

    def _grow(self) -> None:
        """To its full size. What the reader holds stays valid in the old storage."""
        old, new = self._storage, np.empty(self.capacity + self._history, np.complex64)
        slot = self._lost_slots = self._overwritten
        while slot < self._stored:
            piece = old[slot % len(old) :][: min(self._stored - slot, len(new) - slot % len(new))]
            new[slot % len(new) :][: len(piece)] = piece
            slot += len(piece)
        self._storage = new

    def _record(self, count: int) -> None:
        if not self._stretches or self._stretches[-1].stop != self.head:
            self._stretches.append(_Stretch(self.head, self.head, self._stored))
        self._stretches[-1].stop += count
        self._stored += count
        self.head += count
        self._overrunning = False
        while len(self._stretches) > 1 and self._stretches[1].slot <= self._overwritten:
            self._stretches.popleft()

    def _count_drop(self, count: int) -> None:
        self.overruns += not self._overrunning
        self._overrunning = True
        self.samples_dropped += count

    def skip(self, count: int) -> None:
        """Leave a gap for `count` samples that the source lost."""
        with self._changed:
            if not self.closed:
                self.head += count
                self._changed.notify_all()

    def close(self) -> None:
        """End the stream. What was written can still be read, and later writes are ignored."""
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def read(self, least: int, most: int, timeout_s: float | None = None) -> Block | None:
        """The next samples, in place and valid until `release`; None once closed and drained.

        Waits for `least` samples or a gap. After `timeout_s` it gives whatever there is, if only nothing.
        """
        with self._changed:
            self._awaited = least
            self._changed.wait_for(
                lambda: self.closed or self.backlog >= least or self.head - self.tail > self.backlog,
                timeout_s,
            )
            if self.closed and self.tail == self.head:
                return None
            start, stop = self._next_unread()
            index = self._taken % len(self._storage)
            samples = self._storage[index : index + min(stop - start, most)]
            lost = start - self.tail
            self.tail = start + len(samples)
            self._taken += len(samples)
            return Block(samples, lost)

    def release(self) -> None:
        """Give the storage of everything read back to the writer."""
        with self._changed:
            self._released = self._taken
            self._changed.notify_all()

    def _next_unread(self) -> tuple[int, int]:
        """The numbers of the sample in the next unread slot, and of the end of its stretch."""
        if self.backlog == 0:
            return self.head, self.head
        stretch = next(each for each in reversed(self._stretches) if each.slot <= self._taken)
        return stretch.start + self._taken - stretch.slot, stretch.stop

    def shed(self) -> None:
        """Drop everything unread. The reader's next block reports it as a gap."""
        with self._changed:
            if self.backlog:
                self._count_drop(self.backlog)
                self._taken = self._stored
                self.release()

    def copy(self, start: int, stop: int) -> Samples | None:
        """Samples that the reader has passed, with zeros for gaps; None if some were overwritten."""
        with self._changed:
            size, overwritten = len(self._storage), self._overwritten
            if stop - start > size or (
                overwritten > 0 and start < self._stretches[0].start + overwritten - self._stretches[0].slot
            ):
                return None
            samples = np.zeros(stop - start, np.complex64)
            for stretch in self._stretches:
                first, last = max(start, stretch.start), min(stop, stretch.stop)
                while first < last:
                    index = (stretch.slot + first - stretch.start) % size
                    piece = self._storage[index : index + last - first]
                    samples[first - start : first - start + len(piece)] = piece
                    first += len(piece)
            return samples

    def snippets(self, starts: Ints, length: int) -> tuple[Samples, NDArray[np.bool_]]:
        """A row of `length` samples from each of `starts`, read or not, and which of the rows are held.

        A row is zero and not held if it meets a gap, was overwritten, or wraps around the storage's end.
        """
        rows, held = np.zeros((len(starts), length), np.complex64), np.zeros(len(starts), np.bool_)
        with self._changed:
            if length > (size := len(self._storage)):
                return rows, held
            windows = np.lib.stride_tricks.sliding_window_view(self._storage, length)
            for stretch in self._stretches:
                if stretch.stop <= starts[0]:
                    continue
                slots = starts + (stretch.slot - stretch.start)
                first = stretch.start + max(self._overwritten - stretch.slot, 0)
                here = (starts >= first) & (starts <= stretch.stop - length) & (slots % size <= size - length)
                rows[here] = windows[slots[here] % size]
                held |= here
        return rows, held
