"""Writes a recording as SigMF, WAV or bare samples, as its extension says."""

import os
import sys
import tarfile
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

from rxd.arrays import Samples
from rxd.aside import written_aside
from rxd.channel import Channel
from rxd.errors import InputError
from rxd.recordings import sigmf
from rxd.recordings.container import format_time
from rxd.recordings.names import EXTENSION_FORMATS, hints_from_name
from rxd.recordings.wav import wav_header
from rxd.sample_formats import SampleFormat, parse_format
from rxd.units import check_sample_rate

_WAV_FORMATS = ("cu8", "ci16_le", "ci24_le", "ci32_le", "cf32_le", "cf64_le")
_READ_ONLY = (".npy", ".sdriq", ".coco", ".gz", ".xz", ".bz2", ".zip")
_ARCHIVE = ".sigmf"


def _choose_format(path: Path, name: str | None) -> SampleFormat:
    suffix = path.suffix.lower()
    if suffix in _READ_ONLY:
        raise InputError(f"rxd does not write {suffix} files; use .sigmf-meta, .wav or .cf32")
    format = parse_format(name or hints_from_name(path.name).format or "cf32_le")
    if format.name != format.datatype or (format.kind, format.bits) in (("f", 16), ("i", 64), ("u", 64)):
        raise InputError(f"rxd reads {format.name} but does not write it")
    if suffix == ".wav" and format.name not in _WAV_FORMATS:
        raise InputError(f"a WAV file cannot hold {format.name}; use one of {', '.join(_WAV_FORMATS)}")
    if suffix.startswith(_ARCHIVE) and format.bits == 24:
        raise InputError("SigMF has no 24-bit type")
    if EXTENSION_FORMATS.get(suffix, format.name) != format.name:
        raise InputError(f"the extension {suffix} means {EXTENSION_FORMATS[suffix]}, not {format.name}")
    return format


def _tar_header(name: str, size_bytes: int) -> bytes:
    entry = tarfile.TarInfo(name)
    entry.size = size_bytes
    return entry.tobuf(tarfile.GNU_FORMAT)  # unlike PAX, of one length for every size


class RecordingWriter:
    """`-` writes bare samples to standard output. A centre of 0 is stored as no centre.

    A path or format that cannot be used raises `InputError`; a later failure to write raises `OSError`.
    With `all_or_nothing` the files appear only once they are complete, and not at all if the `with` block
    ends in an error. Without it, whatever was written can be read, even after a crash.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        sample_rate_hz: float,
        center_hz: float,
        *,
        format: str | None = None,
        start_time: datetime | None = None,
        channels: Sequence[Channel] = (),
        description: str = "",
        all_or_nothing: bool = False,
    ) -> None:
        from rxd.config.channel import channel_table  # slow to import, and readers do without it

        path = Path(path)
        self._suffix = path.suffix.lower()
        self._format = _choose_format(path, format)
        self._start_time = start_time
        self._description = description
        self._annotations: list[sigmf.Annotation] = []
        self._resumptions: list[sigmf.Resumption] = []
        self._stored: dict[str, Any] = {
            "sample_rate_hz": check_sample_rate(float(sample_rate_hz)),
            "center_hz": float(center_hz),
            "start_time": start_time and format_time(start_time),
            "channels": [channel_table(channel) for channel in channels],
        }
        self.format = self._format.name
        self.samples_written = 0
        self.samples_skipped = 0
        self.clipped_values = 0  # I or Q beyond full scale, in an integer format
        self.paths: tuple[Path, ...] = (path,)  # the samples, then any metadata
        if self._suffix == sigmf.META:
            self.paths = (path.with_suffix(sigmf.DATA), path)
        elif self._suffix == sigmf.DATA:
            self.paths = (path, path.with_suffix(sigmf.META))
        self._piped = str(path) == "-"
        self._closed = False
        self._all_or_nothing = all_or_nothing and not self._piped
        try:
            with ExitStack() as files:
                self._destinations = [
                    files.enter_context(written_aside(each)) if self._all_or_nothing else each
                    for each in self.paths
                ]
                self._write_sidecar()  # now as well as at the end, so that a killed writer's file still opens
                self._file: BinaryIO = (
                    sys.stdout.buffer
                    if self._piped
                    else files.enter_context(self._destinations[0].open("wb"))
                )
                self._file.write(self._header())
                self._files = files.pop_all()
        except OSError as error:
            raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is not None and self._all_or_nothing:
            self._closed = True
            self._files.__exit__(kind, error, traceback)
        self.close()

    def write(self, samples: Samples) -> None:
        data, clipped = self._format.encode(samples)
        self._file.write(data)
        self.samples_written += len(samples)
        self.clipped_values += clipped

    def skip(self, count: int) -> None:
        """Note that the source lost `count` samples here. Only SigMF has a place for this."""
        self.samples_skipped += count
        if self._resumptions and self._resumptions[-1].stored_index == self.samples_written:
            self._resumptions.pop()  # one gap, reported in two parts
        if len(self._resumptions) + 1 < sigmf.MAX_CAPTURES:  # or the file could not be read back
            global_index = self.samples_written + self.samples_skipped
            self._resumptions.append(sigmf.Resumption(self.samples_written, global_index))

    def annotate(self, start: int, count: int, label: str) -> None:
        """Label `count` samples from `start`. Only SigMF has a place for this."""
        first = max(0, int(start))
        self._annotations.append(sigmf.Annotation(first, max(0, int(start + count) - first), label))

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._piped:
            self._file.flush()
            return
        with self._files:
            if self._suffix == _ARCHIVE:
                text = self._metadata()
                self._file.write(bytes(-self._data_bytes % tarfile.BLOCKSIZE))
                self._file.write(_tar_header(self._member(sigmf.META), len(text)) + text)
                self._file.write(bytes(-len(text) % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))
            if (header := self._header()) and self._file.seekable():
                self._file.seek(0)
                self._file.write(header)
            self._write_sidecar()

    @property
    def _data_bytes(self) -> int:
        return self.samples_written * self._format.sample_bytes

    def _member(self, extension: str) -> str:
        stem = self.paths[0].stem
        return f"{stem}/{stem}{extension}"

    def _header(self) -> bytes:
        if self._suffix == ".wav":
            return wav_header(self._format, self._data_bytes, self._stored, self._start_time)
        return _tar_header(self._member(sigmf.DATA), self._data_bytes) if self._suffix == _ARCHIVE else b""

    def _metadata(self) -> bytes:
        return sigmf.metadata_text(
            self._format, self._stored, self._description, self._annotations, self._resumptions
        ).encode()

    def _write_sidecar(self) -> None:
        for sidecar in self._destinations[1:]:
            sidecar.write_bytes(self._metadata())
