"""The journal: every packet message, as JSON Lines."""

import codecs
import errno
import json
import os
import re
import threading
from pathlib import Path

import structlog

from rxd.config.outputs import JournalConfig
from rxd.outputs.base import Report
from rxd.outputs.files import FileOutput, append_whole
from rxd.outputs.messages import encode

log = structlog.get_logger()

TAIL_BYTES = 1 << 20  # far more than a line, since a power cut can leave a run of zeros
_LINE_START = b'{"schema":'
# A packet message, even if a tool such as jq has respaced it or sorted its keys.
_MESSAGE = re.compile(rb'^\{.{0,65536}"topic": ?"packet"', re.MULTILINE)
_MAX_UNSYNCED_BYTES = 1 << 16  # what a power cut may leave of a new journal, all of it zeros


class Journal(FileOutput):
    name = "journal"

    def __init__(self, config: JournalConfig, abort: threading.Event | None) -> None:
        self._config = config
        super().__init__(config.path, abort)

    def on_burst(self, report: Report) -> None:
        if report.packet:
            self._put(encode(report.packet) + b"\n")

    def _prepare(self, descriptor: int, size: int) -> None:
        """Remove half a message left by a crash. Any other unfinished line is kept, and ended."""
        if size == 0:
            return
        end = os.pread(descriptor, TAIL_BYTES, max(0, size - TAIL_BYTES))
        if not _is_journal(os.pread(descriptor, TAIL_BYTES, 0), end):
            raise OSError(errno.EEXIST, "it exists and is not a journal; remove it or name another")
        _, newline, tail = end.rpartition(b"\n")
        if (newline or len(tail) == size) and _is_torn(tail):
            os.ftruncate(descriptor, size - len(tail))
            log.warning("removed a torn last line from the journal", path=str(self._path), bytes=len(tail))
        elif tail:
            append_whole(descriptor, b"\n")

    def _make_room(self, size: int, record_bytes: int) -> bool:
        if size + record_bytes <= self._config.max_bytes:
            return False
        current = self._path.resolve()  # rotate a link's target, so that the journal stays on its disk
        names = [current, *(Path(f"{current}.{age}") for age in range(1, self._config.keep_files + 1))]
        # Stop at the first free name: a rotation that was cut short must not cost another old file.
        free = next((age for age, name in enumerate(names) if not name.exists()), len(names) - 1)
        for age in range(free, 0, -1):
            names[age - 1].replace(names[age])
        return True


def _is_journal(start: bytes, end: bytes) -> bool:
    """Whether a file with these first and last bytes holds a message, or only what a crash left of one."""
    written = start.removeprefix(codecs.BOM_UTF8).rstrip(b"\0").strip()
    if len(start) <= _MAX_UNSYNCED_BYTES and _LINE_START.startswith(written[: len(_LINE_START)]):
        return True
    return bool(_MESSAGE.search(written) or _MESSAGE.search(end))


def _is_torn(line: bytes) -> bool:
    if not line.startswith((b"{", b"\0")):
        return False
    try:
        json.loads(line.decode())
    except (ValueError, RecursionError):
        return True
    return False
