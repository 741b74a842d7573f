"""The Semtech UDP packet forwarder protocol, version 2, for a gateway that only receives."""

import base64
import math
import random
import select
import socket
import struct
import threading
import time
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

from rxd.config.outputs import SemtechUdpConfig
from rxd.outputs.base import QueuedOutput, Report, log
from rxd.outputs.levels import packet_levels
from rxd.outputs.messages import encode, rfc3339
from rxd.records import Outcome

VERSION = 2
PUSH_DATA, PUSH_ACK, PULL_DATA, PULL_RESP, PULL_ACK, TX_ACK = range(6)
HEADER = struct.Struct(">BHB")  # version, token, type
# The protocol has no word for "cannot transmit", and no JSON at all would mean "sent".
REFUSAL = b'{"txpk_ack":{"error":"TX_FREQ"}}'

QUEUE_UPLINKS = 1000
MAX_BATCH_BYTES = 1300  # stays in one IP packet, through a tunnel too
SPACING_S = 0.002  # The Things Stack drops datagrams beyond 10 in 10 ms
MISSED_KEEPALIVES = 3  # after these the server counts as down, and its name is looked up again
_AWAITED_TOKENS = 1024  # an answer to an older datagram is no longer expected
_ANSWERS_AT_ONCE = 16  # read before the uplinks get their turn again


def rxpk(report: Report, rssi_offset_db: float) -> dict[str, Any] | None:
    """The uplink object of a LoRa packet; None for anything else."""
    burst, packet = report.burst, report.burst.packet
    if burst.waveform != "lora" or packet is None:
        return None
    levels = packet_levels(burst, rssi_offset_db)
    uplink = {
        "tmst": int(burst.stop_sample) * 10**6 // Fraction(float(report.clock.sample_rate_hz)) % 2**32,
        "chan": int(burst.channel_index) % 256,
        "rfch": 0,
        "freq": round(burst.frequency_hz) / 1e6,  # nominal: servers match it exactly against their plan
        "stat": 1 if packet.crc == "ok" else 0,
        "modu": "LORA",
        "datr": f"SF{burst.sf}BW{int(burst.bandwidth_hz // 1000)}",
        "codr": packet.coding,
        "rssi": round(levels.channel_dbm),
        "rssis": round(levels.signal_dbm),
        "lsnr": round(float(levels.snr_db), 1),
        "foff": round(burst.cfo_hz) if math.isfinite(burst.cfo_hz) else 0,
        "size": len(packet.payload),
        "data": base64.b64encode(packet.payload).decode(),
    }
    if end := report.clock.end_time(burst):
        uplink["time"] = rfc3339(end)
    return uplink


@dataclass(slots=True)
class _Totals:
    """What `stat` reports the growth of."""

    received: int = 0
    crc_ok: int = 0
    forwarded: int = 0
    pushes: int = 0
    acks: int = 0
    downlinks: int = 0


