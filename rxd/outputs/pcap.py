"""LoRa packets as LoRaTap version 0 in a pcap stream, for Wireshark."""

import contextlib
import errno
import math
import os
import select
import struct
import threading
from datetime import UTC, datetime, timedelta

from rxd.config.outputs import PcapConfig
from rxd.errors import InputError
from rxd.outputs.base import IDLE_S, POLL_S, Output, QueuedOutput, Report
from rxd.outputs.files import QUEUE_RECORDS, FileOutput, append_whole
from rxd.outputs.levels import clamp, packet_levels

LINKTYPE_LORATAP = 270
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, LINKTYPE_LORATAP)
RECORD_HEADER = struct.Struct("<IIII")  # seconds, microseconds, bytes stored, bytes on the air
LORATAP = struct.Struct(">BBHIBBBBBbB")
RSSI_FLOOR_DBM = -139
BANDWIDTH_STEP_HZ = 125_000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
STDOUT = 1


def pcap_record(report: Report, rssi_offset_db: float) -> bytes | None:
    """None for anything but a LoRa packet, which is all that LoRaTap can describe."""
    burst, clock = report.burst, report.clock
    if burst.waveform != "lora" or burst.packet is None:
        return None
    levels = packet_levels(burst, rssi_offset_db)
    steps = burst.bandwidth_hz / BANDWIDTH_STEP_HZ
    header = LORATAP.pack(
        0,  # version
        0,  # padding
        LORATAP.size,
        clamp(burst.frequency_hz, 0, 2**32 - 1),
        clamp(steps, 0, 255) if math.isclose(steps, round(steps)) else 0,
        burst.sf,
        # Whole dB at any SNR, as Wireshark reads it. LoRaTap's own text has quarter dB below 0 dB SNR.
        clamp(levels.signal_dbm - RSSI_FLOOR_DBM, 0, 255),
        clamp(levels.channel_dbm - RSSI_FLOOR_DBM, 0, 255),
        clamp(levels.signal_dbm - levels.snr_db - RSSI_FLOOR_DBM, 0, 255),
        clamp(4 * levels.snr_db, -128, 127),
        (burst.sync_word or 0) & 0xFF,
    )
    if clock.time is None:
        time_us = 1e6 * burst.data_start_sample / clock.sample_rate_hz
    else:
        time_us = (clock.time.astimezone(UTC) - EPOCH) // timedelta(microseconds=1)
    length = len(header) + len(burst.packet.payload)
    seconds, microseconds = divmod(clamp(time_us, 0, 2**32 * 10**6 - 1), 10**6)
    return RECORD_HEADER.pack(seconds, microseconds, length, length) + header + burst.packet.payload


def open_pcap(config: PcapConfig, abort: threading.Event | None) -> Output:
    if config.to_stdout and os.isatty(STDOUT):
        raise InputError("a pcap stream is binary: pipe it into `wireshark -k -i -`, or name a file")
    with contextlib.suppress(OSError):  # PcapFile names the cause
        if config.to_stdout or config.path.is_fifo():
            return PcapPipe(config, abort)
    return PcapFile(config, abort)


class PcapFile(FileOutput):
    """A daemon adds to its earlier capture. A replay, whose outputs are lossless, starts it afresh."""

    name = "pcap"

    def __init__(self, config: PcapConfig, abort: threading.Event | None) -> None:
        self._config = config
        self._afresh = abort is not None
        super().__init__(config.path, abort)

    def on_burst(self, report: Report) -> None:
        if record := pcap_record(report, self._config.rssi_offset_db):
            self._put(record)

    def _prepare(self, descriptor: int, size: int) -> None:
        if size and not FILE_HEADER.startswith(os.pread(descriptor, len(FILE_HEADER), 0)):
            raise OSError(errno.EEXIST, "it exists and is not a LoRaTap capture; remove it or name another")
        keep = 0 if self._afresh or size < len(FILE_HEADER) else _whole_records_bytes(descriptor, size)
        self._afresh = False
        if keep < size:
            os.ftruncate(descriptor, keep)
        if keep == 0:
            append_whole(descriptor, FILE_HEADER)


def _whole_records_bytes(descriptor: int, size: int) -> int:
    """Where the last whole record ends. A torn one would garble every record after it."""
    with os.fdopen(descriptor, "rb", closefd=False) as file:
        end = file.seek(len(FILE_HEADER))
        while end + RECORD_HEADER.size <= size:
            _, _, length, _ = RECORD_HEADER.unpack(file.read(RECORD_HEADER.size))
            if length == 0 or end + RECORD_HEADER.size + length > size:
                break
            end = file.seek(length, os.SEEK_CUR)
    return end


class PcapPipe(QueuedOutput[bytes]):
    """Standard output or a FIFO. Each new reader of a FIFO gets a header, then the packets that waited."""

    name = "pcap"

    def __init__(self, config: PcapConfig, abort: threading.Event | None) -> None:
        if not config.to_stdout and not os.access(config.path, os.W_OK):
            raise InputError(f"cannot write the pcap FIFO {config.path}: Permission denied")
        super().__init__(QUEUE_RECORDS, abort)
        self._config = config
        self._thread.start()

    def on_burst(self, report: Report) -> None:
        if record := pcap_record(report, self._config.rssi_offset_db):
            self._put(record)

    def _serve(self) -> None:
        if self._config.to_stdout:
            self._stream(STDOUT)
            while not self._done():  # a second reader cannot come
                self._drop(len(self._take(QUEUE_RECORDS)), "the pipe's reader has gone")
                self._sleep(IDLE_S)
            return
        # A replay waits for its first reader even with no packet to give, so that the reader ends too.
        first = self._abort is not None
        while not (self._overdue() if first else self._done()):
            try:
                descriptor = os.open(self._config.path, os.O_WRONLY | os.O_NONBLOCK)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    self._fail("failed", "cannot open the pcap FIFO", error=error.strerror)
                elif first or self._abort is None:
                    self._recover("waiting", "waiting for a reader of the FIFO", path=str(self._config.path))
                self._sleep(POLL_S)
                continue
            first = False
            try:
                self._stream(descriptor)
            finally:
                os.close(descriptor)

    def _stream(self, descriptor: int) -> None:
        """Serve one reader until it leaves or we stop."""
        self.state, self.problem = "ok", None
        records: list[bytes] = []
        try:
            self._write(descriptor, FILE_HEADER)
            while not self._done():
                if records := self._take(1):
                    self._write(descriptor, records[0])
                    records = []
                    self.sent += 1
                elif self._sleep(IDLE_S, {descriptor: 0}):  # only an error is reported
                    raise BrokenPipeError(errno.EPIPE, "the reader has gone")
        except OSError as error:
            self._put_back(records)
            self._fail("disconnected", "the pcap stream stopped", error=error.strerror)

    def _write(self, descriptor: int, record: bytes) -> None:
        """A record is shorter than PIPE_BUF, so a pipe that has room takes all of it at once."""
        while not self._sleep(POLL_S, {descriptor: select.POLLOUT}):
            if self._overdue():
                raise TimeoutError(errno.ETIMEDOUT, "the reader has stopped reading")
        append_whole(descriptor, record)
