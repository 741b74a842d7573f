"""Packets and status to an MQTT broker, at least once."""

import contextlib
import math
import os
import random
import select
import socket
import ssl
import threading
import time
import uuid
from typing import Any, NamedTuple

from rxd.config.outputs import MqttConfig
from rxd.errors import InputError
from rxd.outputs.base import QueuedOutput, Report
from rxd.outputs.keys import read_secret_text
from rxd.outputs.messages import SCHEMA_VERSION, Message, encode

try:
    from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5, MQTTv311  # type: ignore[attr-defined]
except ImportError:
    raise InputError(
        "[forward.mqtt] needs paho-mqtt 2: pip install 'paho-mqtt>=2' (rxd's extra mqtt)"
    ) from None

WINDOW = 20  # messages awaiting the broker's acknowledgement, unless it allows fewer
FRAMING_BYTES = 10  # of a PUBLISH packet, at most
CONNECT_TIMEOUT_S = 10.0
FIRST_RETRY_S, LAST_RETRY_S = 0.25, 15.0
STEADY_S = 5.0  # a connection that lasted this long resets the back-off
UNHEARD_RETRY_S = 0.25
NO_MATCHING_SUBSCRIBERS = 0x10  # MQTT 5 reason code


class _Post(NamedTuple):
    topic: str  # the last level
    body: bytes

    @property
    def is_state(self) -> bool:
        """Such a message is retained, and replaced by the next instead of queued."""
        return self.topic in ("status", "connection")


def read_password(config: MqttConfig) -> str | None:
    if config.password_file:
        password = read_secret_text(config.password_file, "MQTT password file").rstrip("\r\n")
        if not password:
            raise InputError(f"the MQTT password file {config.password_file} is empty")
        return password
    if config.password_env and not os.environ.get(config.password_env):
        # Not named here: the value may be the password itself, put under the wrong key.
        raise InputError("the environment variable that [forward.mqtt] password_env names is not set")
    return os.environ[config.password_env] if config.password_env else None


def tls_context(config: MqttConfig) -> ssl.SSLContext | None:
    if not config.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(f"cannot load [forward.mqtt] ca_file {config.ca_file}: {error.strerror}") from None
    if config.cert_file:
        try:
            # Given no password, OpenSSL would ask the terminal for an encrypted key's.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
        except OSError as error:
            files = f"cert_file {config.cert_file} with its unencrypted key"
            raise InputError(f"cannot load [forward.mqtt] {files}: {error.strerror}") from None
    return context


