"""The other end of the ZeroMQ socket: parsed messages, with losses counted."""

import json
from collections.abc import Iterable

import zmq
from zmq.utils.monitor import recv_monitor_message

from rxd.errors import InputError
from rxd.outputs.messages import Message

MAX_MESSAGE_BYTES = 1 << 24
_KEEPALIVE_S = 5
HANDSHAKE_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Subscriber:
    """Connects in the background, and reconnects for as long as it is open.

    `curve` is the server's public key and this client's secret key, in Z85.
    """

    def __init__(
        self, endpoint: str, topics: Iterable[str], curve: tuple[bytes, bytes] | None = None
    ) -> None:
        self.missed = 0  # by the gaps in `seq`
        self.malformed = 0
        self.handshake_failed = False  # the latest attempt reached a server, but one with other security
        self.refused = False  # the server does not list our key
        self._next_seq: dict[bytes, int | None] = {topic.encode(): None for topic in topics}
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        self._socket.ipv6 = endpoint.startswith("tcp://[")
        # Without these a receiver that lost power would look merely silent, even after it came back.
        self._socket.tcp_keepalive = 1
        self._socket.tcp_keepalive_idle = self._socket.tcp_keepalive_intvl = _KEEPALIVE_S
        if curve:
            server_key, secret_key = curve
            self._socket.curve_serverkey = server_key
            self._socket.curve_publickey = zmq.curve_public(secret_key)
            self._socket.curve_secretkey = secret_key
        events = HANDSHAKE_FAILURES | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
        self._monitor = self._socket.get_monitor_socket(events)
        for topic in self._next_seq:
            self._socket.subscribe(topic)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if there is none in time or it is not one of rxd's."""
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self.handshake_failed = bool(event & HANDSHAKE_FAILURES)
            self.refused |= event == zmq.EVENT_HANDSHAKE_FAILED_AUTH
        if not self._socket.poll(round(timeout_s * 1000)):
            return None
        topic, *body = self._socket.recv_multipart()
        if topic not in self._next_seq:  # a longer name that begins like one of ours
            return None
        try:
            message: Message = json.loads(b"".join(body), parse_constant=lambda _: None)
            valid = message["topic"] == topic.decode() and type(message["seq"]) is int
        except (ValueError, RecursionError, KeyError, TypeError):
            valid = False
        if not valid:
            self.malformed += 1
            return None
        if (expected := self._next_seq[topic]) is not None:
            self.missed += max(0, message["seq"] - expected)  # it steps back when rxd restarts
        self._next_seq[topic] = message["seq"] + 1
        return message

    def close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)
