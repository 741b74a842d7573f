"""The contract between a sample source and the pipeline."""

from dataclasses import dataclass
from typing import Protocol

from rxd.blocks import Block as Block


class SourceError(Exception):
    """The source is absent or has failed. Closing it and opening it again may help."""


@dataclass(frozen=True, slots=True)
class StreamInfo:
    """What an open source delivers, as read back from it."""

    sample_rate_hz: float
    center_hz: float
    description: str


@dataclass(slots=True)
class LinkHealth:
    """What a network source knows of its link. The source updates it, and any thread may read it."""

    lag_s: float = 0.0  # how long the newest samples waited on their way
    lagging: bool = False  # the lag is too long to be jitter
    lag_resets: int = 0  # connections given up because of their lag
    wrong_greetings: int = 0
    missing_greetings: int = 0
    split_samples: int = 0  # reads that ended between an I and its Q, which loses nothing


class Source(Protocol):
    """All calls come from one thread, which is never the event loop's."""

    def open(self) -> StreamInfo:
        """Apply every setting and start streaming.

        Raises `SourceError` when a retry may help, and `InputError` when only the user can.
        """

    def read(self) -> Block | None:
        """The next block, or None at the end of a finite source. Raises `SourceError`."""

    def close(self) -> None:
        """Release everything. Safe in any state, and `open` may follow."""
