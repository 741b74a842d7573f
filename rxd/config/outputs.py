"""The config sections that say where messages go."""

import re
import struct
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from rxd.config.fields import (
    Address,
    Bytes,
    ConfigPath,
    HostPort,
    InputPath,
    Section,
    Whole,
    listed,
    usual_port,
)
from rxd.errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5556"
SEMTECH_PORT = 1700
MQTT_PORT = 1883
MQTT_TLS_PORT = 8883


def parse_endpoint(text: str) -> str:
    """A ZeroMQ endpoint in its plain form. `host:port` and a port alone mean TCP."""
    scheme, separator, rest = text.strip().rpartition("://")
    scheme = scheme.lower() if separator else "tcp"
    if scheme == "ipc" and rest and rest.isprintable():
        return f"ipc://{rest}"
    if scheme == "tcp":
        try:
            address = Address.parse(rest)
        except InputError:
            pass
        else:
            # ZeroMQ binds addresses and interface names, not host names.
            host = "127.0.0.1" if address.host.lower() == "localhost" else address.host
            return f"tcp://{Address(host, address.port)}"
    raise InputError(
        f'{text!r} is not a ZeroMQ endpoint such as "{DEFAULT_ENDPOINT}" or "ipc:///run/rxd/pub"'
    )


def parse_curve_key(text: str) -> str:
    """Check a CURVE key in Z85 text. The error does not repeat it, since it may be a secret."""
    from zmq.utils import z85

    key = text.strip()
    try:
        if len(key) == 40:
            z85.decode(key.encode("ascii"))
            return key
    except (KeyError, UnicodeError, struct.error):
        pass
    raise InputError("a CURVE key is 40 characters of Z85, as `rxd keygen` prints it")


def _eui(text: str) -> str:
    digits = re.sub(r"[\s:-]", "", text.lower().removeprefix("eui-")).removeprefix("0x")
    if not re.fullmatch(r"[0-9a-f]{16}", digits):
        raise InputError(f'{text!r} is not an EUI: give 16 hex digits, such as "0102030405060708"')
    return digits


def _topic_levels(text: str) -> str:
    if not re.fullmatch(r"[\w.:-]+(/[\w.:-]+)*", text) or len(text) > 128:
        raise InputError(f"{text!r} cannot stand in a topic: use up to 128 letters, digits and . : - _")
    return text


def _topic_level(text: str) -> str:
    if "/" in text:
        raise InputError(f"{text!r} must be one level of a topic, without /")
    return _topic_levels(text)


def _reachable(address: Address) -> Address:
    if address.port == 0:
        raise InputError("a server's port cannot be 0")
    try:
        address.host.encode("idna")
    except UnicodeError:
        raise InputError(f"{address.host!r} is not a host name") from None
    return address


def _without_login(value: Any) -> Any:
    if "@" in str(value):  # not repeated, since it may hold a password
        raise InputError("give host:port alone, without a scheme, user name or password")
    return value


def _mqtt_server(value: Any, info: ValidationInfo) -> Address:
    return Address.parse(value, MQTT_TLS_PORT if info.data.get("tls") else MQTT_PORT)


# Validators that come before parsing run from the last to the first.
_Server = Annotated[HostPort, AfterValidator(_reachable)]
SemtechServer = Annotated[_Server, usual_port(SEMTECH_PORT), BeforeValidator(_without_login)]
MqttServer = Annotated[_Server, BeforeValidator(_mqtt_server), BeforeValidator(_without_login)]
CurveKey = Annotated[str, AfterValidator(parse_curve_key)]
QueueLength = Annotated[Whole, Field(ge=1, le=1_000_000)]
OffsetDb = Annotated[float, Field(ge=-200, le=200)]


