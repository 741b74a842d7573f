"""The contract between a sample source and the pipeline."""

from dataclasses import dataclass
from typing import Protocol

from rxd.arrays import Samples


class SourceError(Exception):
    """The source is absent or has failed. Closing it and opening it again may help."""


@dataclass(frozen=True, slots=True)
class StreamInfo:
    """What an open source delivers, as read back from it."""

    sample_rate_hz: float
    center_hz: float
    description: str


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples at full scale 1.0. They stay valid until the next read."""

    samples: Samples  # empty after a timeout
    lost_before: int | None = 0  # samples missing just before these; None: some, of unknown number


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
