"""Saves bursts as SigMF recordings, which `rxd replay` reads with no flags."""

import queue
import re
import tempfile
import threading
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import structlog

from rxd.arrays import Samples
from rxd.channel import Channel
from rxd.config.service import CaptureConfig
from rxd.errors import InputError
from rxd.logs import Throttle
from rxd.outputs.base import COMPLAINT_INTERVAL_S
from rxd.recordings import RecordingWriter, sigmf
from rxd.records import Burst, Outcome
from rxd.service.supervisor import Stream

log = structlog.get_logger()

MARGIN_SYMBOLS = 4
_SAMPLE_BYTES = 8
_METADATA_BYTES = 4096  # allowed for before the real size is known
_QUEUE_BURSTS = 64
_QUEUE_BYTES = 256_000_000  # one burst may be larger
_SUFFIXES = (sigmf.META, sigmf.DATA)
# Only files named as rxd names them are counted, and only those are ever deleted.
_OWN_NAME = re.compile(r"(burst-\d{8}T\d{6}\.\d{6}Z-\d+-[a-z-]+-sf\d+-[a-z_]+)\.sigmf-(?:meta|data)")


@dataclass(frozen=True, slots=True)
class _Job:
    burst: Burst
    channel: Channel
    samples: Samples
    start_sample: int
    start_time: datetime | None
    sample_rate_hz: float
    center_hz: float


class Capture:
    """`offer` copies a burst out of the ring. A thread writes it, so a slow disk costs only captures."""

    def __init__(self, config: CaptureConfig) -> None:
        self._config = config
        try:
            config.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=config.path).close()
            self._kept = deque(sorted(self._existing().items()))  # names sort by age
        except OSError as error:
            raise InputError(f"capture.path: cannot write in {config.path}: {error.strerror}") from None
        self._kept_bytes = sum(size for _, size in self._kept)
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._queued_bytes = 0
        self._complaints = Throttle(COMPLAINT_INTERVAL_S)
        self.saved = 0
        self.dropped = 0
        self.problem: str | None = None  # why the last capture could not be written
        self._writer = threading.Thread(target=self._write_all, name="rxd-capture", daemon=True)
        self._writer.start()

    def _existing(self) -> Counter[str]:
        sizes: Counter[str] = Counter()
        for path in self._config.path.iterdir():
            if match := _OWN_NAME.fullmatch(path.name):
                sizes[match[1]] += path.lstat().st_size
        return sizes

    def offer(self, burst: Burst, stream: Stream) -> None:
        """Call from the thread that reads the ring, as soon as the burst is reported."""
        if self._config.bursts == "failed" and burst.outcome is Outcome.DECODED:
            return None
        pipeline = stream.pipeline
        margin = round(MARGIN_SYMBOLS * 2**burst.sf * pipeline.sample_rate_hz / burst.bandwidth_hz)
        start = max(burst.start_sample - margin, 0)
        stop = max(min(burst.stop_sample + margin, pipeline.ring.head), start)
        size = (stop - start) * _SAMPLE_BYTES
        if size + _METADATA_BYTES > self._config.max_bytes:
            return self._drop("the burst is larger than capture.max_bytes")
        if self._jobs.qsize() >= _QUEUE_BURSTS or (
            self._queued_bytes and self._queued_bytes + size > _QUEUE_BYTES
        ):
            return self._drop("the disk cannot keep up")
        samples = pipeline.ring.copy(start, stop)
        if samples is None:
            return self._drop("the burst is longer than capture.max_burst_s")
        # Narrowed, so that a replay gives this burst and not those that overlapped it.
        channel = replace(
            pipeline.channels[burst.channel_index], waveforms=(burst.waveform,), sfs=(burst.sf,)
        )
        with self._lock:
            self._queued_bytes += size
        time = stream.time_of(start)
        return self._jobs.put(
            _Job(burst, channel, samples, start, time, pipeline.sample_rate_hz, pipeline.center_hz)
        )

    def close(self, timeout_s: float = 0.5) -> None:
        self._jobs.put(None)
        self._writer.join(timeout_s)
        if self.dropped:
            log.warning("bursts were not captured in this run", dropped=self.dropped, saved=self.saved)

    def _drop(self, reason: str) -> None:
        with self._lock:
            self.dropped += 1
        if self._complaints.ready():
            log.warning("a burst was not captured", reason=reason, dropped=self.dropped)

    def _write_all(self) -> None:
        while job := self._jobs.get():
            burst = job.burst
            stem = (
                f"burst-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{burst.burst_id}"
                f"-{burst.waveform}-sf{burst.sf}-{burst.outcome}"
            )
            try:
                self._make_room(job.samples.nbytes + _METADATA_BYTES)
                self._write(job, stem)
            except (OSError, InputError) as error:
                with suppress(OSError):
                    self._delete(stem)
                self.problem = f"bursts are not being saved ({getattr(error, 'strerror', None) or error})"
                self._drop(str(error))
            else:
                if self.problem:
                    self.problem = None
                    log.info("captures resumed", dropped=self.dropped)
            with self._lock:
                self._queued_bytes -= job.samples.nbytes
            del job  # or its samples would stay in memory until the next burst

    def _write(self, job: _Job, stem: str) -> None:
        burst = job.burst
        writer = RecordingWriter(
            self._config.path / f"{stem}{sigmf.META}",
            job.sample_rate_hz,
            job.center_hz,
            format="cf32_le",
            start_time=job.start_time,
            channels=(job.channel,),
            description=f"Burst {burst.burst_id}, from sample {job.start_sample} of the stream",
        )
        try:
            writer.write(job.samples)
            first = min(max(burst.start_sample - job.start_sample, 0), len(job.samples))
            last = min(max(burst.stop_sample - job.start_sample, first), len(job.samples))
            writer.annotate(first, last - first, f"{burst.waveform} SF{burst.sf} {burst.outcome}")
        finally:
            writer.close()
        size = sum(path.stat().st_size for path in self._paths(stem))
        self._kept.append((stem, size))
        self._kept_bytes += size
        self._make_room(0)
        self.saved += 1

    def _make_room(self, size: int) -> None:
        while self._kept and self._kept_bytes + size > self._config.max_bytes:
            stem, freed = self._kept[0]
            self._delete(stem)
            self._kept.popleft()
            self._kept_bytes -= freed

    def _paths(self, stem: str) -> list[Path]:
        return [self._config.path / f"{stem}{suffix}" for suffix in _SUFFIXES]

    def _delete(self, stem: str) -> None:
        for path in self._paths(stem):
            path.unlink(missing_ok=True)
