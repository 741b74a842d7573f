"""One way to read bytes from a file, a pipe or a member of an archive."""

import io
import lzma
import select
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rxd.errors import InputError

_COPY_BYTES = 1 << 20
_IDLE_S = 0.1  # longer than the pause between a live radio's buffers


@contextmanager
def readable_errors() -> Iterator[None]:
    """Turn what the system and the archive libraries raise into `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from error
    except (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the archive is damaged or cut short: {error}") from error


class ByteStream:
    """Bytes from the file's present position on. `size` is None for a pipe, which only moves forward."""

    def __init__(self, file: Any, size: int | None = None) -> None:
        self.file = file
        self.position = 0
        self.size = size
        self._origin = 0
        self._peeked = b""
        if size is None and file.seekable():
            self._origin = file.tell()
            self.size = max(0, file.seek(0, io.SEEK_END) - self._origin)
            file.seek(self._origin)

    @classmethod
    def open(cls, path: Path, stack: ExitStack) -> "ByteStream":
        return cls(stack.enter_context(path.open("rb", buffering=0)))

    @property
    def remaining(self) -> int | None:
        return None if self.size is None else max(0, self.size - self.position)

    def _fetch(self, view: memoryview) -> int:
        while (count := self.file.readinto(view)) is None:  # a pipe that its writer left non-blocking
            select.select([self.file], [], [])
        return int(count)

    def read_into(self, view: memoryview) -> int:
        """Fill some of `view`, and say how much. 0 is the end."""
        if self._peeked:
            count = min(len(view), len(self._peeked))
            view[:count] = self._peeked[:count]
            self._peeked = self._peeked[count:]
        else:
            count = self._fetch(view)
        self.position += count
        return count

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end, without moving on."""
        while len(self._peeked) < count:
            view = memoryview(bytearray(min(count - len(self._peeked), 16 * _COPY_BYTES)))
            if not (got := self._fetch(view)):
                break
            self._peeked += view[:got]
        return self._peeked[:count]

    def read(self, count: int) -> bytes:
        data = self.peek(count)
        self._peeked = self._peeked[len(data) :]
        self.position += len(data)
        return data

    def read_all(self, limit_bytes: int, what: str) -> bytes:
        if (self.remaining or 0) > limit_bytes or len(data := self.read(limit_bytes + 1)) > limit_bytes:
            raise InputError(f"{what} is larger than the limit of {limit_bytes >> 20} MiB")
        return data

    def seek(self, position: int) -> None:
        """Go to `position`, or to the end if that comes first."""
        if self.size is None:
            while self.position < position and self.read(min(position - self.position, _COPY_BYTES)):
                pass
        elif 0 <= position - self.position <= len(self._peeked):
            self.read(position - self.position)
        else:
            self.position = min(position, self.size)
            self._peeked = b""
            self.file.seek(self._origin + self.position)

    def skip(self, count: int) -> None:
        self.seek(self.position + count)

    def idle(self) -> bool:
        """Whether a pipe's writer has paused, so that what came before should not wait for more."""
        if self.size is not None or self._peeked:
            return False
        try:
            return not select.select([self.file], [], [], _IDLE_S)[0]
        except (OSError, ValueError):  # not a descriptor that select can watch
            return False

    def random_access(self, stack: ExitStack) -> Any:
        """A seekable file of the bytes from here on. Those of a pipe go to a temporary file."""
        if self.size is not None and self._origin + self.position == 0:
            self.file.seek(0)
            return self.file
        spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while data := self.read(_COPY_BYTES):
            spool.write(data)
        spool.seek(0)
        return spool


class Interleaver:
    """A file that holds all I values and then all Q values, read as if they came in turn."""

    def __init__(self, source: ByteStream, plane_bytes: int, value_bytes: int) -> None:
        self._source = source
        self._start = source.position
        self._plane_bytes = plane_bytes
        self._value_bytes = value_bytes
        self._position = 0

    def seek(self, position: int) -> None:
        self._position = position

    def readinto(self, view: memoryview) -> int:
        width = self._value_bytes
        first, inside = divmod(self._position, 2 * width)
        wanted = min(-(-(inside + len(view)) // (2 * width)) * width, self._plane_bytes - first * width)
        planes = []
        for offset in (0, self._plane_bytes):
            self._source.seek(self._start + offset + first * width)
            planes.append(self._source.read(wanted))
        count = min(map(len, planes)) // width
        pairs = bytearray(2 * width * count)
        for byte in range(2 * width):
            pairs[byte :: 2 * width] = planes[byte // width][byte % width : count * width : width]
        data = pairs[inside : inside + len(view)]
        view[: len(data)] = data
        self._position += len(data)
        return len(data)
