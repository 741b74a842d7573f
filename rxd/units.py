"""Numbers with units, as people type them and as rxd prints them."""

import math
import re
from decimal import Decimal

from rxd.errors import InputError

MIN_SAMPLE_RATE_HZ = 1_000.0
MAX_SAMPLE_RATE_HZ = 1e9
MAX_FREQUENCY_HZ = 1e12

_MAX_TEXT_CHARS = 64
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*([a-z/]*)", re.ASCII)
# Nobody tunes a radio in millihertz, so "m" is mega in either case.
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_HERTZ = {p + unit: scale for p, scale in _PREFIXES.items() for unit in ("", "hz", "sps", "s/s", "sa/s")}
_BYTES = {p + unit: scale for p, scale in (_PREFIXES | {"t": 10**12}).items() for unit in ("", "b")} | {
    p + unit: 1024**power for power, p in enumerate("kmgt", start=1) for unit in ("i", "ib")
}


def _parse(text: str, units: dict[str, int], expected: str) -> Decimal:
    tidy = " ".join(text.lower().replace("−", "-").split())
    match = _QUANTITY.fullmatch(tidy) if len(tidy) <= _MAX_TEXT_CHARS else None
    if match is None or match[2] not in units:
        comma = "; use a point for decimals, and no commas" if "," in text else ""
        raise InputError(f"{text[:_MAX_TEXT_CHARS]!r} is not {expected}{comma}")
    # In binary floating point, 868.1 times a million need not be a whole number.
    return Decimal(match[1]) * units[match[2]]


def parse_hz(text: str) -> float:
    """A frequency or sample rate from `915M`, `868.1 MHz`, `1.024e6`, `125k` or `2.4 MS/s`."""
    return float(_parse(text, _HERTZ, "a frequency or rate such as 868.1M, 125 kHz or 1.024e6"))


def parse_bytes(text: str) -> int:
    """A size from `100 MB`, `1.5GiB` or `4096`."""
    return int(_parse(text, _BYTES, "a size such as 100 MB or 2 GiB"))


def _format(value: float, unit: str, decimals: int) -> str:
    prefix, scale = next(((p, s) for p, s in (("G", 9), ("M", 6), ("k", 3)) if abs(value) >= 10**s), ("", 0))
    number = f"{value / 10**scale + 0.0:.{scale + decimals}f}"
    return f"{number.rstrip('0').rstrip('.') if '.' in number else number} {prefix}{unit}"


def format_hz(value_hz: float) -> str:
    """`868.1 MHz`, to a tenth of a hertz. `parse_hz` reads it back."""
    return _format(value_hz, "Hz", 1)


def format_rate(rate_hz: float) -> str:
    """`2.048 MS/s`. `parse_hz` reads it back."""
    return _format(rate_hz, "S/s", 1)


def format_bytes(size_bytes: int) -> str:
    """`1.5 MB`, to three figures."""
    return _format(float(f"{size_bytes:.3g}"), "B", 0)


def check_sample_rate(rate_hz: float) -> float:
    """`rate_hz`, if it is within the limits."""
    if not MIN_SAMPLE_RATE_HZ <= rate_hz <= MAX_SAMPLE_RATE_HZ:
        limits = f"{format_rate(MIN_SAMPLE_RATE_HZ)} to {format_rate(MAX_SAMPLE_RATE_HZ)}"
        hint = f" (for MS/s, write {rate_hz:g}M)" if 0 < rate_hz < 100 else ""
        value = "the value" if math.isnan(rate_hz) else f"{rate_hz:.12g}"
        raise InputError(f"{value} is not a rate from {limits}{hint}")
    return rate_hz
