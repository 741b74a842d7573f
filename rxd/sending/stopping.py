"""Stops a transmission on a signal, at a point from which the radio can be left silent."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Those that end a process by default, and that a user, a terminal or a service manager may send.
_SIGNALS = (
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU),
)
_POLL_S = 0.02  # how long a wait can delay a stop
_SIGNALLED_STATUS = 128  # shells add the signal's number to this


class Stopped(Exception):
    """A signal has asked for the work to end."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_status = _SIGNALLED_STATUS + number


class Stop:
    """The handler only takes note. An exception from it could cut short the code that silences the radio."""

    def __init__(self) -> None:
        self._number: int | None = None

    def request(self, number: int, _frame: object = None) -> None:
        self._number = self._number or number

    def check(self) -> None:
        if self._number:
            raise Stopped(self._number)

    def sleep_until(self, monotonic_s: float) -> None:
        self.check()
        while (left_s := monotonic_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _POLL_S))
            self.check()


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    stop = Stop()
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    numbers = [number for number in _SIGNALS if not (under_nohup and number == signal.SIGHUP)]
    earlier = {number: signal.signal(number, stop.request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
