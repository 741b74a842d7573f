"""SigMF metadata.

sigmf-python checks these files in the tests. At run time it would map or hash the whole dataset, which
rules out pipes and constant memory.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

from rxd.errors import InputError
from rxd.recordings.container import MAX_METADATA_BYTES, Container, Segment, Warn, as_hz, as_time
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat, parse_format
from rxd.textfile import decode_text

META, DATA = ".sigmf-meta", ".sigmf-data"
CHANNELS_KEY = "rxd:channels"
MAX_RECEIVERS = 256
MAX_CAPTURES = 100_000
MAX_JSON_VALUES = 2_000_000  # a parsed value takes about 100 bytes, however short its text
MAX_GAP_SAMPLES = 1 << 44


@dataclass(frozen=True, slots=True)
class _Capture:
    start_sample: int
    header_bytes: int
    global_index: int | None
    center_hz: float | None
    time: datetime | None


def _count(table: dict[str, Any], key: str, default: int = 0) -> int:
    value = table.get(key)
    if value is None:
        return default
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 20:
        value = int(value)
    if type(value) not in (int, float) or not 0 <= value < 1 << 64 or value != int(value):
        raise InputError(f"{key} in the SigMF metadata must be a whole number from 0 up, not {value!r:.40}")
    return int(value)


def _parse_json(stream: ByteStream) -> Any:
    text = decode_text(stream.read_all(MAX_METADATA_BYTES, "the SigMF metadata"))
    if sum(map(text.count, ",[{")) > MAX_JSON_VALUES:
        raise InputError(f"the SigMF metadata has more than the limit of {MAX_JSON_VALUES:,} values")
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"the SigMF metadata is not JSON: line {error.lineno}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError("the SigMF metadata is nested too deeply, or has a number too long") from None


class Metadata:
    """The parts of a `.sigmf-meta` file that bear on reading its samples."""

    def __init__(self, stream: ByteStream) -> None:
        document = _parse_json(stream)
        if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
            raise InputError('the SigMF metadata has no "global" object')
        self._global: dict[str, Any] = document["global"]
        entries = document.get("captures") or []
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise InputError('"captures" in the SigMF metadata must be a list of objects')
        if len(entries) > MAX_CAPTURES:
            raise InputError(f"the SigMF metadata has more than the limit of {MAX_CAPTURES:,} captures")
        if self._global.get("core:metadata_only") is True:
            raise InputError("the SigMF recording has no samples: it says core:metadata_only")
        starts = [_count(entry, "core:sample_start") for entry in entries]
        # Indices count from core:offset, though not every writer that sets it knows that.
        offset = _count(self._global, "core:offset")
        offset *= offset <= min(starts, default=0)
        captures = (
            _Capture(
                start - offset,
                _count(entry, "core:header_bytes"),
                None if entry.get("core:global_index") is None else _count(entry, "core:global_index"),
                as_hz(entry.get("core:frequency")),
                as_time(entry.get("core:datetime")),
            )
            for start, entry in zip(starts, entries, strict=True)
        )
        self._captures = sorted(captures, key=lambda capture: capture.start_sample)
        self._offset = offset
        self._trailing_bytes = _count(self._global, "core:trailing_bytes")

    @property
    def dataset(self) -> str | None:
        """The data file's name, where it is not the usual one."""
        name = self._global.get("core:dataset")
        if name is None:
            return None
        if (
            not isinstance(name, str)
            or name in ("", ".", "..")
            or set(name) & set("/\\")
            or not name.isprintable()
        ):
            raise InputError(f"core:dataset must be a bare file name in the same folder, not {name!r:.80}")
        return name

    def container(self, data: ByteStream, warn: Warn) -> Container:
        found = Container(data, "the SigMF metadata", lambda stream, format: self._walk(stream, format, warn))
        datatype = self._global.get("core:datatype")
        receivers = _count(self._global, "core:num_channels", 1)
        if not 1 <= receivers <= MAX_RECEIVERS:
            raise InputError(f"core:num_channels must be from 1 to {MAX_RECEIVERS}, not {receivers}")
        try:
            if datatype is not None:
                found.format = replace(parse_format(str(datatype)), receivers=receivers, planar=False)
        except InputError as error:
            found.format_problem = f"core:datatype {error}"
        found.sample_rate_hz = rate_hz = as_hz(self._global.get("core:sample_rate"))
        centers = [capture.center_hz for capture in self._captures if capture.center_hz is not None]
        found.center_hz = next(iter(centers), None)
        found.later_centers_hz = frozenset(centers[1:])
        found.channel_tables = self._global.get(CHANNELS_KEY)
        found.start_time = next(
            (each.time for each in self._captures if each.time and each.start_sample == 0), None
        )
        if rate_hz and rate_hz >= 1:
            # When sample 0 was taken, by each capture that has a time.
            starts = [
                each.time.timestamp() - each.start_sample / rate_hz for each in self._captures if each.time
            ]
            if starts and self._captures[0].time:
                found.start_time = found.start_time or as_time(starts[0])
            counted = any(capture.global_index is not None for capture in self._captures)
            if starts and not counted and max(starts) - min(starts) > 1:
                warn("the captures were made at separate times; packet times count on from the first")
        return found

    def _walk(self, stream: ByteStream, format: SampleFormat, warn: Warn) -> Iterator[Segment]:
        def segment(size_bytes: int | None, lost: int | None = 0, center_hz: float | None = None) -> Segment:
            if stream.remaining is not None and self._trailing_bytes:
                room = max(0, stream.remaining - self._trailing_bytes)
                size_bytes = room if size_bytes is None else min(size_bytes, room)
            return Segment(size_bytes, lost, center_hz)

        if not self._captures:
            yield segment(None)
            return
        first = self._captures[0]
        yield segment(first.start_sample * format.sample_bytes)
        # `lead` is how far the source's count of samples is ahead of the file's. It grows at each gap.
        lead = self._offset if first.global_index is None else first.global_index - first.start_sample
        lost_in_all = 0
        for capture, following in zip(self._captures, [*self._captures[1:], None], strict=True):
            lost: int | None = 0
            if capture.global_index is not None:
                jump = capture.global_index - capture.start_sample - lead
                lead += jump
                if 0 <= jump <= MAX_GAP_SAMPLES - lost_in_all:
                    lost, lost_in_all = jump, lost_in_all + jump
                else:
                    lost = None
                    warn(
                        "core:global_index jumps back or absurdly far; treating it as a gap of unknown length"
                    )
            stream.skip(capture.header_bytes)
            count = None if following is None else following.start_sample - capture.start_sample
            yield segment(None if count is None else count * format.sample_bytes, lost, capture.center_hz)


