"""Hard decoding on a thread of its own, so that a live receiver's detectors never wait for it."""

import contextlib
import os
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from rxd.receiver.contract import Task

# One lane may have a task running and another waiting. More would hold more frames' spectra in memory, and
# would keep the other lanes' tasks waiting longer.
_MOST_TASKS_A_LANE = 2
# On a shared core, this leaves the detectors three quarters of it. More could starve a thread that holds the
# GIL.
_NICENESS = 5


def _yield_to_others() -> None:
    if sys.platform == "linux":  # Elsewhere a priority belongs to the whole process.
        with contextlib.suppress(OSError):
            thread = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + _NICENESS)


def make_executor() -> ThreadPoolExecutor:
    """For the lanes of one bank. Its thread starts with the first task, and so after any fork."""
    return ThreadPoolExecutor(1, "rxd-aside", _yield_to_others)


class Aside:
    """One lane's bounded share of the executor."""

    def __init__(self, executor: ThreadPoolExecutor) -> None:
        self._executor = executor
        self._futures: list[Future[None]] = []

    def submit(self, task: Task) -> Future[None]:
        """If the lane has too many tasks, this one is given up and is done at once."""
        self._futures = [future for future in self._futures if not future.done()]
        if len(self._futures) < _MOST_TASKS_A_LANE:
            self._futures.append(self._executor.submit(task.run))
            return self._futures[-1]
        task.give_up()
        refused: Future[None] = Future()
        refused.set_result(None)
        return refused
