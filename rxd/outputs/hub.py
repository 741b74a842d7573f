"""Numbers each message, and hands it to every output."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Mapping
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import structlog

from rxd.logs import Throttle
from rxd.outputs.base import COMPLAINT_INTERVAL_S, Output, Report
from rxd.outputs.journal import Journal
from rxd.outputs.keys import server_keys
from rxd.outputs.messages import Message, Stamp, burst_messages, status_message
from rxd.outputs.pcap import open_pcap
from rxd.outputs.semtech import SemtechForwarder
from rxd.outputs.zeromq import Publisher
from rxd.records import Burst

if TYPE_CHECKING:
    from rxd.config import Config
    from rxd.payloads import PayloadReader

log = structlog.get_logger()

FLUSH_S = 1.0  # how long outputs may go on delivering, all at once, after rxd is told to stop


class _LossLog:
    """Logs the total once an output that was only too slow has stopped dropping messages.

    An output logs its first drop alone. One that had failed logs the total itself, when it recovers.
    """

    def __init__(self) -> None:
        self._previous: Counter[str] = Counter()
        self._accounted: Counter[str] = Counter()
        self._throttles: defaultdict[str, Throttle] = defaultdict(lambda: Throttle(COMPLAINT_INTERVAL_S))

    def review(self, counters: Mapping[str, Mapping[str, Any]], failed: Container[str]) -> None:
        for name, counts in counters.items():
            dropped = counts["dropped"]
            steady = dropped == self._previous[name]
            if name in failed:
                self._accounted[name] = dropped
            elif steady and dropped > self._accounted[name] and self._throttles[name].ready():
                self._accounted[name] = dropped
                log.info("output is keeping up again", output=name, dropped=dropped)
            self._previous[name] = dropped


class Outputs:
    """Every configured output, open inside a `with` block. Any thread may call it.

    `publish` opens the outputs that talk to a network: ZeroMQ, Semtech UDP and MQTT. The journal and the
    pcap open either way. Calls never block unless `lossless`: then they, and leaving the block, wait for
    the slowest working output, until `abort` is called. Entering raises `InputError`.
    """

    def __init__(self, config: "Config", *, publish: bool, lossless: bool) -> None:
        self._config = config
        self._publish = publish
        self._aborted = threading.Event()
        self._lossless = lossless
        self._lock = threading.Lock()
        self._seq: Counter[str] = Counter()
        self._errors: Counter[str] = Counter()
        self._losses = _LossLog()
        self._outputs: list[Output] = []
        self._publisher: Publisher | None = None
        self._payloads = _payload_reader(config)
        self._open = False

    def __enter__(self) -> Self:
        config, forward = self._config, self._config.forward
        abort = self._aborted if self._lossless else None
        try:
            if self._publish and config.publish.enabled:
                self._publisher = Publisher(config.publish, abort)
                self._outputs.append(self._publisher)
            if config.journal:
                self._outputs.append(Journal(config.journal, abort))
            if config.pcap:
                self._outputs.append(open_pcap(config.pcap, abort))
            if self._publish and forward.mqtt:
                from rxd.outputs.mqtt import MqttForwarder

                self._outputs.append(MqttForwarder(forward.mqtt, abort))
            if self._publish and forward.semtech_udp:
                self._outputs.append(SemtechForwarder(forward.semtech_udp, abort))
        except BaseException:
            self.abort()
            self._close(0)
            raise
        if not self._publish and (forward.mqtt or forward.semtech_udp):
            log.warning("[forward] is ignored without --publish, to keep old packets off a live network")
        self._open = True
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is not None:
            self.abort()
        with self._lock:
            if self._open:
                self._open = False
                self._close(FLUSH_S)

    @property
    def endpoint(self) -> str | None:
        """Where ZeroMQ is bound, with the port that was chosen for port 0."""
        return self._publisher.endpoint if self._publisher else None

    def add(self, output: Output) -> None:
        """Hand messages to one more output, which a higher layer has opened. It is closed with the rest."""
        with self._lock:
            self._outputs.append(output)

    def abort(self) -> None:
        """End every wait, now and later. Safe from another thread or a signal handler."""
        self._aborted.set()

    def wait_for_subscriber(self) -> bool:
        """Block until a ZeroMQ subscriber has named its topics. False if `abort` came first."""
        with self._lock:
            return self._publisher.wait_for_subscriber(self._aborted) if self._publisher else True

    def burst(self, burst: Burst, clock: Stamp) -> list[Message]:
        """Send the burst's packet message, if it has one, and its telemetry. Returns them in that order."""
        with self._lock:
            packet, telemetry = burst_messages(
                burst, clock, self._next, damaged=self._config.telemetry.damaged
            )
            if packet and self._payloads:
                self._payloads.annotate(packet)
            report = Report(burst, clock, packet, telemetry)
            self._hand_out(lambda output: output.on_burst(report))
        return [packet, telemetry] if packet else [telemetry]

    def status(self, fields: Mapping[str, Any]) -> Message:
        """Send a status message: `fields`, with `time` and `outputs` added unless they are among them."""
        with self._lock:
            fields = {**fields, "outputs": fields.get("outputs") or self.counters()}
            message = status_message(fields, self._next("status"))
            self._hand_out(lambda output: output.on_status(message))
            self._losses.review(self.counters(), self.problems())
        return message

    def counters(self) -> dict[str, dict[str, Any]]:
        """By output: `state` (text), `sent`, `dropped` and its own counts. Never blocks."""
        counters = {output.name: output.counters() for output in self._outputs}
        for name, counts in counters.items():
            counts["dropped"] += self._errors[name]
        for name, problem in self.problems().items():
            counters[name]["error"] = problem
        return counters

    def problems(self) -> dict[str, str]:
        """Each output that cannot deliver now, and why. Never blocks."""
        return {output.name: problem for output in self._outputs if (problem := output.problem)}

    def _next(self, topic: str) -> int:
        self._seq[topic] += 1
        return self._seq[topic] - 1

    def _hand_out(self, give: Callable[[Output], None]) -> None:
        for output in self._outputs if self._open else ():
            try:
                give(output)
            except Exception:
                self._errors[output.name] += 1
                count = self._errors[output.name]
                if count.bit_count() == 1:  # the 1st, 2nd, 4th and so on
                    log.exception("output hit a bug, and lost a message", output=output.name, count=count)

    def _close(self, flush_s: float) -> None:
        deadline = time.monotonic() + flush_s
        for output in self._outputs:
            output.finish(deadline)
        for output in self._outputs:
            output.close()
        for name, counts in self.counters().items():
            if counts["dropped"]:
                log.warning(
                    "output lost messages in this run",
                    output=name,
                    dropped=counts["dropped"],
                    sent=counts["sent"],
                )


def _payload_reader(config: "Config") -> "PayloadReader | None":
    if not (networks := config.networks()):
        return None
    from rxd.payloads import PayloadReader  # it loads the ciphers

    return PayloadReader(networks, config.decode)


def check_outputs(config: "Config") -> None:
    """Raise `InputError` for a key, password or certificate that cannot be read. Opens no socket."""
    if config.decode:
        config.decode.load_keys()
    if config.publish.enabled and config.publish.curve:
        server_keys(config.publish.curve)
    if config.forward.mqtt:
        from rxd.outputs.mqtt import read_password, tls_context

        read_password(config.forward.mqtt)
        tls_context(config.forward.mqtt)
