"""Opens a recording, and takes its format, rate and centre from the flags, header, config or name."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from rxd.channel import Channel
from rxd.errors import InputError
from rxd.recordings.container import Container, Hints, Warn, one_segment
from rxd.recordings.detect import find_container, looks_like_cf32
from rxd.recordings.names import hints_from_name, time_from_name
from rxd.recordings.recording import ASSUMED, Recording, add_warning, naming
from rxd.recordings.stream import ByteStream, Interleaver
from rxd.sample_formats import COMMON_FORMATS, SampleFormat, named_format, parse_format
from rxd.units import MAX_FREQUENCY_HZ, check_sample_rate, format_hz, format_rate

T = TypeVar("T")

_NO_HINTS = Hints()
_NAME = "the file's name"
_LOOK = "the look of its values"


@dataclass(frozen=True, slots=True)
class _Setting(Generic[T]):
    value: T
    origin: str  # completes "the rate is from ..."


def _first(*candidates: tuple[T | None, str]) -> _Setting[T] | None:
    return next((_Setting(value, origin) for value, origin in candidates if value is not None), None)


def _settle_format(found: Container, flags: Hints, config: Hints, named: Hints) -> _Setting[SampleFormat]:
    if flagged := named_format(flags.format):
        # A flag that agrees with the header keeps the header's layout.
        agrees = found.format is not None and flagged.name == found.format.datatype
        return _Setting((found.format or flagged) if agrees else flagged, "--format")
    if found.format_problem:
        raise InputError(f"{found.format_problem}. To read it as IQ all the same, give --format")
    if found.format:
        return _Setting(found.format, found.origin)
    if claim := _first((named_format(config.format), "the config"), (named_format(named.format), _NAME)):
        return claim
    if looks_like_cf32(found.stream):
        return _Setting(parse_format("cf32_le"), _LOOK)
    rate_too = "" if flags.sample_rate_hz or config.sample_rate_hz or named.sample_rate_hz else " and --rate"
    raise InputError(
        f"nothing says what type its samples are; give --format ({COMMON_FORMATS}){rate_too}. "
        "rtl_sdr writes cu8, hackrf_transfer ci8, a Pluto ci16_le, and GNU Radio cf32_le"
    )


def _settle_rate(found: Container, flags: Hints, config: Hints, named: Hints) -> _Setting[float]:
    claim = _first(
        (flags.sample_rate_hz, "--rate"),
        (found.sample_rate_hz, found.origin),
        (config.sample_rate_hz, "the config"),
        (named.sample_rate_hz, _NAME),
    )
    if claim is None:
        raise InputError(
            "nothing gives its sample rate; give --rate (such as 2.048M), or sample_rate_hz in the config"
        )
    try:
        return _Setting(check_sample_rate(float(claim.value)), claim.origin)
    except InputError as error:
        remedy = "" if flags.sample_rate_hz is not None else "; give --rate"
        raise InputError(f"the sample rate from {claim.origin}: {error}{remedy}") from None


def _settle_center(found: Container, flags: Hints, config: Hints, named: Hints) -> _Setting[float] | None:
    claim = _first(
        (flags.center_hz, "--center"),
        (found.center_hz, found.origin),
        (config.center_hz, "the config"),
        (named.center_hz, _NAME),
    )
    if claim and not abs(claim.value) <= MAX_FREQUENCY_HZ:
        raise InputError(f"the centre from {claim.origin} is not a frequency within 1 THz; give --center")
    return claim


def _interleave(found: Container, format: SampleFormat, stack: ExitStack, warn: Warn) -> None:
    size_bytes = next(found.walk(found.stream, format)).size_bytes
    source = found.stream if found.stream.size is not None else ByteStream(found.stream.random_access(stack))
    present = source.remaining or 0
    value_bytes = format.bits // 8
    plane_bytes = (present if size_bytes is None else size_bytes) // format.sample_bytes * value_bytes
    pairs = max(0, min(plane_bytes, present - plane_bytes)) // value_bytes
    if present < 2 * plane_bytes:
        warn("the file is shorter than its header says; used the samples that have both I and Q")
    found.stream = ByteStream(Interleaver(source, plane_bytes, value_bytes), pairs * format.sample_bytes)
    found.walk = one_segment(found.stream.size)


def _stored_channels(found: Container, shift_hz: float, warn: Warn) -> tuple[Channel, ...]:
    if not found.channel_tables:
        return ()
    from rxd.config.channel import channels_from_tables  # slow to import, and few files need it

    try:
        channels = channels_from_tables(found.channel_tables)
    except InputError:
        warn("ignored the channels stored in the file, which are not valid")
        return ()
    return tuple(replace(channel, frequency_hz=channel.frequency_hz + shift_hz) for channel in channels)


def _origins(
    format: _Setting[SampleFormat], rate: _Setting[float], center: _Setting[float] | None
) -> list[str]:
    """Where each setting came from, unless from a flag. Only a guess is called assumed."""
    said = {f"format {format.value.name}": format.origin, f"rate {format_rate(rate.value)}": rate.origin}
    if center:
        said[f"centre {format_hz(center.value)}"] = center.origin
    origins = [
        f"{ASSUMED if origin in (_NAME, _LOOK) else ''}{what}, from {origin}"
        for what, origin in said.items()
        if not origin.startswith("--")
    ]
    if center is None:
        origins.append(
            f"{ASSUMED}centre 0 Hz, as nothing gives one: frequencies are offsets (--center sets it)"
        )
    return origins


def open_recording(
    path: str | os.PathLike[str], *, flags: Hints = _NO_HINTS, config: Hints = _NO_HINTS
) -> Recording:
    """Open a file, or standard input for `-`.

    For format, rate and centre alike, `flags` come first, then the header or sidecar, then `config`, then
    the file's name. Raises `InputError` for a file that cannot be read, is not IQ, or is ambiguous.
    """
    piped = os.fspath(path) == "-"
    label = "standard input" if piped else os.fspath(path)
    warnings: list[str] = []
    warn = partial(add_warning, warnings)
    with naming(label), ExitStack() as stack:
        found, name = find_container(None if piped else Path(path), stack, warn)
        named = hints_from_name(name)
        if name.lower().endswith(".data") and looks_like_cf32(found.stream):
            named = replace(named, format=None)  # not only rtl_433 calls its files that
        try:
            sample_type = _settle_format(found, flags, config, named)
            rate = _settle_rate(found, flags, config, named)
        except InputError as error:
            raise InputError("; ".join([*warnings, str(error)])) from None
        center = _settle_center(found, flags, config, named)
        format, center_hz = sample_type.value, float(center.value) if center else 0.0
        if format.planar:
            _interleave(found, format, stack, warn)
        if format.receivers > 1:
            warn(f"the file holds {format.receivers} receivers' samples; reading the first")

        # A centre that the file uses later selects that part. Any other corrects the first centre.
        selects = flags.center_hz is not None and center_hz in found.later_centers_hz
        tuned_hz = center_hz if selects else found.center_hz
        if tuned_hz is not None and not abs(tuned_hz) <= MAX_FREQUENCY_HZ:
            tuned_hz = None
        recording = Recording(
            name=label,
            sample_rate_hz=rate.value,
            center_hz=center_hz,
            center_known=center is not None,
            start_time=found.start_time or time_from_name(name),
            channels=_stored_channels(found, center_hz - (tuned_hz or 0.0), warn),
            origins=_origins(sample_type, rate, center),
            warnings=warnings,
            _format=format,
            _container=found,
            _tuned_hz=tuned_hz,
            _resources=(resources := ExitStack()),
        )
        resources.push(stack.pop_all())
        return recording
