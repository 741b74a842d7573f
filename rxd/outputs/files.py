"""What the journal and the pcap file share: whole records, appended by a thread, on a disk that may fail."""

import contextlib
import errno
import fcntl
import os
import stat
import threading
import time
from pathlib import Path

from rxd.errors import InputError
from rxd.outputs.base import IDLE_S, QueuedOutput

QUEUE_RECORDS = 10_000
SYNC_INTERVAL_S = 1.0  # the most that a power cut loses
PASSING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # no reason to refuse to start


class FileOutput(QueuedOutput[bytes]):
    """A record that cannot be written is dropped and counted, and the next one tries again."""

    def __init__(self, path: Path, abort: threading.Event | None) -> None:
        self._path = path
        self._descriptor: int | None = None
        failure = None
        try:
            self._open()
        except OSError as error:
            if error.errno not in PASSING_ERRORS:
                raise InputError(f"cannot write the {self.name} file {path}: {error.strerror}") from None
            failure = error
        super().__init__(QUEUE_RECORDS, abort)
        self.state = "ok"
        if failure:
            self._stop(failure)
        self._thread.start()

    def _prepare(self, descriptor: int, size: int) -> None:
        """Make a newly opened file ready for more records."""
        raise NotImplementedError

    def _make_room(self, size: int, record_bytes: int) -> bool:
        """Called before each record. Returns True if it moved the file away."""
        return False

    def _open(self) -> int:
        self._shut()
        with contextlib.suppress(FileExistsError):  # the open names the cause better
            self._path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o644)
        try:
            info = os.fstat(descriptor)
            if stat.S_ISREG(info.st_mode):
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise OSError(errno.EBUSY, "another rxd is writing to it") from None
                except OSError:
                    pass  # a file system without locks
            self._prepare(descriptor, info.st_size)
        except BaseException:
            os.close(descriptor)
            raise
        self._descriptor = descriptor
        return descriptor

    def _shut(self) -> None:
        if self._descriptor is not None:
            self._sync()
            descriptor, self._descriptor = self._descriptor, None
            with contextlib.suppress(OSError):
                os.close(descriptor)

    def _sync(self) -> None:
        try:
            if self._descriptor is not None:
                os.fsync(self._descriptor)
        except OSError as error:
            if error.errno in PASSING_ERRORS:  # not a pipe's or a terminal's EINVAL
                self._stop(error)

    def _stop(self, error: OSError) -> None:
        event = f"{self.name} stopped: packets are not being saved"
        self._fail("failed", event, path=str(self._path), error=error.strerror)

    def _serve(self) -> None:
        sync_at = None
        while not self._done():
            for record in self._take(1):
                try:
                    self._write(record)
                except OSError as error:
                    self._stop(error)
                    self._drop(1, "the file cannot be written")
                else:
                    self.sent += 1
                    self._recover("ok", f"{self.name} resumed")
                    sync_at = sync_at or time.monotonic() + SYNC_INTERVAL_S
            if sync_at and time.monotonic() >= sync_at:
                self._sync()
                sync_at = None
            if not self._queue and not self._done():
                self._sleep(sync_at - time.monotonic() if sync_at else IDLE_S)
        self._shut()

    def _write(self, record: bytes) -> None:
        descriptor = self._descriptor
        if descriptor is None or self._replaced(descriptor):
            descriptor = self._open()
        size = os.fstat(descriptor).st_size
        if size == 0:  # perhaps emptied from outside, to free the disk
            self._prepare(descriptor, 0)
        elif self._make_room(size, len(record)):
            descriptor = self._open()
        append_whole(descriptor, record)

    def _replaced(self, descriptor: int) -> bool:
        """Whether someone has deleted or renamed the file."""
        try:
            return not os.path.samestat(self._path.stat(), os.fstat(descriptor))
        except FileNotFoundError:
            return True


def append_whole(descriptor: int, record: bytes) -> None:
    """Append all of `record`, or none of it."""
    written = 0
    try:
        while written < len(record):
            written += os.write(descriptor, record[written:])
    except OSError:
        if written:
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, os.fstat(descriptor).st_size - written)
        raise
