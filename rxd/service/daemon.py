"""The long-running service. The event loop owns the outputs, the status and the watchdog; one thread reads
the source, and another runs the receiver."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import structlog

from rxd.config import Config, check_channels
from rxd.outputs import Outputs, Stamp
from rxd.records import Burst
from rxd.service.load import estimate_load
from rxd.service.monitor import STATUS_INTERVAL_S, Monitor
from rxd.service.notify import notify, watchdog_s
from rxd.service.pipeline import Buffering, Pipeline, available_cores, load_receiver
from rxd.service.supervisor import Input, SourceState, Stream, Supervisor
from rxd.sources.base import StreamInfo

if TYPE_CHECKING:
    from rxd.service.capture import Capture

log = structlog.get_logger()

STUCK_S = 15.0  # a thread that shows no life for this long has hung
_TICK_S = 0.1
_LONGEST_COMPILE_S = 1800.0
# Shutdown, in seconds from the signal. Closing the outputs follows, and all must be over within five.
_LAST_READ_S = 0.3
_DRAIN_S = 1.5
_READER_DONE_S = 2.0
_DECODER_DONE_S = 3.0


class Daemon:
    def __init__(self, config: Config, input_: Input, outputs: Outputs) -> None:
        self._config = config
        self._input = input_
        self._outputs = outputs
        self._channels = config.channels()
        self._streams: queue.SimpleQueue[Stream | None] = queue.SimpleQueue()
        self._supervisor = Supervisor(
            input_,
            make_pipeline=self._make_pipeline,
            on_stream=self._streams.put,
            on_change=lambda: self._on_loop(self._report_change),
            stall_timeout_s=config.processing.stall_timeout_s,
            max_backlog_s=config.processing.max_backlog_s,
        )
        self._monitor = Monitor(self._supervisor, self._channels, input_.remarks)
        self._capture: Capture | None = None
        self._reader = self._thread("reader", self._supervisor.run)
        self._decoder = self._thread("decoder", self._decode)
        self._decoder_heartbeat_s = time.monotonic()
        self._next_burst_id = 0
        self._reported: tuple[SourceState, str | None] | None = None
        self._failure: BaseException | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._stopping = False
        self.page_url: str | None = None

    def stop(self) -> None:
        """Safe from any thread, and from a signal handler."""
        self._stopping = True

    async def run(self) -> None:
        """Serve until `stop`. An error in either thread is raised here, after a clean shutdown."""
        self._loop = asyncio.get_running_loop()
        async with AsyncExitStack() as resources:
            if self._config.capture:
                from rxd.service.capture import Capture

                self._capture = Capture(self._config.capture)
                resources.callback(self._capture.close)
            if self._config.metrics:
                from rxd.service.metrics import serve_metrics

                await resources.enter_async_context(
                    serve_metrics(self._config.metrics.listen, self.status, self.problem)
                )
            if self._config.web:
                from rxd.web.server import serve_page

                page = await resources.enter_async_context(
                    serve_page(self._config.web, self._channels, self._pipeline)
                )
                self._outputs.add(page.output)
                self.page_url = page.url
            self._decoder.start()
            # The first start compiles the receiver, which may take longer than systemd would wait.
            notify(EXTEND_TIMEOUT_USEC=round(_LONGEST_COMPILE_S * 1e6))
            try:
                await self._keep_time()
            finally:
                await self._shut_down()
        if self._failure:
            raise self._failure

    # On the event loop

    async def _keep_time(self) -> None:
        watchdog = watchdog_s()
        status_due_s = feed_due_s = time.monotonic()
        while not self._stopping:
            now = time.monotonic()
            if now >= status_due_s:
                # The beat does not drift, and after a long pause it does not catch up in a rush.
                status_due_s = max(status_due_s + STATUS_INTERVAL_S, now + STATUS_INTERVAL_S / 2)
                self._monitor.review()
                self._report()
            self._report_change()
            # A hung thread goes unreported to systemd, which then restarts rxd.
            if watchdog and now >= feed_due_s and not self._stuck_thread(min(watchdog / 2, STUCK_S)):
                feed_due_s = now + watchdog / 4
                notify(WATCHDOG=1)
            await asyncio.sleep(min(_TICK_S, status_due_s - now))

    async def _shut_down(self) -> None:
        began = time.monotonic()
        self._stopping = True
        notify(STOPPING=1)
        self._supervisor.stop()
        await _joined(self._reader, began + _LAST_READ_S)
        self._streams.put(None)
        if stream := self._supervisor.stream:
            stream.pipeline.stop(_DRAIN_S)
            await _joined(self._decoder, began + _DECODER_DONE_S)
            await _joined(self._reader, began + _READER_DONE_S)
        self._monitor.final_state = SourceState.STOPPED
        self._report()
        log.info("stopped", bursts={outcome.value: n for outcome, n in self._monitor.outcomes.items()})

    def status(self) -> dict[str, Any]:
        fields = self._monitor.fields(self._failed_outputs())
        if self._capture:
            fields["captures"] = {"saved": self._capture.saved, "dropped": self._capture.dropped}
        return fields | {"outputs": self._outputs.counters()}

    def problem(self) -> str | None:
        """Why the daemon is not healthy, or None. Only a stuck thread also starves the watchdog."""
        if stuck := self._stuck_thread(STUCK_S):
            return f"the {stuck} is stuck"
        state, error = self._monitor.state, self._supervisor.error
        if state in (SourceState.STREAMING, SourceState.ENDED):
            return "; ".join(self._failed_outputs()) or None
        return f"{state}: {error}" if error else state.value

    def _failed_outputs(self) -> list[str]:
        problems = self._outputs.problems()
        if self._capture and self._capture.problem:
            problems["capture"] = self._capture.problem
        return [f"output {name}: {problem}" for name, problem in problems.items()]

    def _pipeline(self) -> Pipeline | None:
        stream = self._supervisor.stream
        return stream.pipeline if stream else None

    def _stuck_thread(self, limit_s: float) -> str | None:
        now, stream = time.monotonic(), self._supervisor.stream
        starting = self._supervisor.state is SourceState.STARTING
        if self._decoder.is_alive() and now - self._decoder_heartbeat_s > (
            _LONGEST_COMPILE_S if starting else limit_s
        ):
            return "receiver"
        # A file that waits for the receiver to make room is not stuck.
        held_up = self._input.waits and stream and stream.pipeline.ring.backlog
        if self._reader.is_alive() and not held_up and now - self._supervisor.heartbeat_s > limit_s:
            return "source"
        return None

    def _report(self) -> None:
        self._outputs.status(self.status())
        current = state, error = self._monitor.state, self._supervisor.error
        if current != self._reported:
            self._reported = current
            notify(STATUS=f"{state}: {error}" if error else state)
            if state is SourceState.STALLED:
                log.warning("the source has gone silent")

    def _report_change(self) -> None:
        if (self._monitor.state, self._supervisor.error) != self._reported:
            self._report()

    def _publish(self, bursts: list[tuple[Burst, Stamp]], done: threading.Event) -> None:
        try:
            for burst, stamp in bursts:
                self._monitor.count(burst)
                log.debug(
                    "burst", id=burst.burst_id, waveform=burst.waveform, sf=burst.sf, outcome=burst.outcome
                )
                try:
                    self._outputs.burst(burst, stamp)
                except Exception:
                    log.exception("a burst could not be published", burst_id=burst.burst_id)
        finally:
            done.set()

    def _ended(self) -> None:
        if not self._stopping:
            log.info("the source has ended; running on until stopped")
            self._monitor.final_state = SourceState.ENDED
            self._report()

    # On the two threads

    def _thread(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self._failure = self._failure or error
                self.stop()
            finally:
                self._streams.put(None)

        return threading.Thread(target=guarded, name=f"rxd-{name}", daemon=True)

    def _on_loop(self, call: Callable[[], None]) -> None:
        assert self._loop is not None
        with suppress(RuntimeError):  # closed: this thread has outlived the shutdown
            self._loop.call_soon_threadsafe(call)

    def _make_pipeline(self, info: StreamInfo, start_sample: int) -> Pipeline:
        check_channels(self._channels, info.sample_rate_hz, info.center_hz)
        processing, capture = self._config.processing, self._config.capture
        load = estimate_load(self._channels, info.sample_rate_hz)
        if warning := load.warning(processing.workers, available_cores()):
            log.warning(warning, load=str(load))
        return Pipeline(
            self._channels,
            info.sample_rate_hz,
            info.center_hz,
            workers=processing.workers,
            buffering=Buffering(
                processing.max_backlog_s, self._input.waits, capture.max_burst_s if capture else 0
            ),
            start_sample=start_sample,
        )

    def _decode(self) -> None:
        load_receiver(log.info, self._channels)
        if self._stopping:
            return
        notify(READY=1)  # the receiver works. An absent radio is waited for, and is no failure to start
        self._decoder_heartbeat_s = self._supervisor.heartbeat_s = time.monotonic()
        self._reader.start()
        while stream := self._next_stream():
            stream.pipeline.run(partial(self._hand_over, stream, self._next_burst_id))
        self._on_loop(self._ended)

    def _next_stream(self) -> Stream | None:
        while True:
            self._decoder_heartbeat_s = time.monotonic()
            with suppress(queue.Empty):
                return self._streams.get(timeout=_TICK_S)

    def _hand_over(self, stream: Stream, first_id: int, bursts: list[Burst]) -> None:
        self._decoder_heartbeat_s = time.monotonic()
        if not bursts:
            return
        if first_id:  # each stream's receiver counts from 0
            bursts = [replace(burst, burst_id=first_id + burst.burst_id) for burst in bursts]
        self._next_burst_id = max(self._next_burst_id, *(burst.burst_id + 1 for burst in bursts))
        rate_hz = stream.info.sample_rate_hz
        stamped = [(burst, Stamp(rate_hz, stream.time_of(burst.data_start_sample))) for burst in bursts]
        done = threading.Event()
        self._on_loop(partial(self._publish, stamped, done))
        if self._capture:
            for burst in bursts:
                self._capture.offer(burst, stream)
        done.wait()  # so that at most one batch is ever queued for the loop


async def _joined(thread: threading.Thread, deadline_s: float) -> None:
    """Wait for `thread` while the loop goes on serving it."""
    while thread.is_alive() and time.monotonic() < deadline_s:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
