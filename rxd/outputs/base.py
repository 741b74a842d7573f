"""What every output is, and the queue and thread that keep a slow one from holding up the receiver."""

import contextlib
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import structlog

from rxd.outputs.messages import Message, Stamp
from rxd.records import Burst

log = structlog.get_logger()

Item = TypeVar("Item")

COMPLAINT_INTERVAL_S = 60.0  # a lasting fault is logged this often
POLL_S = 0.1  # how soon a wait notices that it should give up
IDLE_S = 60.0  # a sleep with nothing to wait for but the next message, which ends it
_RESTART_PAUSE_S = 1.0


@dataclass(frozen=True, slots=True)
class Report:
    """One burst, with the messages made from it."""

    burst: Burst
    clock: Stamp
    packet: Message | None
    telemetry: Message


class Output:
    """A place that messages go. A constructor raises `InputError` for what only the user can mend."""

    name: str
    problem: str | None = None  # why it cannot deliver now, in words for the user

    def on_burst(self, report: Report) -> None:
        raise NotImplementedError

    def on_status(self, message: Message) -> None:
        """Most outputs have no use for status."""

    def counters(self) -> dict[str, Any]:
        """At least `state`, `sent` and `dropped`."""
        raise NotImplementedError

    def finish(self, deadline: float) -> None:
        """Start delivering what is left, until `deadline` on the monotonic clock. Does not wait."""

    def close(self) -> None:
        """Wait for `finish`, and release everything."""
        raise NotImplementedError


class QueuedOutput(Output, Generic[Item]):
    """An output with a bounded queue and a thread of its own.

    A full queue drops its oldest item and counts it. A lossless output is given `abort`: its caller waits
    for room instead, until that event is set.
    """

    def __init__(self, capacity: int, abort: threading.Event | None) -> None:
        self.state = "starting"
        self.sent = 0
        self.dropped = 0
        self._capacity = capacity
        self._abort = abort
        self._queue: deque[Item] = deque()
        self._room = threading.Condition()
        self._deadline: float | None = None
        self._complained_at: dict[str, float] = {}
        # A byte sent to `_ringer` wakes the thread, which polls `_bell` together with its own sockets.
        self._bell, self._ringer = socket.socketpair()
        self._bell.setblocking(False)
        self._ringer.setblocking(False)
        # A daemon thread, so that a write to a hung disk or a DNS look-up cannot hold up the exit.
        self._thread = threading.Thread(target=self._guarded, name=f"rxd-{self.name}", daemon=True)

    def counters(self) -> dict[str, Any]:
        return {"state": self.state, "sent": self.sent, "dropped": self.dropped, "queued": len(self._queue)}

    def finish(self, deadline: float) -> None:
        self._deadline = deadline
        self._ring()

    def close(self) -> None:
        while self._thread.is_alive() and not self._overdue():
            self._thread.join(POLL_S / 2)
        # The thread needs up to two polls to notice the deadline. They are counted from the deadline, so
        # that the waits for several stuck outputs overlap.
        self._thread.join(max((self._deadline or 0) + 2 * POLL_S - time.monotonic(), POLL_S / 5))
        self._drop(len(self._take(self._capacity)), "rxd stopped before they could be delivered")
        self._ringer.close()

    def _serve(self) -> None:
        """The thread's work. Returns once `_done()`."""
        raise NotImplementedError

    def _guarded(self) -> None:
        with self._bell:
            while True:
                try:
                    return self._serve()
                except Exception:
                    self._fail("failed", "output hit a bug, and restarts", exc_info=True)
                    if self._deadline is not None:
                        return None
                    time.sleep(_RESTART_PAUSE_S)

    def _waits(self) -> bool:
        """Whether a caller should go on waiting for this output. Nobody waits for one that is down."""
        lossless = self._abort is not None and not self._abort.is_set()
        return lossless and self.problem is None

    def _overdue(self) -> bool:
        """Whether the time for delivering what is left has run out."""
        return self._deadline is not None and time.monotonic() >= self._deadline and not self._waits()

    def _done(self) -> bool:
        return self._overdue() or (self._deadline is not None and not self._queue)

    def _put(self, item: Item) -> None:
        with self._room:
            while len(self._queue) >= self._capacity and self._waits():
                self._room.wait(POLL_S)
            self._queue.append(item)
            self._trim()
        self._ring()

    def _put_back(self, items: Sequence[Item]) -> None:
        """Return undelivered items to the head of the queue."""
        with self._room:
            self._queue.extendleft(reversed(items))
            self._trim()

    def _trim(self) -> None:
        while len(self._queue) > self._capacity:
            self._queue.popleft()
            self._drop(1, "its queue is full")

    def _take(self, limit: int) -> list[Item]:
        with self._room:
            self._room.notify_all()
            return [self._queue.popleft() for _ in range(min(limit, len(self._queue)))]

    def _drop(self, count: int, reason: str) -> None:
        with self._room:
            self.dropped += count
        if count and self._may_complain(reason):
            log.warning("output dropped messages", output=self.name, reason=reason, dropped=self.dropped)

    def _fail(self, state: str, event: str, **fields: Any) -> None:
        if self._may_complain(f"{event} {fields.get('error')}"):
            log.error(event, output=self.name, **fields)
        self.problem = f"{event} ({fields['error']})" if fields.get("error") else event
        self.state = state

    def _recover(self, state: str, event: str, **fields: Any) -> None:
        if self.state != state:
            self.state, self.problem = state, None
            log.info(event, output=self.name, dropped=self.dropped, **fields)

    def _may_complain(self, about: str) -> bool:
        now = time.monotonic()
        with self._room:
            recent = {k: at for k, at in self._complained_at.items() if now - at < COMPLAINT_INTERVAL_S}
            self._complained_at = {about: now} | recent
        return about not in recent

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # a full or closed bell needs no more ringing
            self._ringer.send(b"!")

    def _sleep(self, timeout_s: float, watch: Mapping[int, int] | None = None) -> dict[int, int]:
        """Sleep until something is queued, `finish` is called, or a watched descriptor has poll events."""
        poller = select.poll()
        for descriptor, events in {self._bell.fileno(): select.POLLIN, **(watch or {})}.items():
            poller.register(descriptor, events)
        if self._deadline is not None:
            timeout_s = min(timeout_s, POLL_S)
        ready = dict(poller.poll(max(timeout_s, 0) * 1000))
        if ready.pop(self._bell.fileno(), 0):
            self._bell.recv(4096)
        return ready