class SemtechForwarder(QueuedOutput[bytes]):
    """Sends each uplink once, as the protocol has it: a late copy would be of no use to a server."""

    name = "semtech_udp"

    def __init__(self, config: SemtechUdpConfig, abort: threading.Event | None) -> None:
        super().__init__(QUEUE_UPLINKS, abort)
        self._config = config
        self._eui = bytes.fromhex(config.gateway_eui)
        self._totals = _Totals()
        self._reported = astuple(self._totals)
        self._token = random.getrandbits(16)
        self._awaited: dict[int, int] = {}  # the type of answer due, by token
        self._unanswered = 0
        self._send_failed = False  # sending fails once this machine's address has changed: reconnect then
        self._socket: socket.socket | None = None
        self._thread.start()

    def on_burst(self, report: Report) -> None:
        if uplink := rxpk(report, self._config.rssi_offset_db):
            self._totals.received += 1
            self._totals.crc_ok += uplink["stat"]
            self._put(encode(uplink))
        elif report.burst.waveform == "lora" and report.burst.outcome is Outcome.BAD_CRC:
            self._totals.received += 1

    def counters(self) -> dict[str, Any]:
        return super().counters() | {
            "unacknowledged": self._totals.pushes - self._totals.acks,
            "downlinks_refused": self._totals.downlinks,
        }

    def _serve(self) -> None:
        keepalive_at = time.monotonic()
        stat_at = keepalive_at + self._config.stat_interval_s
        try:
            while not self._done():
                if time.monotonic() >= keepalive_at:
                    self._keep_alive()
                    keepalive_at = time.monotonic() + self._config.keepalive_interval_s
                if time.monotonic() >= stat_at:
                    self._send(PUSH_DATA, encode({"stat": self._stat()}))
                    stat_at = time.monotonic() + self._config.stat_interval_s
                self._push_uplinks()
                idle_s = 0 if self._queue else min(keepalive_at, stat_at) - time.monotonic()
                if self._sleep(idle_s, {self._socket.fileno(): select.POLLIN} if self._socket else None):
                    self._receive()
        finally:
            if self._socket:
                self._socket.close()
            self._socket = None

    def _keep_alive(self) -> None:
        """Servers learn the gateway's id and address from PULL_DATA, and forget it without."""
        server = self._config.server
        overdue = self._unanswered > 0 and self._unanswered % MISSED_KEEPALIVES == 0
        if overdue:
            self._fail("disconnected", "the network server does not answer", server=str(server))
        if overdue or self._socket is None:
            try:
                self._connect()
            except OSError as error:
                self._fail(
                    "disconnected", "cannot reach the network server", server=str(server), error=str(error)
                )
        self._unanswered += 1
        self._send_failed = not self._send(PULL_DATA)

    def _connect(self) -> None:
        server = self._config.server
        found = socket.getaddrinfo(server.host, server.port, type=socket.SOCK_DGRAM)
        # IPv4 first, where most servers listen; each silence moves on to the name's next address.
        found.sort(key=lambda entry: entry[0] != socket.AF_INET)
        family, kind, _, _, address = found[self._unanswered // MISSED_KEEPALIVES % len(found)]
        if self._socket and self._socket.getpeername() == address and not self._send_failed:
            return  # keep the port that the server sends downlinks to
        link = socket.socket(family, kind)
        try:
            link.setblocking(False)
            link.connect(address)  # the kernel then passes on only what this server sends
        except OSError:
            link.close()
            raise
        if self._socket:
            self._socket.close()
        self._socket = link

    def _push_uplinks(self) -> None:
        batch: list[bytes] = []
        while taken := self._take(1):
            if batch and sum(map(len, batch + taken)) > MAX_BATCH_BYTES:
                self._put_back(taken)
                break
            batch += taken
        if not batch:
            return
        if self._send(PUSH_DATA, b'{"rxpk":[' + b",".join(batch) + b"]}"):
            self.sent += len(batch)
            self._totals.forwarded += len(batch)
        else:
            self._drop(len(batch), "the network server cannot be reached")

    def _stat(self) -> dict[str, Any]:
        totals = astuple(self._totals)
        new = _Totals(*(now - before for now, before in zip(totals, self._reported, strict=True)))
        self._reported = totals
        return {
            "time": datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S GMT"),
            "rxnb": new.received,
            "rxok": new.crc_ok,
            "rxfw": new.forwarded,
            "ackr": min(round(100 * new.acks / new.pushes, 1), 100.0) if new.pushes else 0.0,
            "dwnb": new.downlinks,
            "txnb": 0,
        }

    def _send(self, kind: int, body: bytes = b"", token: int | None = None) -> bool:
        if self._socket is None:
            return False
        if token is None:
            token = self._token = (self._token + 1) % 2**16
            self._awaited[token] = PUSH_ACK if kind == PUSH_DATA else PULL_ACK
            self._awaited.pop((token - _AWAITED_TOKENS) % 2**16, None)
        # If an earlier datagram drew an ICMP error, the next send reports it and sends nothing. So try twice.
        for _ in range(2):
            try:
                self._socket.send(HEADER.pack(VERSION, token, kind) + self._eui + body)
            except OSError:
                continue
            self._totals.pushes += kind == PUSH_DATA
            time.sleep(SPACING_S)
            return True
        return False

    def _receive(self) -> None:
        for _ in range(_ANSWERS_AT_ONCE):
            try:
                datagram = self._socket.recv(65536) if self._socket else b""
            except OSError:
                return
            if len(datagram) < HEADER.size:
                continue
            version, token, kind = HEADER.unpack_from(datagram)
            if version != VERSION:
                continue
            if kind == PULL_RESP:
                self._totals.downlinks += 1
                self._send(TX_ACK, REFUSAL, token)
                if self._may_complain("downlink"):
                    log.warning("refused a downlink: rxd only receives", output=self.name)
            elif self._awaited.get(token) == kind:
                del self._awaited[token]
                self._totals.acks += kind == PUSH_ACK
                self._unanswered = 0
                self._recover("connected", "the network server answers", server=str(self._config.server))
