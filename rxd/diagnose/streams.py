"""Views of a recording: its start, its mirror image, and a pipe made to repeat itself."""

import io
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Protocol

import numpy as np

from rxd.arrays import Samples
from rxd.blocks import Block

BLOCK_SAMPLES = 1 << 17
_MOST_IN_MEMORY = 1 << 21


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


class _View:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.sample_rate_hz, self.center_hz = stream.sample_rate_hz, stream.center_hz
        self.seekable, self.total_samples = stream.seekable, stream.total_samples


class Swapped(_View):
    """The stream with I and Q exchanged, which mirrors its spectrum."""

    def blocks(self, max_samples: int) -> Iterator[Block]:
        for block in self._stream.blocks(max_samples):
            yield replace(block, samples=block.samples.conj())


class Excerpt(_View):
    """`count` samples after the first `skip`, of a stream that can be read again."""

    def __init__(self, stream: Stream, count: int, skip: int = 0) -> None:
        super().__init__(stream)
        self._count = self.total_samples = min(count, (stream.total_samples or 0) - skip)
        self._skip = skip

    def blocks(self, max_samples: int) -> Iterator[Block]:
        first, stop = self._skip, self._skip + self._count
        for block in self._stream.blocks(max_samples):
            if first <= len(block.samples):
                yield replace(block, samples=block.samples[max(first, 0) : stop])
            first, stop = first - len(block.samples), stop - len(block.samples)
            if stop <= 0:
                return


class Watched(_View):
    """Tells `on_progress` how far each reading has come."""

    def __init__(self, stream: Stream, on_progress: Callable[[int], None]) -> None:
        super().__init__(stream)
        self._on_progress = on_progress

    def blocks(self, max_samples: int) -> Iterator[Block]:
        position = 0
        for block in self._stream.blocks(max_samples):
            yield block
            self._on_progress(position := position + len(block.samples))


class Spool(_View):
    """A pipe whose first `most_samples` are copied to a temporary file as they pass.

    Each reading gives what was kept, and then goes on down the pipe. So it is whole only while `whole`.
    """

    def __init__(self, pipe: Stream, most_samples: int) -> None:
        super().__init__(pipe)
        self._most_samples = most_samples
        self._pipe: Iterator[Block] | None = None
        self._kept: list[tuple[int, int | None]] = []  # each block's length, and the loss before it
        self._unsaved: Block | None = None  # read by `fill`, when the disk was full
        self.kept_samples = 0
        self.whole = True
        self.ended = False
        self._file: IO[bytes]
        try:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        except OSError:  # nowhere is writable
            self._file, self._most_samples = io.BytesIO(), min(most_samples, _MOST_IN_MEMORY)

    def close(self) -> None:
        self._file.close()

    def stop_keeping(self) -> None:
        self._most_samples = 0

    def fill(self, patience_s: float = math.inf) -> None:
        """Read ahead until the spool is full, the pipe ends, or `patience_s` after its first block."""
        deadline_s = math.inf
        while self.kept_samples < self._most_samples and time.monotonic() < deadline_s:
            if (block := self._next(BLOCK_SAMPLES)) is None:
                return
            if not self._keep(block):
                self._unsaved = block
            deadline_s = min(deadline_s, time.monotonic() + patience_s)

    def head(self) -> Stream:
        """What has been kept, which can be read again and again."""
        return _Kept(self)

    def blocks(self, max_samples: int) -> Iterator[Block]:
        yield from self.kept_blocks(max_samples)
        while block := self._unsaved or self._next(max_samples):
            self._unsaved = None
            self.whole &= self._keep(block)
            yield from _split(block, max_samples)

    def kept_blocks(self, max_samples: int) -> Iterator[Block]:
        position = 0
        for count, lost_before in self._kept:
            self._file.seek(8 * position)
            samples = np.frombuffer(self._file.read(8 * count), np.complex64)
            position += count
            yield from _split(Block(samples, lost_before), max_samples)

    def _next(self, max_samples: int) -> Block | None:
        self._pipe = self._pipe or self._stream.blocks(max_samples)
        block = next(self._pipe, None)
        self.ended = block is None
        return block

    def _keep(self, block: Block) -> bool:
        if self.kept_samples >= self._most_samples:
            return False
        written = 0
        with suppress(OSError):
            self._file.seek(8 * self.kept_samples)
            written = self._file.write(block.samples.tobytes())
        if written < block.samples.nbytes:  # a full disk shortens the spool, and costs no sample
            self.stop_keeping()
            return False
        self._kept.append((len(block.samples), block.lost_before))
        self.kept_samples += len(block.samples)
        return True


class _Kept(_View):
    def __init__(self, spool: Spool) -> None:
        super().__init__(spool)
        self.seekable, self.total_samples, self._spool = True, spool.kept_samples, spool

    def blocks(self, max_samples: int) -> Iterator[Block]:
        return self._spool.kept_blocks(max_samples)


def _split(block: Block, max_samples: int) -> Iterator[Block]:
    for first in range(0, max(len(block.samples), 1), max_samples):
        yield Block(block.samples[first : first + max_samples], 0 if first else block.lost_before)
