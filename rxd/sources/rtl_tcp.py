"""An RTL-SDR behind an rtl_tcp server.

The server sends a greeting, and then unsigned bytes, I before Q, with no framing and no timestamps. It
answers no command, so a setting that the dongle would refuse has to be caught here.
"""

import enum
import math
import socket
import struct
import time
from typing import NamedTuple

import numpy as np
import structlog

from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.logs import Throttle
from rxd.sample_formats import parse_format
from rxd.sources.base import Block, LinkHealth, SourceError, StreamInfo
from rxd.sources.limits import Span, checked_gain_db, covers, describe
from rxd.units import format_hz

log = structlog.get_logger()

_GREETING = struct.Struct(">4sII")  # the magic, the tuner's type, and its number of gain steps
_MAGIC = b"RTL0"
_COMMAND = struct.Struct(">BI")
_FORMAT = parse_format("cu8")
_SERVER_BLOCK_BYTES = 262_144  # the server sends this much at a time
_CONNECT_TIMEOUT_S = 3.0  # for the connection, and again for the greeting
_READ_TIMEOUT_S = 0.1  # short, so that a stop is prompt
_REPEAT_WARNING_S = 60.0
_MIN_BLOCK_S = 0.01  # a block for each network packet would cost more than the samples in it


class _Command(enum.IntEnum):
    FREQUENCY = 1
    SAMPLE_RATE = 2
    MANUAL_GAIN = 3
    GAIN_TENTHS_DB = 4
    CORRECTION_PPM = 5
    DIGITAL_AGC = 8
    BIAS_TEE = 14


class _Tuner(NamedTuple):
    name: str
    gains_db: tuple[Span, ...] = ()  # none: not known
    frequencies_hz: tuple[Span, ...] = ()


# An E4000 ignores any gain but these.
_E4000_GAINS_DB = (-1, 1.5, 4, 6.5, 9, 11.5, 14, 16.5, 19, 21.5, 24, 29, 34, 42)
_TUNERS = {
    1: _Tuner("E4000", tuple(Span(gain, gain) for gain in _E4000_GAINS_DB)),
    2: _Tuner("FC0012", tuple(Span(gain, gain) for gain in (-9.9, -4, 7.1, 17.9, 19.2))),
    3: _Tuner("FC0013", (Span(-9.9, 19.7),)),
    4: _Tuner("FC2580"),
    5: _Tuner("R820T", (Span(0, 49.6),), (Span(24e6, 1766e6),)),
    6: _Tuner("R828D", (Span(0, 49.6),), (Span(0, 1766e6),)),  # some dongles add a converter for HF
}


class LagMeter:
    """How long the newest samples waited on their way, judged by counting samples against the clock.

    The arrival that was earliest for its place in the stream is taken to have been on time.
    """

    _SLOWEST_CRYSTAL = 300e-6  # a dongle that is this slow must not seem to fall behind

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self._last_arrival_s: float | None = None
        self._lag_s = 0.0

    def lag_s(self, count: int, arrival_s: float) -> float:
        """Call for each read, with its number of samples."""
        if self._last_arrival_s is not None:
            elapsed_s = (arrival_s - self._last_arrival_s) * (1 - self._SLOWEST_CRYSTAL)
            self._lag_s = max(0.0, self._lag_s + elapsed_s - count / self._rate_hz)
        self._last_arrival_s = arrival_s
        return self._lag_s


