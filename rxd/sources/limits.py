"""The ranges that a radio says it can be set to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rxd.errors import InputError

_GAIN_SLACK_DB = 1.0  # 50 dB is a fair way to ask for a top gain of 49.6


class Span(NamedTuple):
    """From `low` to `high`, both included. They are equal for a single value."""

    low: float
    high: float

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


def covers(spans: Sequence[Span], value: float) -> bool:
    """Whether `value` is on offer, to within rounding. A radio that lists nothing rules nothing out."""
    return not spans or any(abs(span.nearest(value) - value) <= 1e-6 * abs(value) for span in spans)


def at_least(spans: Sequence[Span], value: float) -> float:
    """The least value on offer from `value` up, else the greatest on offer."""
    enough = [span.nearest(value) for span in spans if span.high >= value]
    return min(enough) if enough else max((span.high for span in spans), default=value)


def describe(spans: Sequence[Span], show: Callable[[float], str]) -> str:
    parts = [show(low) if low == high else f"{show(low)} to {show(high)}" for low, high in sorted(spans)]
    return ", ".join(parts if len(parts) <= 8 else [*parts[:6], "...", parts[-1]])


def checked_gain_db(key: str, gain_db: float, span: Span) -> float:
    if span.low >= span.high:  # the driver does not say
        return gain_db
    if abs(span.nearest(gain_db) - gain_db) > _GAIN_SLACK_DB:
        raise InputError(f"{key} is {gain_db:g}, but this radio takes {span.low:g} to {span.high:g} dB")
    return span.nearest(gain_db)