class MqttForwarder(QueuedOutput[_Post]):
    """Drives paho from this one thread, with a new client for each connection.

    So the backlog is the only queue: whatever a lost connection left unacknowledged returns to it.
    """

    name = "mqtt"

    def __init__(self, config: MqttConfig, abort: threading.Event | None) -> None:
        self._password = read_password(config)
        self._tls = tls_context(config)
        super().__init__(config.backlog_messages, abort)
        self._config = config
        self._identity = {"gateway_id": config.gateway_id, "run_id": uuid.uuid4().hex[:16]}
        self._status: _Post | None = None  # the latest
        self._status_due_at = 0.0
        self._source_state: str | None = None  # in that status. A change is sent at once
        self._in_flight: dict[int, _Post] = {}
        self._unheard: list[_Post] = []  # accepted by a broker that had no consumer for them: sent again
        self._window = WINDOW
        self._max_bytes = math.inf
        self._connections = 0
        self._connected_at: float | None = None
        self._resume_at = 0.0
        self._refusal: str | None = None
        self._thread.start()

    def on_burst(self, report: Report) -> None:
        if report.packet:
            self._put(self._post(report.packet))
        if self._config.telemetry:
            # A consumer of the broker could take a damaged frame's best guess for a packet.
            self._put(self._post({key: value for key, value in report.telemetry.items() if key != "damaged"}))

    def on_status(self, message: Message) -> None:
        if time.monotonic() >= self._status_due_at or message.get("source_state") != self._source_state:
            self._status_due_at = time.monotonic() + self._config.status_interval_s
            self._source_state = message.get("source_state")
            self._status = self._post(message)
            self._ring()

    def counters(self) -> dict[str, Any]:
        return super().counters() | {"reconnects": max(0, self._connections - 1)}

    def _post(self, message: Message) -> _Post:
        return _Post(message["topic"], encode(message | self._identity))

    def _presence(self, state: str) -> _Post:
        return self._post({"schema": SCHEMA_VERSION, "topic": "connection", "state": state})

    def _topic(self, post: _Post) -> str:
        return f"{self._config.topic_prefix}/{self._config.gateway_id}/{post.topic}"

    def _serve(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            client = self._client()
            self._connected_at = self._refusal = None
            try:
                server = self._config.server
                client.connect(server.host, server.port, self._config.keepalive_interval_s)
                self._converse(client)
                return
            except OSError as error:
                cause = self._refusal or str(error)
                self._fail("disconnected", "no connection to the broker", server=str(server), error=cause)
            finally:
                if link := client.socket():
                    link.close()
                self._put_back([p for p in (*self._unheard, *self._in_flight.values()) if not p.is_state])
                self._in_flight, self._unheard = {}, []
            if self._connected_at and time.monotonic() - self._connected_at > STEADY_S:
                retry_s = FIRST_RETRY_S
            # Jitter keeps a fleet from storming a restarted broker in step.
            retry_at = time.monotonic() + retry_s * random.uniform(0.5, 1)
            retry_s = min(2 * retry_s, LAST_RETRY_S)
            running = self._deadline is None
            while time.monotonic() < retry_at and not self._done():
                if running and self._deadline is not None:
                    break  # one last try for the backlog
                self._sleep(retry_at - time.monotonic())
            if self._done():
                return

    def _client(self) -> Client:
        config = self._config
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=f"{config.topic_prefix.replace('/', '-')}-{config.gateway_id}",
            protocol=MQTTv5 if config.protocol == "5" else MQTTv311,
            reconnect_on_failure=False,
        )
        client.max_inflight_messages = 0  # no queue of paho's own
        client.on_connect = self._on_connect
        client.on_publish = self._on_publish
        if config.username:
            client.username_pw_set(config.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        will = self._presence("lost")
        client.will_set(self._topic(will), will.body, qos=1, retain=True)
        return client

    def _converse(self, client: Client) -> None:
        """Use one connection. Returns when rxd stops, and raises OSError when the connection does."""
        link = client.socket()
        if isinstance(link, socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        give_up_at = time.monotonic() + CONNECT_TIMEOUT_S
        while self._connected_at is None:
            if self._overdue() or time.monotonic() > give_up_at:
                raise TimeoutError("the broker did not answer")
            self._exchange(client)
        self._publish(client, self._presence("online"))
        status_sent = None
        while not self._overdue():
            status = self._status
            if status and status is not status_sent and len(self._in_flight) < self._window:
                self._publish(client, status_sent := status)
            if self._unheard and not self._in_flight:
                self._put_back(self._unheard)
                self._unheard = []
            if time.monotonic() >= self._resume_at and not self._unheard:
                for post in self._take(self._window - len(self._in_flight)):
                    self._publish(client, post)
            if self._done() and not self._in_flight and self._status is status_sent:
                break
            self._exchange(client)
        self._publish(client, self._presence("stopped"))
        with contextlib.suppress(OSError):
            while self._in_flight and not self._overdue():
                self._exchange(client)
            client.disconnect()

    def _publish(self, client: Client, post: _Post) -> None:
        if len(self._topic(post).encode()) + len(post.body) + FRAMING_BYTES > self._max_bytes:
            # The broker would hang up on it, at every reconnection.
            self._drop(1, "they are larger than the broker allows")
            return
        self._in_flight[client.publish(self._topic(post), post.body, qos=1, retain=post.is_state).mid] = post

    def _exchange(self, client: Client) -> None:
        """Wait for work, and let paho read, write and ping."""
        link = client.socket()
        if link is not None:
            if not (isinstance(link, ssl.SSLSocket) and link.pending()):
                events = select.POLLIN | (select.POLLOUT if client.want_write() else 0)
                self._sleep(UNHEARD_RETRY_S, {link.fileno(): events})
            if not (client.loop_read() or client.loop_write() or client.loop_misc()):
                return
        raise ConnectionError("the connection was closed")

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused: {reason}"
            return
        self._connected_at = time.monotonic()
        self._connections += 1
        self._window = min(WINDOW, getattr(properties, "ReceiveMaximum", WINDOW))
        self._max_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        self._recover("connected", "connected to the broker", server=str(self._config.server))

    def _on_publish(self, _client: Client, _data: Any, mid: int, reason: Any, _properties: Any) -> None:
        post = self._in_flight.pop(mid, None)
        if post is None or post.is_state:
            return
        now = time.monotonic()
        # A restarted broker may have forgotten its consumers, and we may be back before they are.
        in_grace = (
            self._connections > 1 and now - (self._connected_at or 0) < self._config.resubscribe_grace_s
        )
        if reason.is_failure:
            self._drop(1, f"the broker refused them: {reason}")
        elif reason.value == NO_MATCHING_SUBSCRIBERS and post.topic == "packet" and in_grace:
            self._unheard.append(post)
            self._resume_at = now + UNHEARD_RETRY_S
        else:
            self.sent += 1