class CurveConfig(Section):
    """`[publish.curve]`: encrypt, and admit only the listed clients."""

    secret_key_file: InputPath
    allowed_keys: Annotated[tuple[CurveKey, ...], BeforeValidator(listed)] = ()
    allowed_key_files: Annotated[tuple[InputPath, ...], BeforeValidator(listed)] = ()

    @model_validator(mode="after")
    def _admits_someone(self) -> Self:
        if not self.allowed_keys and not self.allowed_key_files:
            raise InputError("no client could connect: list them in allowed_keys or allowed_key_files")
        return self


class PublishConfig(Section):
    """`[publish]`: the ZeroMQ socket."""

    enabled: bool = True
    endpoint: Annotated[str, AfterValidator(parse_endpoint)] = DEFAULT_ENDPOINT
    queue_messages: QueueLength = 1000  # for each subscriber
    curve: CurveConfig | None = None


class TelemetryConfig(Section):
    """`[telemetry]`: what telemetry carries besides its usual fields."""

    damaged: bool = False  # the best guess at a failed frame


class JournalConfig(Section):
    """`[journal]`: every packet message, as JSON Lines."""

    path: ConfigPath
    max_bytes: Annotated[Bytes, Field(ge=1)] = 64_000_000  # of one file
    keep_files: Annotated[Whole, Field(ge=1, le=1000)] = 5  # rotated ones, besides the current file


class PcapConfig(Section):
    """`[pcap]`: LoRa packets as LoRaTap, to a file, a FIFO or "-"."""

    path: ConfigPath
    rssi_offset_db: OffsetDb = 0.0  # dBm = dBFS + this

    @property
    def to_stdout(self) -> bool:
        return str(self.path) == "-"


class SemtechUdpConfig(Section):
    """`[forward.semtech_udp]`: LoRa uplinks to a LoRaWAN network server."""

    server: SemtechServer
    gateway_eui: Annotated[str, AfterValidator(_eui)]
    rssi_offset_db: OffsetDb = 0.0  # dBm = dBFS + this
    keepalive_interval_s: Annotated[float, Field(ge=0.05, le=60)] = 5.0
    stat_interval_s: Annotated[float, Field(ge=0.05, le=3600)] = 30.0


class MqttConfig(Section):
    """`[forward.mqtt]`: packets and status to a broker."""

    tls: bool = False  # declared before `server`, whose usual port depends on it
    server: MqttServer
    gateway_id: Annotated[str, AfterValidator(_topic_level)]
    topic_prefix: Annotated[str, AfterValidator(_topic_levels)] = "rxd"
    protocol: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    username: Annotated[str, Field(min_length=1, max_length=1024)] | None = None
    password_file: InputPath | None = None
    password_env: Annotated[str, Field(min_length=1)] | None = None  # the variable's name
    ca_file: InputPath | None = None  # None: the system's authorities
    cert_file: InputPath | None = None
    key_file: InputPath | None = None
    telemetry: bool = False
    status_interval_s: Annotated[float, Field(ge=0, le=3600)] = 0.0  # 0: every status message
    backlog_messages: QueueLength = 10_000
    keepalive_interval_s: Annotated[Whole, Field(ge=1, le=3600)] = 30
    resubscribe_grace_s: Annotated[float, Field(ge=0, le=3600)] = 30.0

    @model_validator(mode="before")
    @classmethod
    def _no_password_here(cls, table: Any) -> Any:
        if isinstance(table, dict) and any(str(key).lower() == "password" for key in table):
            raise InputError("keep the password out of the config: give password_file or password_env")
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_file and self.password_env:
            raise InputError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise InputError("a password needs a username")
        if (self.ca_file or self.cert_file or self.key_file) and not self.tls:
            raise InputError("ca_file, cert_file and key_file need tls = true")
        if self.key_file and not self.cert_file:
            raise InputError("key_file needs cert_file")
        return self


class ForwardConfig(Section):
    """`[forward]`: servers that rxd connects to."""

    semtech_udp: SemtechUdpConfig | None = None
    mqtt: MqttConfig | None = None
