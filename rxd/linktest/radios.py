"""A link through real radios, received by the daemon's own supervisor and pipeline."""

import queue
import threading
import time
from collections.abc import Callable, Sequence

from rxd.channel import Channel
from rxd.config import check_channels
from rxd.linktest.link import QUIET_SYMBOLS, Exchange
from rxd.records import Burst
from rxd.sending.sender import Sender
from rxd.sending.stopping import Stop
from rxd.service.pipeline import Buffering, Pipeline
from rxd.service.supervisor import Input, SourceState, Stream, Supervisor
from rxd.sources.base import SourceError, StreamInfo
from rxd.sources.limits import Span
from rxd.units import format_hz, format_rate


class RadioLink:
    """A sender, and a radio that one thread reads while another decodes. `start` it, and then `close` it."""

    _BACKLOG_S = 4.0
    _STALL_TIMEOUT_S = 5.0
    _RADIO_DELAY_S = 0.3  # more than a block of any radio lasts at the usual rates
    _POLL_S = 0.01
    _JOIN_S = 4.0  # longer than a read of a Pluto that has gone

    def __init__(self, sender: Sender, input_: Input, channel: Channel, stop: Stop) -> None:
        self._sender = sender
        self._channel = channel
        self._stop = stop
        self._bursts: queue.SimpleQueue[Burst] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._threads: list[threading.Thread] = []
        self._supervisor = Supervisor(
            input_,
            make_pipeline=self._make_pipeline,
            on_stream=lambda stream: self._spawn(lambda: stream.pipeline.run(self._keep)),
            on_change=self._note_error,
            stall_timeout_s=self._STALL_TIMEOUT_S,
            max_backlog_s=self._BACKLOG_S,
        )

    @property
    def gains_db(self) -> Span:
        return self._sender.offer.gains_db

    def start(self) -> None:
        """Returns once the receiver has heard some silence."""
        self._spawn(self._supervisor.run)
        while self._supervisor.state is not SourceState.STREAMING:
            self._pause()
        self._collect(None)

    def close(self) -> None:
        self._supervisor.stop()
        if stream := self._supervisor.stream:
            stream.pipeline.stop(0)
        for thread in self._threads:
            thread.join(self._JOIN_S)

    def exchange(self, gain_db: float, payloads: Sequence[bytes]) -> Exchange:
        supervisor, damaged = self._supervisor, []
        clipped, dropped = supervisor.samples_clipped, supervisor.samples_dropped
        airtime_s = self._sender.airtime_s
        self._sender.set_gain(gain_db)
        for payload in payloads:
            self._raise_failure()
            if self._sender.send(payload):
                damaged.append(payload)
        bursts = self._collect(payloads)
        # Of the frames' own samples, so that the share does not depend on the duty cycle.
        frame_samples = (self._sender.airtime_s - airtime_s) * self._stream.info.sample_rate_hz
        clipped_share = min(1.0, (supervisor.samples_clipped - clipped) / frame_samples)
        return Exchange(bursts, clipped_share, supervisor.samples_dropped - dropped, damaged)

    def facts(self) -> dict[str, str]:
        supervisor, stream, tuning = self._supervisor, self._stream, self._sender.tuning
        noise_dbfs = stream.pipeline.noise_dbfs[0]
        return {
            "transmitter": f"{self._sender.offer.description}, {format_rate(tuning.sample_rate_hz)} "
            f"around {format_hz(tuning.center_hz)}",
            "receiver": f"{stream.info.description}, {format_rate(stream.info.sample_rate_hz)} "
            f"around {format_hz(stream.info.center_hz)}",
            "noise floor": "unknown" if noise_dbfs is None else f"{noise_dbfs:.1f} dBFS",
            "samples": f"{supervisor.samples_received} received, {supervisor.samples_dropped} dropped, "
            f"{supervisor.samples_clipped} clipped, {supervisor.overflows} overflows",
        }

    @property
    def _stream(self) -> Stream:
        if self._supervisor.stream is None:
            raise SourceError("the receiver has not started")
        return self._supervisor.stream

    def _collect(self, awaited: Sequence[bytes] | None) -> list[Burst]:
        """The bursts so far, once all the awaited payloads are in or have had the time to come."""
        stream, channel = self._stream, self._channel
        wait_s = self._RADIO_DELAY_S + QUIET_SYMBOLS * 2 ** channel.sfs[0] / channel.bandwidth_hz
        until_sample = stream.pipeline.ring.head + wait_s * stream.info.sample_rate_hz
        bursts: list[Burst] = []
        while True:
            time_is_up = stream.pipeline.ring.tail >= until_sample
            while not self._bursts.empty():
                bursts.append(self._bursts.get())
            heard = {burst.packet.payload for burst in bursts if burst.packet}
            if time_is_up or (awaited and heard.issuperset(awaited)):
                return bursts
            self._pause()

    def _pause(self) -> None:
        self._stop.sleep_until(time.monotonic() + self._POLL_S)
        self._raise_failure()

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    # On the two threads

    def _spawn(self, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error

        self._threads.append(threading.Thread(target=guarded, daemon=True))
        self._threads[-1].start()

    def _make_pipeline(self, info: StreamInfo, _start_sample: int) -> Pipeline:
        check_channels([self._channel], info.sample_rate_hz, info.center_hz)
        buffering = Buffering(self._BACKLOG_S, waits=False)
        return Pipeline([self._channel], info.sample_rate_hz, info.center_hz, buffering=buffering)

    def _keep(self, bursts: list[Burst]) -> None:
        for burst in bursts:
            self._bursts.put(burst)

    def _note_error(self) -> None:
        """The daemon would reopen the radio. A test that went on would blame the link for the gap."""
        if self._supervisor.error:
            self._failure = self._failure or SourceError(self._supervisor.error)
            self._supervisor.stop()
