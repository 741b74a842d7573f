"""The open pages, each with a bounded queue of events."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

MOST_QUEUED = 20  # ten seconds of updates, in which a slow link can still take in the first large event


class Viewer:
    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self.events: asyncio.Queue[bytes] = asyncio.Queue(MOST_QUEUED)


class Viewers:
    """Nothing waits for a viewer. One that falls behind is cut off, and its page then starts afresh."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._open: list[Viewer] = []
        self.anyone = asyncio.Event()
        self.sent = 0
        self.dropped = 0
        self.refused = 0

    def __len__(self) -> int:
        return len(self._open)

    def transports(self) -> set[asyncio.Transport]:
        return {viewer.transport for viewer in self._open}

    def make_room(self) -> bool:
        """Whether another viewer fits. One that has stopped reading gives up its place."""
        if len(self._open) >= self._limit:
            slowest = max(self._open, key=lambda viewer: viewer.events.qsize())
            if slowest.events.qsize() <= 1:  # the latest event may be on its way
                self.refused += 1
                return False
            self._cut_off(slowest)
        return True

    @contextmanager
    def joined(self, transport: asyncio.Transport) -> Iterator[Viewer]:
        viewer = Viewer(transport)
        self._open.append(viewer)
        self.anyone.set()
        try:
            yield viewer
        finally:
            self._remove(viewer)

    def broadcast(self, event: bytes) -> None:
        for viewer in list(self._open):
            if viewer.events.full():
                self._cut_off(viewer)
            else:
                viewer.events.put_nowait(event)

    def _cut_off(self, viewer: Viewer) -> None:
        self.dropped += viewer.events.qsize()
        self._remove(viewer)
        viewer.transport.abort()

    def _remove(self, viewer: Viewer) -> None:
        if viewer in self._open:
            self._open.remove(viewer)
        if not self._open:
            self.anyone.clear()
