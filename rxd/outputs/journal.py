"""The journal: every packet message, as JSON Lines."""

import json
import os
import threading
from pathlib import Path

import structlog

from rxd.config.outputs import JournalConfig
from rxd.outputs.base import Report
from rxd.outputs.files import FileOutput, append_whole
from rxd.outputs.messages import encode

log = structlog.get_logger()

TAIL_BYTES = 1 << 20  # far more than a line, since a power cut can leave a run of zeros


class Journal(FileOutput):
    name = "journal"

    def __init__(self, config: JournalConfig, patience: threading.Event | None) -> None:
        self._config = config
        super().__init__(config.path, patience)

    def on_burst(self, report: Report) -> None:
        if report.packet:
            self._put(encode(report.packet) + b"\n")

    def _prepare(self, descriptor: int, size: int) -> None:
        """Remove half a message left by a crash. Any other unfinished line is kept, and ended."""
        if size == 0:
            return
        _, newline, tail = os.pread(descriptor, TAIL_BYTES, max(0, size - TAIL_BYTES)).rpartition(b"\n")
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


def _is_torn(line: bytes) -> bool:
    if not line.startswith((b"{", b"\0")):
        return False
    try:
        json.loads(line.decode())
    except (ValueError, RecursionError):
        return True
    return False
