"""Keeps the start of a pipe, so that it can be read more than once."""

import io
import math
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from rxd.blocks import Block
from rxd.diagnose.streams import BLOCK_SAMPLES, Stream, View

_MOST_IN_MEMORY = 1 << 21  # samples, where no temporary file can be made
_SAMPLE_BYTES = 8


class Spool(View):
    """A pipe whose first `most_samples` are copied to a temporary file as they pass.

    Each reading gives what was kept, and then goes on down the pipe. So it is whole only while `whole`.
    """

    def __init__(self, pipe: Stream, most_samples: int) -> None:
        super().__init__(pipe)
        self._most_samples = most_samples
        self._pipe: Iterator[Block] | None = None
        self._kept: list[tuple[int, int, int | None]] = []  # each block's start, length and loss before it
        self._unsaved: Block | None = None  # read by `fill`, but not kept
        self.kept_samples = 0
        self.whole = True
        self.ended = False
        self._reader: threading.Thread | None = None
        self._reader_error: Exception | None = None
        self._pause = threading.Event()
        self._file_lock = threading.Lock()
        self._file: IO[bytes]
        try:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        except OSError:  # nowhere is writable
            self._file, self._most_samples = io.BytesIO(), min(most_samples, _MOST_IN_MEMORY)

    def close(self) -> None:
        self._pause.set()
        self._file.close()

    def stop_keeping(self) -> None:
        self._most_samples = 0

    def fill(self, patience_s: float = math.inf) -> None:
        """Read ahead until the spool is full, the pipe ends, or `patience_s` after its first block."""
        deadline_s = math.inf
        while self.kept_samples < self._most_samples and time.monotonic() < deadline_s:
            if self._pause.is_set() or (block := self._next(BLOCK_SAMPLES)) is None:
                return
            if not self._keep(block):
                self._unsaved = block
            deadline_s = min(deadline_s, time.monotonic() + patience_s)

    def keep_filling(self, most_samples: int) -> None:
        """Go on reading in the background, until the next whole reading has caught up.

        A radio that writes to the pipe would otherwise drop samples while the kept ones are searched.
        """

        def fill() -> None:
            try:
                self.fill()
            except Exception as error:  # raised in the reading that gets this far
                self._reader_error = error

        if self._most_samples and not isinstance(self._file, io.BytesIO):
            self._most_samples = most_samples
            self._reader = threading.Thread(target=fill, name="spool", daemon=True)
            self._reader.start()

    def head(self) -> Stream:
        """What has been kept so far, which can be read again and again."""
        return _Kept(self, len(self._kept))

    def blocks(self, max_samples: int) -> Iterator[Block]:
        index = 0
        while index < len(self._kept) or self._stop_reader(index):
            yield from _split(self.kept_block(index), max_samples)
            index += 1
        if self._reader_error:
            raise self._reader_error
        while block := self._unsaved or self._next(max_samples):
            self._unsaved = None
            self.whole &= self._keep(block)
            yield from _split(block, max_samples)

    def kept_block(self, index: int) -> Block:
        first, count, lost_before = self._kept[index]
        with self._file_lock:
            self._file.seek(_SAMPLE_BYTES * first)
            return Block(np.frombuffer(self._file.read(_SAMPLE_BYTES * count), np.complex64), lost_before)

    def _stop_reader(self, blocks_read: int) -> bool:
        """Wait for the background reader's last block. True if it has kept more than `blocks_read`."""
        if self._reader:
            self._pause.set()
            self._reader.join()
        return blocks_read < len(self._kept)

    def _next(self, max_samples: int) -> Block | None:
        self._pipe = self._pipe or self._stream.blocks(max_samples)
        block = next(self._pipe, None)
        self.ended = block is None
        return block

    def _keep(self, block: Block) -> bool:
        if self.kept_samples >= self._most_samples:
            return False
        written = 0
        with self._file_lock, suppress(OSError):
            self._file.seek(_SAMPLE_BYTES * self.kept_samples)
            written = self._file.write(block.samples.tobytes())
        if written < block.samples.nbytes:  # a full disk shortens the spool, and costs no sample
            self.stop_keeping()
            return False
        self._kept.append((self.kept_samples, len(block.samples), block.lost_before))
        self.kept_samples += len(block.samples)
        return True


class _Kept(View):
    def __init__(self, spool: Spool, block_count: int) -> None:
        super().__init__(spool)
        self.seekable, self.total_samples, self._spool = True, spool.kept_samples, spool
        self._block_count = block_count

    def blocks(self, max_samples: int) -> Iterator[Block]:
        for index in range(self._block_count):
            yield from _split(self._spool.kept_block(index), max_samples)


def _split(block: Block, max_samples: int) -> Iterator[Block]:
    for first in range(0, max(len(block.samples), 1), max_samples):
        yield Block(block.samples[first : first + max_samples], 0 if first else block.lost_before)