class RtlTcpSource:
    """A `Source`. A silent server gives empty blocks, which the caller must time.

    The server queues half a minute of samples for a slow link, and then drops blocks without a word. A new
    connection empties that queue, so this source gives up long before: the gap is then seen and counted.
    """

    LAGGING_S = 1.0  # more than one of the server's blocks lasts at the lowest rate
    CAUGHT_UP_S = 0.1  # a lag is over once it is no more than a network's jitter
    MAX_LAG_S = 5.0  # well before the server starts to drop blocks
    MAX_LAGGING_FOR_S = 30.0  # samples lost at the dongle look like a lag that never ends

    def __init__(self, config: SourceConfig, sample_rate_hz: float, center_hz: float) -> None:
        if config.address is None:
            raise InputError("source.address is missing")
        if center_hz >= 2**32:
            raise InputError(f"rtl_tcp cannot tune to {format_hz(center_hz)}; an RTL-SDR ends near 1.7 GHz")
        self.health = LinkHealth()
        self._config = config
        self._address = config.address
        self._rate_hz = float(round(sample_rate_hz))
        self._center_hz = float(round(center_hz))
        self._link: socket.socket | None = None
        self._bytes = np.empty(_SERVER_BLOCK_BYTES, np.uint8)
        self._values = np.empty(_SERVER_BLOCK_BYTES, np.float32)
        self._min_block_bytes = _FORMAT.sample_bytes * math.ceil(_MIN_BLOCK_S * sample_rate_hz)
        self._kept_bytes = 0  # 1 when the buffer starts with an I whose Q has yet to come
        self._lag = LagMeter(self._rate_hz)
        self._lag_notice = Throttle(_REPEAT_WARNING_S)
        self._on_time_s = 0.0  # when the stream was last not lagging

    def open(self) -> StreamInfo:
        self.close()
        try:
            self._link = link = socket.create_connection(
                (self._address.host, self._address.port), _CONNECT_TIMEOUT_S
            )
            tuner = self._read_greeting(link)
            link.sendall(
                b"".join(_COMMAND.pack(code, value % 2**32) for code, value in self._settings(tuner))
            )
        except OSError as error:
            self.close()
            raise SourceError(f"cannot open rtl_tcp at {self._address}: {error.strerror or error}") from None
        except (InputError, SourceError):
            self.close()
            raise
        link.settimeout(_READ_TIMEOUT_S)
        self._kept_bytes, self._lag = 0, LagMeter(self._rate_hz)
        return StreamInfo(self._rate_hz, self._center_hz, f"RTL-SDR ({tuner.name}) at {self._address}")

    def read(self) -> Block:
        if self._link is None:
            raise SourceError("rtl_tcp is not open")
        filled = self._fill(self._link)
        whole = filled - filled % _FORMAT.sample_bytes
        samples = _FORMAT.decode(self._bytes[:whole], self._values)
        self._kept_bytes = filled - whole
        self._bytes[: self._kept_bytes] = self._bytes[whole:filled]
        if len(samples):
            self._watch_lag(len(samples))
        return Block(samples)

    def close(self) -> None:
        link, self._link = self._link, None
        self.health.lag_s, self.health.lagging = 0.0, False
        if link is not None:
            link.close()

    def _read_greeting(self, link: socket.socket) -> _Tuner:
        greeting = b""
        try:
            while len(greeting) < _GREETING.size and _MAGIC.startswith(greeting[: len(_MAGIC)]):
                if not (more := link.recv(_GREETING.size - len(greeting))):
                    break
                greeting += more
        except TimeoutError:
            pass
        if not _MAGIC.startswith(greeting[: len(_MAGIC)]):
            self.health.wrong_greetings += 1
            raise SourceError(f"{self._address} is not an rtl_tcp server: its greeting is {greeting!r}")
        if len(greeting) < _GREETING.size:
            self.health.missing_greetings += 1
            raise SourceError(
                f"rtl_tcp at {self._address} sent no greeting; it serves one client at a time, "
                "and may be busy with another"
            )
        _, tuner_type, _ = _GREETING.unpack(greeting)
        return _TUNERS.get(tuner_type, _Tuner("unknown tuner"))

    def _settings(self, tuner: _Tuner) -> list[tuple[_Command, int]]:
        config = self._config
        if not covers(tuner.frequencies_hz, self._center_hz):
            log.warning(
                "the dongle's tuner does not reach this centre, and the server will not say if it fails",
                center=format_hz(self._center_hz),
                reaches=describe(tuner.frequencies_hz, format_hz),
            )
        settings = []
        if config.correction_ppm is not None:
            settings.append((_Command.CORRECTION_PPM, round(config.correction_ppm)))
        settings += [(_Command.SAMPLE_RATE, int(self._rate_hz)), (_Command.FREQUENCY, int(self._center_hz))]
        settings.append((_Command.DIGITAL_AGC, 0))  # an earlier client may have left it on
        if config.gain_db is None or config.gain_db == "auto":
            settings.append((_Command.MANUAL_GAIN, 0))
        else:
            gain_db = _offered_gain_db(config.gain_db, tuner.gains_db)
            settings += [(_Command.MANUAL_GAIN, 1), (_Command.GAIN_TENTHS_DB, round(10 * gain_db))]
        if config.bias_tee is not None:
            settings.append((_Command.BIAS_TEE, int(config.bias_tee)))
        return settings

    def _fill(self, link: socket.socket) -> int:
        """Receive until the buffer holds a block's worth or the wait is over. Returns the bytes in it."""
        filled, deadline_s = self._kept_bytes, time.monotonic() + _READ_TIMEOUT_S
        while filled < self._min_block_bytes and time.monotonic() < deadline_s:
            try:
                count, reason = link.recv_into(self._bytes[filled:].data), "it closed the connection"
            except TimeoutError:
                break
            except OSError as error:
                count, reason = 0, error.strerror or str(error)
            if not count:
                if filled >= _FORMAT.sample_bytes:
                    break  # the next read will find the connection closed again
                raise SourceError(f"lost rtl_tcp at {self._address}: {reason}")
            filled += count
            self.health.split_samples += filled % _FORMAT.sample_bytes
        return filled

    def _watch_lag(self, count: int) -> None:
        health, now_s = self.health, time.monotonic()
        health.lag_s = lag_s = self._lag.lag_s(count, now_s)
        was_lagging = health.lagging
        health.lagging = lag_s > (self.CAUGHT_UP_S if health.lagging else self.LAGGING_S)
        if health.lagging and not was_lagging and self._lag_notice.ready():
            log.warning("rtl_tcp has begun to lag, and is queueing samples", lag_s=round(lag_s, 1))
        if not health.lagging:
            self._on_time_s = now_s
        elif lag_s > self.MAX_LAG_S or now_s - self._on_time_s > self.MAX_LAGGING_FOR_S:
            health.lag_resets += 1
            raise SourceError(
                f"the stream from rtl_tcp at {self._address} lags {lag_s:.0f} s behind the air; "
                "reconnecting to empty the server's queue"
            )


def _offered_gain_db(gain_db: float, offered: tuple[Span, ...]) -> float:
    """The nearest gain that the tuner has."""
    if not offered:
        return gain_db
    gain_db = checked_gain_db("source.gain_db", gain_db, Span(offered[0].low, offered[-1].high))
    return min((span.nearest(gain_db) for span in offered), key=lambda step_db: abs(step_db - gain_db))
