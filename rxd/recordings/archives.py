"""Compressed files, and recordings inside tar and zip archives. Nothing is unpacked to disk."""

import bz2
import gzip
import itertools
import lzma
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from rxd.errors import InputError
from rxd.recordings import sigmf
from rxd.recordings.container import MAX_METADATA_BYTES, Container, Warn
from rxd.recordings.stream import ByteStream

MAX_MEMBERS = 10_000
MAX_MEMBER_BYTES = 1 << 42

Members = dict[str, Callable[[], ByteStream]]

_COMPRESSIONS: tuple[tuple[bytes, Callable[[Any], Any]], ...] = (
    (rb"\x1f\x8b\x08[\x00-\x1f].{4}[\x00\x02\x04]", gzip.open),
    (rb"BZh[1-9]1AY&SY", bz2.open),
    (rb"\xfd7zXZ\x00", lzma.open),
)


def _decompressor(head: bytes) -> Callable[[Any], Any] | None:
    return next((opener for magic, opener in _COMPRESSIONS if re.match(magic, head, re.DOTALL)), None)


def is_compressed(head: bytes) -> bool:
    return _decompressor(head) is not None


def is_archive(head: bytes) -> bool:
    return head[257:262] == b"ustar" or head.startswith(b"PK\x03\x04")


def decompressed(stream: ByteStream, stack: ExitStack) -> ByteStream:
    opener = _decompressor(stream.peek(16))
    if opener is None:
        return stream
    file = stack.enter_context(opener(stream.random_access(stack)))
    head = file.read(512)
    file.seek(0)
    # Learning the length takes a whole pass, and an archive's index gives the lengths that matter.
    return ByteStream(file, MAX_MEMBER_BYTES if is_archive(head) else None)


class _BoundedReads:
    """tarfile and zipfile read an index into memory at whatever length the archive claims for it."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.budget_bytes: int | None = MAX_METADATA_BYTES

    def read(self, count: int = -1) -> bytes:
        if self.budget_bytes is not None:
            self.budget_bytes -= max(count, 0)
            if self.budget_bytes < 0:
                raise InputError(
                    f"the archive's index is larger than the limit of {MAX_METADATA_BYTES >> 20} MiB"
                )
            count = count if count >= 0 else self.budget_bytes
        return bytes(self._file.read(count))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def _zip_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> ByteStream:
    try:
        return ByteStream(archive.open(entry), entry.file_size)
    except (RuntimeError, ValueError, OverflowError) as error:  # encrypted, or an unknown compression
        raise InputError(f"cannot read {entry.filename!r} from the zip archive: {error}") from None


def _tar_member(archive: tarfile.TarFile, entry: tarfile.TarInfo) -> ByteStream:
    return ByteStream(archive.extractfile(entry), entry.size)


def _within_limits(name: str, size_bytes: int) -> bool:
    limit_bytes = MAX_METADATA_BYTES if name.lower().endswith(sigmf.META) else MAX_MEMBER_BYTES
    if size_bytes > limit_bytes:
        raise InputError(f"{name!r:.80} in the archive is larger than the limit of {limit_bytes >> 20:,} MiB")
    return size_bytes >= 0


def _members(stream: ByteStream, stack: ExitStack) -> Members:
    is_zip = stream.peek(4) == b"PK\x03\x04"
    file: Any = _BoundedReads(stream.random_access(stack))
    members: Members
    try:
        if is_zip:
            zipped = stack.enter_context(zipfile.ZipFile(file))
            count = len(listed := [e for e in zipped.infolist() if _within_limits(e.filename, e.file_size)])
            members = {e.filename: partial(_zip_member, zipped, e) for e in listed if e.file_size}
        else:
            tar = stack.enter_context(tarfile.open(fileobj=file, mode="r:"))  # noqa: SIM115
            entries = [e for e in itertools.islice(tar, MAX_MEMBERS + 1) if _within_limits(e.name, e.size)]
            count = len(entries)
            members = {e.name: partial(_tar_member, tar, e) for e in entries if e.isfile()}
    except InputError:
        raise
    except (ValueError, OverflowError, NotImplementedError, RecursionError) as error:
        raise InputError(f"the archive is damaged: {error}") from None
    if count > MAX_MEMBERS:
        raise InputError(f"the archive has more than the limit of {MAX_MEMBERS:,} members")
    file.budget_bytes = None
    # macOS adds a "._" twin of each file.
    return {name: member for name, member in members.items() if not posixpath.basename(name).startswith(".")}


def _choose(names: list[str], wanted: str | None) -> str:
    def stem(name: str) -> str:
        return name[: -len(sigmf.META)] if name.lower().endswith(sigmf.META) else name

    chosen = [name for name in names if wanted in (None, name, stem(name), posixpath.basename(stem(name)))]
    if len(chosen) == 1:
        return chosen[0]
    if not names:
        raise InputError("the archive holds no recording")
    listed = ", ".join(repr(stem(name)[:80]) for name in names[:8]) + ", ..." * (len(names) > 8)
    raise InputError(f"choose one recording in the archive, by adding :NAME to its path; it holds {listed}")


def read_archive(
    stream: ByteStream, wanted: str | None, stack: ExitStack, warn: Warn
) -> tuple[Container | ByteStream, str]:
    """The archive's SigMF recording, or else its only file, with that member's name."""
    members = _members(stream, stack)
    name = _choose([name for name in members if name.lower().endswith(sigmf.META)] or list(members), wanted)
    folder, base = posixpath.split(name)
    if not name.lower().endswith(sigmf.META):
        return members[name](), base
    metadata = sigmf.Metadata(members[name]())
    by_folded_name = {other.lower(): other for other in members}
    for data in filter(None, (metadata.dataset, base[: -len(sigmf.META)] + sigmf.DATA)):
        if found := by_folded_name.get(posixpath.join(folder, data).lower()):
            return metadata.container(members[found](), warn), base
    raise InputError(f"the archive has no data file for {name!r}")
