"""`[source]`: where samples come from."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from rxd.config.fields import Address, AnyCase, Hertz, InputPath, Section, Whole
from rxd.errors import InputError
from rxd.units import MAX_FREQUENCY_HZ, MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ

SourceKind = Literal["pluto", "soapy", "rtl_tcp", "file", "simulated"]

PLUTO_FACTORY_URI = "ip:192.168.2.1"
PLUTO_MIN_RATE_HZ = 521_000.0  # the floor of the AD936x with its FIR filter decimating by four
PLUTO_MAX_RATE_HZ = 61_440_000.0
RTL_TCP_PORT = 1234

_COMMON_KEYS = {"kind", "sample_rate_hz", "center_hz"}
_RADIO_KEYS = {"gain_db", "rf_bandwidth_hz", "correction_ppm", "swap_iq"}
_KEYS: dict[str, set[str]] = {
    "pluto": _RADIO_KEYS | {"uri", "serial", "agc_mode", "crystal_hz", "buffer_s", "buffers"},
    "soapy": _RADIO_KEYS | {"device", "rx_channel", "antenna", "gains_db", "settings", "stream_args"},
    "rtl_tcp": (_RADIO_KEYS - {"rf_bandwidth_hz"}) | {"address", "bias_tee"},
    "file": {"path", "format", "loop", "swap_iq"},
    "simulated": {"snr_db", "seed", "interval_s"},
}
_KIND_IMPLIED_BY = {"uri": "pluto", "device": "soapy", "address": "rtl_tcp", "path": "file"}
_MAX_GAIN_DB = 200.0


def pluto_uri(text: str) -> str:
    """A libiio URI that names one radio. An address alone means `ip:`."""
    uri = text.strip()
    scheme, colon, rest = uri.partition(":")
    if colon and scheme.lower() in ("ip", "usb", "local", "serial"):
        scheme = scheme.lower()
    else:
        scheme, rest = "ip", uri
    # A bare "ip:" would take whichever radio on the network answers first.
    shape = {"ip": r"[\w.:%\[\]-]+", "usb": r"(\d+\.\d+(\.\d+)?)?", "local": "", "serial": r"[!-~]+"}[scheme]
    if not re.fullmatch(shape, rest, re.ASCII):
        raise InputError(f'{text!r} does not name a Pluto; write "{PLUTO_FACTORY_URI}", "ip:HOST" or "usb:"')
    return f"{scheme}:{rest}"


def soapy_arguments(text: str) -> dict[str, str]:
    """SoapySDR's `key=value,key=value` as a table. A first word alone is the driver."""
    arguments = {}
    for index, item in enumerate(text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if index == 0 and not equals:
            key, value = "driver", key
        if key:
            arguments[key] = value
    # Without a driver, every installed module searches for radios, some of them on the network.
    if not arguments.get("driver") or not text.isprintable():
        raise InputError(f'{text!r} names no driver; write it like "driver=rtlsdr" (see `rxd devices`)')
    return arguments


def rtl_tcp_address(value: Any) -> Address:
    """`HOST:PORT`, a host alone for rtl_tcp's usual port, or a port alone for this machine."""
    if isinstance(value, Address):
        return value
    text = str(value).strip().removeprefix("rtl_tcp://").removeprefix("tcp://")
    has_port = text.isdigit() or ":" in text.rpartition("]")[2]
    try:
        address = Address.parse(text if has_port else f"{text}:{RTL_TCP_PORT}")
        address.host.encode("idna")  # as the resolver will, which refuses a name such as "a..b"
        if address.port and isinstance(value, str | int) and not isinstance(value, bool):
            return address
    except (InputError, UnicodeError):
        pass
    raise InputError(f'{value!r} does not name an rtl_tcp server; write it like "127.0.0.1:{RTL_TCP_PORT}"')


def _soapy_device(text: str) -> str:
    return ",".join(f"{key}={value}" for key, value in soapy_arguments(text).items())


def _decibels(value: Any) -> float:
    try:
        number = float(value.strip().lower().removesuffix("db") if isinstance(value, str) else value)
        if abs(number) <= _MAX_GAIN_DB and not isinstance(value, bool):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{value!r} is not a gain in dB, such as 40")


def _gain(value: Any) -> float | str:
    try:
        return "auto" if value == "auto" else _decibels(value)
    except InputError as error:
        raise InputError(f'{error}, or "auto"') from None


def _driver_text(value: Any) -> Any:
    """Drivers take every value as text, with booleans spelt as in TOML."""
    if isinstance(value, str) and not value.isprintable():
        raise InputError(f"{value!r} holds a control character")
    return str(value).lower() if isinstance(value, bool | int | float) else value


DriverText = Annotated[str, BeforeValidator(_driver_text)]


class SourceConfig(Section):
    """Keys of another kind are accepted and unused, so that one line switches between sources."""

    kind: SourceKind | None = None  # follows from `uri`, `device`, `address` or `path`
    sample_rate_hz: Annotated[Hertz, Field(ge=MIN_SAMPLE_RATE_HZ, le=MAX_SAMPLE_RATE_HZ)] | None = None
    center_hz: Annotated[Hertz, Field(ge=0, le=MAX_FREQUENCY_HZ)] | None = None
    swap_iq: bool = False  # the source delivers I and Q exchanged, which mirrors its spectrum

    # Radios
    gain_db: Annotated[float | Literal["auto"], BeforeValidator(_gain)] | None = None  # None: as "auto"
    rf_bandwidth_hz: Annotated[Hertz, Field(gt=0, le=MAX_SAMPLE_RATE_HZ)] | None = None  # None: the rate
    correction_ppm: Annotated[float, Field(ge=-1000, le=1000)] | None = None  # positive: a fast crystal

    # pluto
    uri: Annotated[str, AfterValidator(pluto_uri)] | None = None
    serial: DriverText | None = None
    agc_mode: Literal["slow_attack", "fast_attack"] = "slow_attack"
    crystal_hz: Annotated[Hertz, Field(ge=10e6, le=80e6)] | None = None
    buffer_s: Annotated[float, Field(ge=0.005, le=0.2)] = 0.02
    buffers: Annotated[Whole, Field(ge=2, le=64)] = 16

    # soapy
    device: Annotated[str, AfterValidator(_soapy_device)] | None = None
    rx_channel: Annotated[Whole, Field(ge=0, le=255)] = 0
    antenna: DriverText | None = None
    gains_db: dict[DriverText, Annotated[float, BeforeValidator(_decibels)]] = Field(default_factory=dict)
    settings: dict[DriverText, DriverText] = Field(default_factory=dict)
    stream_args: dict[DriverText, DriverText] = Field(default_factory=dict)

    # rtl_tcp
    address: Annotated[Address, PlainValidator(rtl_tcp_address), PlainSerializer(str)] | None = None
    bias_tee: bool | None = None  # None: as the server was started

    # file
    path: InputPath | None = None
    format: Annotated[str, AnyCase] | None = None
    loop: bool = False

    # simulated
    snr_db: Annotated[float, Field(ge=-50, le=100)] = 10.0
    seed: Annotated[Whole, Field(ge=0)] | None = None
    interval_s: Annotated[float, Field(gt=0, le=86_400)] = 1.0

    @model_validator(mode="before")
    @classmethod
    def _imply_kind(cls, table: Any) -> Any:
        if isinstance(table, dict) and table.get("kind") is None:
            kinds = [kind for key, kind in _KIND_IMPLIED_BY.items() if table.get(key) is not None]
            if len(kinds) == 1:
                return {**table, "kind": kinds[0]}
        return table

    @property
    def radio(self) -> str | None:
        """`pluto` or a SoapySDR driver's name, which is `rtlsdr` for rtl_tcp. None for other sources."""
        if self.kind == "soapy" and self.device:
            arguments = soapy_arguments(self.device)
            return (arguments.get("remote:driver") or arguments["driver"]).lower()
        return {"pluto": "pluto", "soapy": "soapy", "rtl_tcp": "rtlsdr"}.get(self.kind or "")

    def unused_keys(self) -> list[str]:
        """The keys that were given and that this kind of source ignores."""
        return sorted(self.model_fields_set - _COMMON_KEYS - _KEYS[self.kind]) if self.kind else []

    def check_runnable(self) -> None:
        """Raise `InputError` unless `rxd run` has all that it needs. `rxd replay` needs less."""
        if self.kind is None:
            raise InputError(
                'source.kind is missing; set it to "pluto", "soapy", "rtl_tcp", "file" or "simulated"'
            )
        if self.kind == "rtl_tcp" and self.address is None:
            raise InputError(f'source.address is missing; write it like "127.0.0.1:{RTL_TCP_PORT}"')
        if self.kind == "file" and self.path is None:
            raise InputError('source.path is missing; kind = "file" needs the recording to play')
        if self.kind == "soapy" and self.device is None:
            raise InputError('source.device is missing; write it like "driver=rtlsdr" (see `rxd devices`)')
        rate_hz = self.sample_rate_hz
        if self.kind == "pluto" and rate_hz and not PLUTO_MIN_RATE_HZ <= rate_hz <= PLUTO_MAX_RATE_HZ:
            raise InputError(f"source.sample_rate_hz is {rate_hz:.0f}; a Pluto takes 521 kS/s to 61.44 MS/s")
