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

# Orders that a worker may fall behind by. More even out the cost of long bursts, and need a longer history.
_MOST_IN_FLIGHT = 6


def orders_in_flight(banks: int) -> int:
    return _MOST_IN_FLIGHT if banks > 1 else 1


class Workers:
    """Every bank gets every order, through a pipe. The spectra that it refers to lie in shared memory."""

    def __init__(self, banks: list[Bank]) -> None:
        self._bank, *others = banks
        self._in_flight = orders_in_flight(len(banks))
        self._waiting: deque[Order] = deque()  # for this process's bank
        self._sent = 0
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
            kept = sorted([-1, 2, pipe.fileno(), os.sysconf("SC_OPEN_MAX")])
            for low, high in pairwise(kept):
                if low + 1 < high:
                    os.closerange(low + 1, high)
            while True:
                pipe.send(self._bank.run(pipe.recv()))
        except (EOFError, ConnectionError):
            pass
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(0)

    def _run_next(self) -> Progress:
        return self._bank.run(self._waiting.popleft())

    def send(self, order: Order) -> None:
        """Call `collect` next, which waits until the history has room for another order."""
        for pipe in self._pipes:
            pipe.send(order)
        self._waiting.append(order)
        self._sent += 1

    def collect(self, *, everything: bool) -> Iterator[tuple[int, Progress]]:
        """The banks' answers so far, each with its bank's number.

        This process reads ahead before it runs its own bank, so that no worker waits for samples.
        """
        most_behind = 0 if everything else self._in_flight - 1
        while len(self._waiting) > most_behind:
            yield 0, self._run_next()
        for index, pipe in enumerate(self._pipes):
            while (answered := pipe.poll()) or self._answered[index] < self._sent - most_behind:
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
        self._bank.close()
