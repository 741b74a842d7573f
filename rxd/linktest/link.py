"""The contract between a link test and what it sends through: real radios, or a simulation of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from rxd.records import Burst
from rxd.sources.limits import Span

QUIET_SYMBOLS = 24  # of silence after a frame, by when the receiver has reported it


@dataclass(frozen=True, slots=True)
class Exchange:
    """What came of sending some frames at one gain."""

    bursts: list[Burst]  # everything that the receiver reported meanwhile
    clipped_share: float  # the samples that clipped, over those that the frames lasted
    samples_dropped: int = 0  # by the receiving radio or its host
    damaged: list[bytes] = field(default_factory=list)  # payloads whose bursts did not go out whole


class Link(Protocol):
    @property
    def gains_db(self) -> Span:
        """What the transmitter can be set to."""

    def exchange(self, gain_db: float, payloads: Sequence[bytes]) -> Exchange: ...

    def facts(self) -> dict[str, str]:
        """What a bug report should say of both ends."""
