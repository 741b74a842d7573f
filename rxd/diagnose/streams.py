"""Views of a recording: a part of it, its mirror image, and one that reports its progress."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

from rxd.arrays import Samples
from rxd.blocks import Block

BLOCK_SAMPLES = 1 << 17  # a megabyte, which stays in the cache


class Stream(Protocol):
    """What diagnosis needs of a recording."""

    @property
    def sample_rate_hz(self) -> float: ...
    @property
    def center_hz(self) -> float: ...
    @property
    def seekable(self) -> bool: ...
    @property
    def total_samples(self) -> int | None: ...
    def blocks(self, max_samples: int) -> Iterator[Block]: ...


def numbered(stream: Stream) -> Iterator[tuple[int, Samples]]:
    """Each block after the number of its first sample. Gaps in the recording are closed up."""
    position = 0
    for block in stream.blocks(BLOCK_SAMPLES):
        yield position, block.samples
        position += len(block.samples)


class View:
    """A stream that is read through another."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.sample_rate_hz, self.center_hz = stream.sample_rate_hz, stream.center_hz
        self.seekable, self.total_samples = stream.seekable, stream.total_samples


class Swapped(View):
    """The stream with I and Q exchanged, which mirrors its spectrum."""

    def blocks(self, max_samples: int) -> Iterator[Block]:
        for block in self._stream.blocks(max_samples):
            yield replace(block, samples=block.samples.conj())


class Excerpt(View):
    """`count` samples after the first `skip`, of a stream that can be read again."""

    def __init__(self, stream: Stream, count: int, skip: int = 0) -> None:
        super().__init__(stream)
        self._count = self.total_samples = min(count, (stream.total_samples or 0) - skip)
        self.skip = skip

    def blocks(self, max_samples: int) -> Iterator[Block]:
        first, stop = self.skip, self.skip + self._count
        for block in self._stream.blocks(max_samples):
            if first <= len(block.samples):
                yield replace(block, samples=block.samples[max(first, 0) : stop])
            first, stop = first - len(block.samples), stop - len(block.samples)
            if stop <= 0:
                return


class Watched(View):
    """Tells `on_progress` how far each reading has come."""

    def __init__(self, stream: Stream, on_progress: Callable[[int], None]) -> None:
        super().__init__(stream)
        self._on_progress = on_progress

    def blocks(self, max_samples: int) -> Iterator[Block]:
        position = 0
        for block in self._stream.blocks(max_samples):
            yield block
            self._on_progress(position := position + len(block.samples))
