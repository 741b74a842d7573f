"""The page as an output: it takes bursts and status, and gives viewers a stream of server-sent events.

A viewer's first event is a `snapshot`. Each `update` after it has those of the same fields that are new.
"""

import asyncio
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import structlog

from rxd.channel import Channel
from rxd.logs import Throttle
from rxd.outputs.base import COMPLAINT_INTERVAL_S, Output, Report
from rxd.outputs.messages import Message, encode
from rxd.web.history import KEPT_BURSTS, KEPT_NODES, Heard, History, Node
from rxd.web.spectrum import Band, Waterfall
from rxd.web.viewers import Viewers

log = structlog.get_logger()

UPDATE_S = 0.5  # much of the page's cost is paid per update. The browser scrolls smoothly between them


def _event(name: str, fields: dict[str, Any]) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), encode(fields))


class Feed(Output):
    """Lives on the event loop. With no viewer it only remembers bursts, and computes no spectrum."""

    name = "web"

    def __init__(
        self, channels: Sequence[Channel], band: Callable[[], Band | None], max_clients: int
    ) -> None:
        self.history = History()
        self.viewers = Viewers(max_clients)
        self.status: Message | None = None
        self._channels = channels
        self._band = band
        self._run_id = uuid.uuid4().hex  # tells a page that burst numbers have started again
        self._waterfall: Waterfall | None = None
        self._new_bursts: deque[Heard] = deque(maxlen=2 * KEPT_BURSTS)
        self._status_is_new = False

    def on_burst(self, report: Report) -> None:
        heard = self.history.add(report.burst, report.clock.time, report.packet)
        if self.viewers:
            self._new_bursts.append(heard)

    def on_status(self, message: Message) -> None:
        self.status, self._status_is_new = message, True

    def counters(self) -> dict[str, Any]:
        viewers = self.viewers
        return {
            "state": "listening",
            "sent": viewers.sent,
            "dropped": viewers.dropped,
            "clients": len(viewers),
            "refused": viewers.refused,
        }

    def close(self) -> None:
        """The server owns the sockets, and closes them."""

    def snapshot(self) -> bytes:
        fields = {
            "run": self._run_id,
            "kept": {"bursts": KEPT_BURSTS, "nodes": KEPT_NODES},
            "channels": [
                {"frequency_hz": channel.frequency_hz, "bandwidth_hz": channel.bandwidth_hz}
                for channel in self._channels
            ],
            **self._health(),
            **self._traffic(self.history.bursts(), self.history.nodes.values()),
        }
        if self._waterfall:
            fields |= {"band": self._waterfall.layout(), "strips": list(self._waterfall.recent)}
        return _event("snapshot", fields)

    async def run(self) -> None:
        """Update the viewers until cancelled."""
        complaint = Throttle(COMPLAINT_INTERVAL_S)
        while True:
            await self.viewers.anyone.wait()
            try:
                if fields := self._news():
                    self.viewers.broadcast(_event("update", fields))
            except Exception:
                if complaint.ready():
                    log.exception("output hit a bug, and lost an update", output=self.name)
            await asyncio.sleep(UPDATE_S)

    def _news(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if self._status_is_new:
            self._status_is_new = False
            fields |= self._health()
        if bursts := list(self._new_bursts):
            self._new_bursts.clear()
            fields |= self._traffic(bursts, (heard.node for heard in bursts if heard.node))
        band = self._band()
        if band is not None and (self._waterfall is None or self._waterfall.band is not band):
            self._waterfall = Waterfall(band)  # the radio has opened, or has come back with another tuning
            fields["band"] = self._waterfall.layout()
        if self._waterfall and (strip := self._waterfall.advance()):
            fields["strips"] = [strip]
        return fields

    def _health(self) -> dict[str, Any]:
        return {"status": self.status, "counts": self.history.counts}

    @staticmethod
    def _traffic(bursts: Iterable[Heard], nodes: Iterable[Node]) -> dict[str, Any]:
        return {"bursts": [heard.row for heard in bursts], "nodes": [node.row() for node in nodes]}
