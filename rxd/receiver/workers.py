"""Banks in forked processes. Threads gain only a fifth on two cores: a burst is many short calls."""

import gc
import mmap
import os
import pickle
import signal
import traceback
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn

from rxd.receiver.bank import Bank, Order, Progress

_SLOTS = 8  # orders that a worker may fall behind by, which evens out the cost of long bursts


class Workers:
    """Every worker gets every order. The spectra go through shared memory, and the rest through a pipe."""

    def __init__(self, banks: list[Bank], slot_bytes: int) -> None:
        self._slot_bytes, self._sent = slot_bytes, 0
        self._memory = memoryview(mmap.mmap(-1, _SLOTS * slot_bytes))
        self._pipes: list[Connection] = []
        self._pids: list[int] = []
        self._answered = [0] * len(banks)
        for bank in banks:
            ours, theirs = Pipe()
            with warnings.catch_warnings():  # of other threads' locks, none of which a worker takes
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = os.fork()
            if pid == 0:
                self._serve(bank, theirs)
            theirs.close()
            self._pipes.append(ours)
            self._pids.append(pid)

    def _serve(self, bank: Bank, pipe: Connection) -> NoReturn:
        """Run until the parent closes the pipe or dies. Signals are its business, and so are its files."""
        try:
            gc.freeze()
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)
            for low, high in ((0, 2), (3, pipe.fileno()), (pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))):
                os.closerange(low, high)
            while True:
                text, spans = pipe.recv()
                pipe.send(bank.run(pickle.loads(text, buffers=[self._memory[a:b] for a, b in spans])))
        except (EOFError, ConnectionError):
            pass
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(0)

    def send(self, order: Order) -> None:
        """There must be a free slot: `collect` leaves one."""
        start = self._sent % _SLOTS * self._slot_bytes
        stop, buffers, spans = start + self._slot_bytes, list[pickle.PickleBuffer](), []
        text = pickle.dumps(order, 5, buffer_callback=buffers.append)
        for buffer in map(pickle.PickleBuffer.raw, buffers):
            spans.append((start, start + len(buffer)))
            self._memory[start:stop][: len(buffer)] = buffer
            start += -(-len(buffer) // 64) * 64
        for pipe in self._pipes:
            pipe.send((text, spans))
        self._sent += 1

    def collect(self, *, everything: bool) -> Iterator[tuple[int, Progress]]:
        """Each worker's answers so far, with its number."""
        needed = self._sent - (0 if everything else _SLOTS - 1)
        for index, pipe in enumerate(self._pipes):
            while self._answered[index] < needed or pipe.poll():
                try:
                    progress = pipe.recv()
                except (EOFError, ConnectionError):
                    raise RuntimeError("a worker process of the receiver has died") from None
                self._answered[index] += 1
                yield index, progress

    def close(self) -> None:
        while self._pids:
            self._pipes.pop().close()
            os.kill(pid := self._pids.pop(), signal.SIGKILL)
            os.waitpid(pid, 0)
