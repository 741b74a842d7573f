"""What a file's name says about it, and the files that lie beside it."""

import os
import re
from datetime import datetime
from pathlib import Path

from rxd.recordings.container import Hints, as_hz, as_time
from rxd.units import parse_hz

EXTENSION_FORMATS = {
    ".cu8": "cu8",
    ".data": "cu8",  # older rtl_433
    ".complex16u": "cu8",  # URH counts the bits of I and Q together
    ".cs8": "ci8",
    ".ci8": "ci8",
    ".sc8": "ci8",
    ".c8": "ci8",
    ".complex16s": "ci8",
    ".cs16": "ci16_le",
    ".ci16": "ci16_le",
    ".sc16": "ci16_le",
    ".c16": "ci16_le",  # PortaPack counts the bits of I alone
    ".complex32s": "ci16_le",
    ".cu16": "cu16_le",
    ".complex32u": "cu16_le",
    ".cs32": "ci32_le",
    ".ci32": "ci32_le",
    ".cf32": "cf32_le",
    ".fc32": "cf32_le",
    ".cfile": "cf32_le",
    ".complex": "cf32_le",
    ".cf64": "cf64_le",
    ".fc64": "cf64_le",
}

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d{1,12})_(\d{1,10})_fc", re.ASCII)
_URH = re.compile(r"-(\d{1,12}(?:[_.,]\d{1,9})?[kmg]?)hz-(\d{1,10}(?:[_.,]\d{1,9})?[kmg]?)sps", re.ASCII)
_KIWI = re.compile(r"\d{8}t\d{6}z_(\d{1,9})_", re.ASCII)
_UTC_TIME = re.compile(r"gqrx_(\d{8})_(\d{6})_|(?<!\d)(\d{8})[_t](\d{6})z", re.ASCII)
_FIELD = re.compile(
    r"(?<![a-z0-9])(?<!bw[_ =-])(\d{1,12}(?:[.,]\d{1,9})?)"
    r"(?: ?([kmg]?(?:hz|sps))|([km])|m(\d{1,6}))(?![a-z0-9])",
    re.ASCII,
)
_CHIRP_BANDWIDTHS_HZ = (62_500, 125_000, 250_000, 500_000)  # in "sf7_125kHz", not a centre
_HIGHEST_NAMED_RATE_HZ = 24e6  # "2M4" is a rate and "868M1" a centre


def _hz(text: str) -> float:
    return parse_hz(text.replace("_", ".").replace(",", "."))


def _from_fields(name: str) -> tuple[float | None, float | None]:
    """By rtl_433's rule, which fits most tools: `M` or `Hz` marks the centre, `k` or `sps` the rate."""
    centers, sure_rates, likely_rates = set[float](), set[float](), set[float]()
    for number, unit, prefix, decimals in _FIELD.findall(name):
        if decimals:
            if number.isdigit():
                value = _hz(f"{number}.{decimals}m")
                (sure_rates if value < _HIGHEST_NAMED_RATE_HZ else centers).add(value)
        elif unit.endswith("sps"):
            sure_rates.add(_hz(number + unit))
        elif prefix == "k":
            likely_rates.add(_hz(number + prefix))
        elif (value := _hz(number + unit + prefix)) not in _CHIRP_BANDWIDTHS_HZ:
            centers.add(value)
    rates = sure_rates or likely_rates
    # Of two frequencies, the smaller is a bandwidth. Two rates settle nothing.
    return rates.pop() if len(rates) == 1 else None, max(centers, default=None)


def hints_from_name(name: str) -> Hints:
    name = name.lower()
    # The extension comes first; rtl_433 also takes a type from inside the name.
    inner = [f".{word}" for word in re.split(r"[^a-z0-9]+", name) if re.fullmatch(r"c[fisu]\d+", word)]
    format = next(filter(None, map(EXTENSION_FORMATS.get, [Path(name).suffix, *inner])), None)
    if match := _GQRX.search(name):
        return Hints(format or "cf32_le", float(match[2]), float(match[1]))
    if match := _URH.search(name):
        return Hints(format, _hz(match[2]), _hz(match[1]))
    if match := _KIWI.match(name):
        return Hints(format, None, float(match[1]))
    return Hints(format, *_from_fields(name))


def time_from_name(name: str) -> datetime | None:
    """The start time, from the names that give it in UTC."""
    match = _UTC_TIME.search(name.lower())
    return as_time("T".join(filter(None, match.groups()))) if match else None


def hints_from_sidecar(text: str) -> Hints:
    """PortaPack's `key=value` lines."""
    pairs = (line.partition("=") for line in text.lower().splitlines())
    values = {key.strip(): value.strip() for key, _, value in pairs}
    return Hints(None, as_hz(values.get("sample_rate")), as_hz(values.get("center_frequency")))


def beside(path: Path, stem: str, extension: str) -> Path | None:
    """The file `stem + extension` in the folder of `path`, with the extension in any letter case."""
    try:
        for spelling in (extension, extension.upper()):
            if (found := path.parent / (stem + spelling)).is_file():
                return found
        wanted = (stem + extension).casefold()
        alike = (path.parent / name for name in os.listdir(path.parent) if name.casefold() == wanted)  # noqa: PTH208
        return next((p for p in alike if p.is_file()), None)
    except OSError:  # a name too long to exist, or a folder that cannot be listed
        return None
