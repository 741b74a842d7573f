"""Memory for the blocks of the orders in progress, which forked processes share."""

import math
import mmap
import os
import pickle
import sys
import tempfile
from collections.abc import Sequence

import numpy as np

from rxd.arrays import Samples
from rxd.scheduling.bank import Order

if sys.platform == "linux":
    import fcntl

Packed = tuple[bytes, list[tuple[int, int]]]  # an order, and where its arrays lie
_LINE_BYTES = 64


def _lock_file() -> int:
    """An empty file whose bytes serve as locks, which unlike semaphores lapse if their process dies."""
    if hasattr(os, "memfd_create"):  # some builds of Python lack it
        return os.memfd_create("rxd-slots")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class Slots:
    """Order `n` lives in slot `n % count`. The first process to need its spectra computes them.

    So the forward FFT falls to whoever is ahead, which evens out the processes' work.
    """

    def __init__(self, count: int, slot_bytes: int, *, shared: bool) -> None:
        self.count, self._slot_bytes = count, -(-slot_bytes // _LINE_BYTES) * _LINE_BYTES
        size = count * (self._slot_bytes + 8)
        self._memory = np.frombuffer(mmap.mmap(-1, size), np.uint8) if shared else np.zeros(size, np.uint8)
        self._transformed = self._memory[-8 * count :].view(np.int64)  # per slot, its order's number plus one
        self.lock_fd = _lock_file() if shared else None
        self.open(0)

    def open(self, number: int) -> None:
        """Have `empty` take from this order's slot."""
        self._free = self._memory[number % self.count * self._slot_bytes :][: self._slot_bytes]

    def empty(self, shape: tuple[int, int]) -> Samples:
        size = 8 * math.prod(shape)
        taken, self._free = self._free[:size], self._free[-(-size // _LINE_BYTES) * _LINE_BYTES :]
        return taken.view(np.complex64).reshape(shape)

    def pack(self, order: Order) -> Packed:
        buffers: list[pickle.PickleBuffer] = []
        text = pickle.dumps(order, 5, buffer_callback=buffers.append)
        arrays = (np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)
        return text, [(array.ctypes.data - self._memory.ctypes.data, len(array)) for array in arrays]

    def unpack(self, packed: Packed) -> Order:
        order: Order = pickle.loads(packed[0], buffers=[self._memory[at:][:size] for at, size in packed[1]])
        return order

    def prepare(self, first: int, orders: Sequence[Order]) -> None:
        """Transform the first of these orders. While another process is at it, take on a later one."""
        if not self._transform(first, orders[0], wait=False):
            for ahead in range(1, len(orders)):
                if self._transformed[(first + ahead) % self.count] <= first + ahead:
                    self._transform(first + ahead, orders[ahead], wait=False)
                    break
            self._transform(first, orders[0], wait=True)

    def _transform(self, number: int, order: Order, *, wait: bool) -> bool:
        slot = number % self.count
        if self.lock_fd is not None:
            try:
                fcntl.lockf(self.lock_fd, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), 1, slot)
            except (BlockingIOError, PermissionError):
                return False
        if self._transformed[slot] <= number:
            for blocks in order.blocks.values():
                blocks.transform()
            self._transformed[slot] = number + 1
        if self.lock_fd is not None:
            fcntl.lockf(self.lock_fd, fcntl.LOCK_UN, 1, slot)
        return True

    def close(self) -> None:
        if self.lock_fd is not None:
            os.close(self.lock_fd)
            self.lock_fd = None