class Annotation(NamedTuple):
    start_sample: int
    sample_count: int
    label: str


class Resumption(NamedTuple):
    """The first sample after a gap."""

    stored_index: int  # among the samples in the file
    global_index: int  # among all the source's samples, the lost ones included


def metadata_text(
    format: SampleFormat,
    stored: dict[str, Any],
    description: str,
    annotations: list[Annotation],
    resumptions: list[Resumption],
) -> str:
    fields = {
        "core:datatype": format.datatype,
        "core:sample_rate": stored["sample_rate_hz"],
        "core:version": "1.2.0",
        "core:recorder": "rxd",
    }
    if description:
        fields["core:description"] = description
    if stored["channels"]:
        fields["core:extensions"] = [{"name": "rxd", "version": "1.0.0", "optional": True}]
        fields[CHANNELS_KEY] = stored["channels"]
    tuning = {"core:frequency": stored["center_hz"] or None}
    captures = [{"core:sample_start": 0, **tuning, "core:datetime": stored["start_time"]}]
    captures += [
        {"core:sample_start": each.stored_index, "core:global_index": each.global_index, **tuning}
        for each in resumptions
    ]
    if resumptions:
        captures[0]["core:global_index"] = 0
    document = {
        "global": fields,
        "captures": [
            {key: value for key, value in capture.items() if value is not None} for capture in captures
        ],
        "annotations": [
            {"core:sample_start": start, "core:sample_count": count, "core:label": label}
            for start, count, label in sorted(annotations)
        ],
    }
    return json.dumps(document, indent=2) + "\n"
