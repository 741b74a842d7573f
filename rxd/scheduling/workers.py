"""A bank here, and any others in forked processes. Threads gain little: a burst is many short calls."""

import gc
import os
import signal
import traceback
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn

from rxd.scheduling.bank import Bank, Order, Progress
from rxd.scheduling.slots import Slots

_SLOTS = 8  # orders that a bank may fall behind by, which evens out the cost of long bursts


class Workers:
    """Every bank gets every order. The blocks go through `slots`, and the rest through a pipe."""

    def __init__(self, banks: list[Bank], slot_bytes: int) -> None:
        self._bank, *others = banks
        self.slots = Slots(_SLOTS if others else 1, slot_bytes, shared=bool(others))
        self._waiting: deque[Order] = deque()  # for this process's bank
        self._received = 0
        self._pipes: list[Connection] = []
        self._pids: list[int] = []
        self._answered = [0] * len(others)
        for bank in others:
            ours, theirs = Pipe()
            with warnings.catch_warnings():  # of other threads' locks, none of which a worker takes
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = os.fork()
            if pid == 0:
                self._bank = bank
                self._serve(theirs)
            theirs.close()
            self._pipes.append(ours)
            self._pids.append(pid)

    def _serve(self, pipe: Connection) -> NoReturn:
        """Run until the parent closes the pipe or dies. Signals are its business, and so are its files."""
        try:
            gc.freeze()
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)
            kept = sorted([-1, 2, pipe.fileno(), self.slots.lock_fd or 0, os.sysconf("SC_OPEN_MAX")])
            for low, high in pairwise(kept):
                if low + 1 < high:
                    os.closerange(low + 1, high)
            while True:
                while not self._waiting or pipe.poll():
                    self._take(self.slots.unpack(pipe.recv()))
                pipe.send(self._run_next())
        except (EOFError, ConnectionError):
            pass
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(0)

    def _take(self, order: Order) -> None:
        self._waiting.append(order)
        self._received += 1

    def _run_next(self) -> Progress:
        self.slots.prepare(self._received - len(self._waiting), self._waiting)
        return self._bank.run(self._waiting.popleft())

    def send(self, order: Order) -> None:
        """Its arrays come from `slots.empty`. Call `collect` next, which frees the following slot."""
        if self._pipes:
            packed = self.slots.pack(order)
            for pipe in self._pipes:
                pipe.send(packed)
        self._take(order)
        self.slots.open(self._received)

    def collect(self, *, everything: bool) -> Iterator[tuple[int, Progress]]:
        """The banks' answers so far, each with its bank's number.

        This process reads ahead before it runs its own bank, so that no worker waits for samples.
        """
        most_behind = 0 if everything else self.slots.count - 1
        while len(self._waiting) > most_behind:
            yield 0, self._run_next()
        for index, pipe in enumerate(self._pipes):
            while (answered := pipe.poll()) or self._answered[index] < self._received - most_behind:
                if self._waiting and not answered:
                    yield 0, self._run_next()
                    continue
                try:
                    progress = pipe.recv()
                except (EOFError, ConnectionError):
                    raise RuntimeError("a worker process of the receiver has died") from None
                self._answered[index] += 1
                yield index + 1, progress

    def close(self) -> None:
        while self._pids:
            self._pipes.pop().close()
            os.kill(pid := self._pids.pop(), signal.SIGKILL)
            os.waitpid(pid, 0)
        self.slots.close()
