"""The ZeroMQ publisher."""

import contextlib
import errno
import fcntl
import select
import socket
import struct
import termios
import threading
import time
from pathlib import Path
from typing import Any, cast

import structlog
import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from rxd.config.outputs import PublishConfig
from rxd.errors import InputError
from rxd.logs import Throttle
from rxd.outputs.base import COMPLAINT_INTERVAL_S, POLL_S, Output, Report
from rxd.outputs.keys import server_keys
from rxd.outputs.messages import Message, encode

log = structlog.get_logger()

LINGER_MS = 500  # how long a stalled subscriber may delay the exit
MAX_INBOUND_BYTES = 4096  # subscribers send only handshakes and topic names
SETTLE_S = 1.0  # a subscriber that has added no topic for this long has named them all
MAX_SETTLE_S = 10.0
_IDLE_POLLS = 5
_INBOX_BATCH = 1000  # subscriptions read in one call, so that a flood of them cannot hold up the caller
_SUBSCRIBE, _UNSUBSCRIBE = b"\x01", b"\x00"  # the first byte of what an XPUB socket receives


class Publisher(Output):
    """An XPUB socket, which is PUB to a subscriber. libzmq queues for each subscriber on its own thread.

    Given `abort`, it is lossless: calls wait for the slowest subscriber, until that event is set.
    """

    name = "zeromq"

    def __init__(self, config: PublishConfig, abort: threading.Event | None) -> None:
        keys = server_keys(config.curve) if config.curve else None
        self._abort = abort
        self._sent = self._dropped = self._stalls = self._subscriptions = 0
        self._warning = Throttle(COMPLAINT_INTERVAL_S)
        self._connections: set[int] = set()  # descriptors, known only with a monitor
        self._monitor: zmq.Socket[bytes] | None = None
        self._doorman: _Doorman | None = None
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.linger = LINGER_MS
        self._socket.sndhwm = config.queue_messages
        self._socket.maxmsgsize = MAX_INBOUND_BYTES
        self._socket.sndtimeo = round(POLL_S * 1000) if abort else 0
        self._socket.xpub_verboser = 1
        self._socket.xpub_nodrop = 1
        self._socket.tcp_keepalive = 1  # frees the queue of a subscriber whose machine vanished
        self._socket.ipv6 = config.endpoint.startswith("tcp://[")
        if keys:
            secret_key, allowed_keys = keys
            self._doorman = _Doorman(self._context, allowed_keys)
            self._socket.curve_server = True
            self._socket.curve_secretkey = secret_key
            self._socket.zap_domain = b"rxd"
        if abort:
            events = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED
            self._monitor = self._socket.get_monitor_socket(events)
        try:
            self._bind(config.endpoint)
        except InputError:
            self._release(0)
            raise
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _bind(self, endpoint: str) -> None:
        if endpoint.startswith("ipc://"):
            _check_ipc_free(endpoint)
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            advice = {
                errno.EADDRINUSE: "is another rxd running? Stop it, or change [publish] endpoint",
                errno.ENODEV: "[publish] endpoint must name an address or interface of this machine",
            }.get(error.errno or 0, "check [publish] endpoint")
            cause = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot publish on {endpoint}: {cause}; {advice}") from None

    def wait_for_subscriber(self, give_up: threading.Event) -> bool:
        while not self._read_subscriptions():
            if give_up.is_set():
                return False
            self._socket.poll(round(POLL_S * 1000))
        first = latest = time.monotonic()
        while not give_up.is_set() and time.monotonic() < min(latest + SETTLE_S, first + MAX_SETTLE_S):
            self._socket.poll(round(POLL_S * 1000))
            if self._read_subscriptions():
                latest = time.monotonic()
        return not give_up.is_set()

    def on_burst(self, report: Report) -> None:
        if report.packet:
            self._send(report.packet)
        self._send(report.telemetry)

    def on_status(self, message: Message) -> None:
        self._read_subscriptions()
        self._send(message)

    def counters(self) -> dict[str, Any]:
        return {
            "state": "ok",
            "sent": self._sent,
            "dropped": self._dropped,
            "stalls": self._stalls,
            "subscriptions": self._subscriptions,
            "refused": self._doorman.refused if self._doorman else 0,
        }

    def close(self) -> None:
        if self._abort:
            self._close_losslessly(self._abort)
        else:
            self._release(LINGER_MS)

    def _close_losslessly(self, abort: threading.Event) -> None:
        # libzmq's linger stops short of its last write buffer. So wait until the kernel has had nothing
        # to deliver for a while.
        idle_polls = 0
        while idle_polls < _IDLE_POLLS and not abort.wait(POLL_S / 2):
            self._read_subscriptions()
            idle_polls = 0 if any(map(_undelivered_bytes, self._connections)) else idle_polls + 1
        with contextlib.ExitStack() as held:
            links = []
            for descriptor in self._connections if self.endpoint.startswith("ipc://") else ():
                with contextlib.suppress(OSError):  # the subscriber has just left
                    links.append(
                        held.enter_context(socket.fromfd(descriptor, socket.AF_UNIX, socket.SOCK_STREAM))
                    )
            self._release(LINGER_MS)
            _hang_up_gently(links, abort)

    def _release(self, linger_ms: int) -> None:
        if self._monitor:
            self._socket.disable_monitor()
            self._monitor.close(0)
        self._socket.close(linger_ms)
        self._context.term()

    def _send(self, message: Message) -> None:
        frames = (message["topic"].encode(), encode(message))
        while True:
            try:
                self._socket.send_multipart(frames)
                break
            except zmq.Again:
                if not self._abort or self._abort.is_set():
                    self._send_past_stalled(frames)
                    break
        self._sent += 1

    def _send_past_stalled(self, frames: tuple[bytes, bytes]) -> None:
        """Serve the others. libzmq then skips the full queue, unseen by us, until it has room again."""
        self._socket.xpub_nodrop = 0
        self._socket.send_multipart(frames)
        self._socket.xpub_nodrop = 1
        self._stalls += 1
        self._dropped += 1
        if self._warning.ready():
            log.warning("a subscriber is too slow, and loses messages", output=self.name, stalls=self._stalls)

    def _read_subscriptions(self) -> int:
        """Empty the socket's inbox, which would otherwise grow. Returns how many topics were added."""
        added = 0
        for _ in range(_INBOX_BATCH):
            if not cast(int, self._socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN.value:
                break
            kind = self._socket.recv()[:1]
            added += kind == _SUBSCRIBE
            self._subscriptions = max(0, self._subscriptions + (kind == _SUBSCRIBE) - (kind == _UNSUBSCRIBE))
        while self._monitor and self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._connections.add(int(event["value"]))
            else:
                self._connections.discard(int(event["value"]))
        return added


class _Doorman:
    """Answers libzmq's authentication requests (ZAP) until the context ends.

    `zmq.auth` does the same, but brings an event loop, and logs each refusal where no limit applies.
    """

    def __init__(self, context: zmq.Context[Any], allowed: frozenset[bytes]) -> None:
        self.refused = 0
        self._allowed = {z85.decode(key) for key in allowed}
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._serve, name="rxd-zap", daemon=True).start()

    def _serve(self) -> None:
        warning = Throttle(COMPLAINT_INTERVAL_S)
        with contextlib.suppress(zmq.ContextTerminated), contextlib.closing(self._socket):
            self._socket.linger = 0
            while True:
                version, request_id, _, address, _, mechanism, *keys = self._socket.recv_multipart()
                admitted = mechanism == b"CURVE" and keys[0] in self._allowed
                self.refused += not admitted
                self._socket.send_multipart(
                    [version, request_id, b"200" if admitted else b"400", b"", b"", b""]
                )
                if not admitted and warning.ready():
                    key = z85.encode(keys[0]).decode() if keys else None
                    log.warning(
                        "refused a subscriber whose key is not listed", address=address.decode(), key=key
                    )


def _check_ipc_free(endpoint: str) -> None:
    """libzmq deletes whatever lies at an ipc path, be it a file or the socket of a running rxd."""
    path = Path(endpoint.removeprefix("ipc://"))
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        if path.exists() and not path.is_socket():
            raise InputError(f"cannot publish on {endpoint}: {path} exists and is not a socket")
        probe.settimeout(1)
        probe.connect(str(path))
        raise InputError(f"cannot publish on {endpoint}: Address already in use; is another rxd running?")


def _hang_up_gently(links: list[socket.socket], abort: threading.Event) -> None:
    """End only our direction of each ipc link, and wait until the subscriber has closed the other.

    When an ipc peer hangs up outright, a subscriber's libzmq discards the bytes that it has read but had
    no room to queue. It treats the end of the stream as on TCP: it first hands over every message.
    """
    for link in links:
        with contextlib.suppress(OSError):
            link.shutdown(socket.SHUT_WR)
    for link in links:
        poller = select.poll()
        poller.register(link, select.POLLHUP)
        while not abort.is_set() and not poller.poll(POLL_S * 1000):
            pass


def _undelivered_bytes(descriptor: int) -> int:
    try:
        return int(struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0])
    except OSError:
        return 0
