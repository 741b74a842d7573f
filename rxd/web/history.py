"""What the page remembers: the latest bursts, the nodes that sent them, and counts by channel."""

from collections import defaultdict, deque
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from rxd import payloads
from rxd.diagnose.report.burst import (
    WAVEFORM_NAMES,
    burst_section,
    outcome_name,
    outcome_tone,
    payload_as_text,
    reading,
)
from rxd.diagnose.report.markup import Element
from rxd.escaping import escape_text
from rxd.outputs.messages import Message, rfc3339
from rxd.records import Burst

KEPT_BURSTS = 200  # of decoded ones and of failed ones, so that a run of failures pushes out no packet
KEPT_NODES = 500


@dataclass(slots=True)
class Node:
    protocol: str
    id: str
    name: str | None = None
    packets: int = 0
    last_time: str = ""  # on this host's clock, also when a recording is played
    snr_db: float | None = None

    @property
    def key(self) -> str:
        return f"{self.protocol} {self.id}"

    def row(self) -> dict[str, Any]:
        return {"key": self.key, **asdict(self)}


@dataclass(frozen=True)
class Heard:
    """One burst. Its words are made only when someone looks."""

    burst: Burst
    time: datetime
    packet: Message | None
    node: Node | None

    @property
    def decoded(self) -> payloads.Fields | None:
        return self.packet.get("decoded") if self.packet else None

    @cached_property
    def row(self) -> dict[str, Any]:
        """A line of the page's list, and a box on its waterfall."""
        burst, decoded = self.burst, self.decoded
        payload = burst.packet.payload if burst.packet else b""
        return {
            "id": burst.burst_id,
            "time": rfc3339(self.time),
            "frequency_hz": burst.frequency_hz,
            "carrier_hz": burst.frequency_hz + burst.cfo_hz,
            "bandwidth_hz": burst.bandwidth_hz,
            "start_sample": int(burst.start_sample),
            "stop_sample": int(burst.stop_sample),
            "mode": f"{WAVEFORM_NAMES[burst.waveform]} SF{burst.sf}",
            "snr_db": round(float(burst.snr_db), 1),
            "outcome": outcome_name(burst.outcome),
            "tone": outcome_tone(burst.outcome),
            "protocol": decoded["protocol"] if decoded else None,
            "node": self.node.key if self.node else None,
            "text": reading(decoded) if decoded else payload_as_text(payload),
            "hex": payload.hex(),
        }

    def section(self) -> Element:
        when = f"{self.time.astimezone(UTC):%H:%M:%S} UTC"
        return burst_section(self.burst, self.burst.burst_id, when, self.decoded)


@dataclass(slots=True)
class ChannelCounts:
    decoded: int = 0
    failed: int = 0


class History:
    def __init__(self) -> None:
        self.decoded: deque[Heard] = deque(maxlen=KEPT_BURSTS)
        self.failed: deque[Heard] = deque(maxlen=KEPT_BURSTS)
        self.nodes: dict[str, Node] = {}  # the one heard longest ago comes first
        self.counts: defaultdict[int, ChannelCounts] = defaultdict(ChannelCounts)  # by channel index

    def add(self, burst: Burst, time: datetime | None, packet: Message | None) -> Heard:
        now = datetime.now(UTC)
        heard = Heard(burst, time or now, packet, self._note_sender(packet, now) if packet else None)
        counts = self.counts[burst.channel_index]
        if packet:
            self.decoded.append(heard)
            counts.decoded += 1
        else:
            self.failed.append(heard)
            counts.failed += 1
        return heard

    def bursts(self) -> list[Heard]:
        return [*self.decoded, *self.failed]

    def find(self, burst_id: int) -> Heard | None:
        return next((heard for heard in self.bursts() if heard.burst.burst_id == burst_id), None)

    def _note_sender(self, packet: Message, now: datetime) -> Node | None:
        decoded = packet.get("decoded")
        if not decoded or not (sender := payloads.sender_of(decoded)):
            return None
        fresh = Node(decoded["protocol"], escape_text(sender.id))
        node = self.nodes[fresh.key] = self.nodes.pop(fresh.key, fresh)
        node.name = escape_text(sender.name) if sender.name else node.name
        node.packets += 1
        node.last_time, node.snr_db = rfc3339(now), packet["snr_db"]
        if len(self.nodes) > KEPT_NODES:
            del self.nodes[next(iter(self.nodes))]
        return node
