"""The contract between the sender and a radio that transmits."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rxd.arrays import Samples
from rxd.config.tuning import RateRanges
from rxd.sending.stopping import Stop
from rxd.sources.limits import Span

UNDERFLOW = "the radio ran out of samples in the middle of it (an underflow)"


@dataclass(frozen=True, slots=True)
class Offer:
    """What an open radio can transmit."""

    description: str
    radio: str  # its kind, as `rxd.config.tuning` names it
    rates_hz: RateRanges
    gains_db: Span
    full_duplex: bool


@dataclass(frozen=True, slots=True)
class Tuning:
    sample_rate_hz: float
    center_hz: float  # of the local oscillator


class Transmitter(Protocol):
    """Each call raises `InputError` for a setting that the radio refuses, and `SourceError` if it fails."""

    def open(self) -> Offer:
        """Connect, and turn the gain down."""

    def tune(self, wanted: Tuning, filter_hz: float) -> Tuning:
        """Returns what the radio took. The analogue filter is made at least `filter_hz` wide."""

    def set_gain(self, gain_db: float) -> None: ...

    def send(self, samples: Samples, stop: Stop) -> str | None:
        """Transmit one burst at full scale 1.0, and return once it has left: None, or what damaged it."""

    def close(self) -> None:
        """Leave the radio silent, and release it. Safe in any state, and raises nothing."""


class Playout:
    """Follows a radio's queue by the host's clock, for one burst.

    Samples start to play no later than the end of the write that handed them over. That bounds when the
    queue is empty, so a write that ends after that bound has certainly left a gap.
    """

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self.empty_at_s = 0.0  # monotonic; 0 before the first write
        self.starved_s = 0.0  # the total of the gaps

    def wrote(self, count: int) -> None:
        now_s = time.monotonic()
        if self.empty_at_s:
            self.starved_s += max(0.0, now_s - self.empty_at_s)
        self.empty_at_s = max(self.empty_at_s, now_s) + count / self._rate_hz


def padded_part(samples: Samples, start: int, length: int) -> Samples:
    """`length` samples from `start`, with zeros before the first sample and after the last."""
    part = np.zeros(length, np.complex64)
    inside = samples[max(start, 0) : max(start + length, 0)]
    part[max(-start, 0) :][: len(inside)] = inside
    return part
