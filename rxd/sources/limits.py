"""The ranges that a radio says it can be set to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rxd.errors import InputError

_GAIN_SLACK_DB = 1.0  # 50 dB is a fair way to ask for a top gain of 49.6
_LISTED_TOLERANCE = 1e-6  # relative: drivers round the ends of their ranges
_MOST_DESCRIBED = 8
# A synthesiser lands a hertz or two from what it was asked for. The crystal errs by more than these.
_SAME_RATE = 10e-6  # relative
_SAME_FREQUENCY_HZ = 10.0


class Span(NamedTuple):
    """From `low` to `high`, both included. They are equal for a single value."""

    low: float
    high: float

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


def covers(spans: Sequence[Span], value: float) -> bool:
    """Whether `value` is on offer, to within rounding. A radio that lists nothing rules nothing out."""
    return not spans or any(
        abs(span.nearest(value) - value) <= _LISTED_TOLERANCE * abs(value) for span in spans
    )


def at_least(spans: Sequence[Span], value: float) -> float:
    """The least value on offer from `value` up, else the greatest on offer."""
    enough = [span.nearest(value) for span in spans if span.high >= value]
    return min(enough) if enough else max((span.high for span in spans), default=value)


def at_most(spans: Sequence[Span], value: float) -> float:
    """The greatest value on offer from `value` down, else the least on offer."""
    within = [span.nearest(value) for span in spans if span.low <= value]
    return max(within) if within else min((span.low for span in spans), default=value)


def describe(spans: Sequence[Span], show: Callable[[float], str]) -> str:
    parts = [show(low) if low == high else f"{show(low)} to {show(high)}" for low, high in sorted(spans)]
    if len(parts) > _MOST_DESCRIBED:
        parts = [*parts[: _MOST_DESCRIBED - 2], "...", parts[-1]]
    return ", ".join(parts)


def nominal_rate_hz(wanted_hz: float, read_back_hz: float) -> float:
    """The rate to work with. A tiny difference is left to the receiver, which follows it as clock error.

    Taken at its word, it would push a channel off the band's edge, or spoil an exact ratio to its bandwidth.
    """
    return wanted_hz if abs(read_back_hz - wanted_hz) <= _SAME_RATE * wanted_hz else read_back_hz


def nominal_frequency_hz(wanted_hz: float, read_back_hz: float) -> float:
    """The centre to work with. A tiny difference is left to the receiver, as carrier offset."""
    return wanted_hz if abs(read_back_hz - wanted_hz) <= _SAME_FREQUENCY_HZ else read_back_hz


def checked_gain_db(key: str, gain_db: float, span: Span) -> float:
    if span.low >= span.high:  # the driver does not say
        return gain_db
    if abs(span.nearest(gain_db) - gain_db) > _GAIN_SLACK_DB:
        raise InputError(f"{key} is {gain_db:g}, but this radio takes {span.low:g} to {span.high:g} dB")
    return span.nearest(gain_db)
