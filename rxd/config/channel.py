"""`[[channel]]`: what to listen for."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from rxd.channel import (
    LORA_SPREADING_FACTORS,
    MAX_RAW_SYMBOLS,
    PSK_ORDERS,
    SPREADING_FACTORS,
    Channel,
    LoraHeader,
    LoraOptions,
    RawFormat,
    ReceiverName,
    WaveformName,
)
from rxd.config.fields import Hertz, Section, Whole, fold_case
from rxd.config.problems import describe
from rxd.errors import InputError
from rxd.units import MAX_FREQUENCY_HZ, MAX_SAMPLE_RATE_HZ, format_hz

MAX_CHANNELS = 1024
MIN_BANDWIDTH_HZ = 1000.0
MAX_BANDWIDTH_HZ = MAX_SAMPLE_RATE_HZ / 2

_CODING_RATES = ("4/5", "4/6", "4/7", "4/8")
_WAVEFORMS: tuple[WaveformName, ...] = ("psk-css", "lora")


def _several(value: Any) -> Any:
    """One value stands for a list of one."""
    values = value if isinstance(value, list | tuple) else [value]
    if not 0 < len(values) <= 256:
        raise InputError("the list is too long" if values else "the list is empty")
    return values


def _one_of(*allowed: int) -> AfterValidator:
    def check(value: int) -> int:
        if value not in allowed:
            raise InputError(f"must be one of {', '.join(map(str, allowed))}, not {value}")
        return value

    return AfterValidator(check)


def _bandwidth(value_hz: float) -> float:
    if not MIN_BANDWIDTH_HZ <= value_hz <= MAX_BANDWIDTH_HZ:
        hint = f'; it looks like kHz: write "{value_hz:g} kHz"' if 1 < value_hz < MIN_BANDWIDTH_HZ else ""
        limits = f"{format_hz(MIN_BANDWIDTH_HZ)} to {format_hz(MAX_BANDWIDTH_HZ)}"
        raise InputError(f"must be from {limits}, not {value_hz:g} Hz{hint}")
    return value_hz


def _unless(word: str) -> BeforeValidator:
    return BeforeValidator(lambda value: None if fold_case(value) == word else value)


def _spelt(value: Any) -> Any:
    return fold_case(value).replace("_", "-") if isinstance(value, str) else value


def _sf(value: Any) -> Any:
    return fold_case(value).removeprefix("sf") if isinstance(value, str) else value


SpreadingFactor = Annotated[Whole, BeforeValidator(_sf), _one_of(*LORA_SPREADING_FACTORS)]
SyncWords = Annotated[tuple[Annotated[Whole, Field(ge=0, le=0xFF)], ...], BeforeValidator(_several)]
Waveforms = Annotated[tuple[Annotated[WaveformName, BeforeValidator(_spelt)], ...], BeforeValidator(_several)]


class RawConfig(Section):
    """`[channel.raw]`: the paper's headerless PSK-CSS bursts."""

    symbols: Annotated[Whole, Field(ge=1, le=MAX_RAW_SYMBOLS)] = 256
    lead_in: Annotated[Whole, Field(ge=0)] = 16
    psk_order: Annotated[Whole, _one_of(*PSK_ORDERS)] = 4

    @model_validator(mode="after")
    def _lead_in_fits(self) -> Self:
        if self.lead_in > self.symbols:
            raise InputError(
                f"lead_in ({self.lead_in}) is part of symbols ({self.symbols}), and cannot exceed it"
            )
        return self


class ImplicitConfig(Section):
    """What both ends agree on in place of a LoRa header."""

    length: Annotated[Whole, Field(ge=1, le=255)]
    coding_rate: Literal["4/5", "4/6", "4/7", "4/8"] = "4/5"
    crc: bool = True


class LoraConfig(Section):
    """`[channel.lora]`."""

    sync_word: Annotated[SyncWords | None, _unless("any")] = None
    ldro: Annotated[bool | None, _unless("auto")] = None
    invert_iq: bool = False
    implicit: ImplicitConfig | None = None

    def options(self) -> LoraOptions:
        given = self.implicit
        header = None
        if given:
            header = LoraHeader(given.length, _CODING_RATES.index(given.coding_rate) + 1, given.crc)
        sync_words = self.sync_word and tuple(sorted(set(self.sync_word)))
        return LoraOptions(sync_words, self.ldro, self.invert_iq, header)


class ChannelConfig(Section):
    frequency_hz: Annotated[Hertz, Field(ge=-MAX_FREQUENCY_HZ, le=MAX_FREQUENCY_HZ)]
    bandwidth_hz: Annotated[Hertz, AfterValidator(_bandwidth)] = 125_000.0
    waveform: Waveforms | None = None  # None: PSK-CSS alone beside `raw`, and otherwise both
    sf: Annotated[tuple[SpreadingFactor, ...], BeforeValidator(_several)] = SPREADING_FACTORS
    receiver: Annotated[ReceiverName, BeforeValidator(_spelt)] = "refined"
    raw: RawConfig | None = None
    lora: LoraConfig = Field(default_factory=LoraConfig)

    def _waveforms(self) -> tuple[WaveformName, ...]:
        chosen = self.waveform or (("psk-css",) if self.raw else _WAVEFORMS)
        return tuple(name for name in _WAVEFORMS if name in chosen)

    @model_validator(mode="after")
    def _low_sf_is_lora(self) -> Self:
        lowest = min(self.sf)
        if lowest not in SPREADING_FACTORS and "lora" not in self._waveforms():
            raise InputError(f"sf = {lowest} is for LoRa alone; PSK-CSS takes 7 to 12")
        return self

    def channel(self) -> Channel:
        return Channel(
            frequency_hz=self.frequency_hz,
            bandwidth_hz=self.bandwidth_hz,
            waveforms=self._waveforms(),
            sfs=tuple(sorted(set(self.sf))),
            receiver=self.receiver,
            raw=RawFormat(self.raw.symbols, self.raw.lead_in, self.raw.psk_order) if self.raw else None,
            lora=self.lora.options(),
        )


def channel_list(tables: Any) -> Any:
    """Refuse too many channels before looking at any. `[channel]` stands for one `[[channel]]`."""
    if isinstance(tables, list | tuple) and len(tables) > MAX_CHANNELS:
        raise InputError(f"{len(tables)} channels are more than the limit of {MAX_CHANNELS}")
    return [tables] if isinstance(tables, dict) else tables


class _ChannelList(Section):
    channel: Annotated[list[ChannelConfig], BeforeValidator(channel_list)]


def channels_from_tables(tables: Any) -> tuple[Channel, ...]:
    """Channels from tables with the keys of `[[channel]]`. Raises `InputError`."""
    document = {"channel": tables}
    try:
        return tuple(table.channel() for table in _ChannelList.model_validate(document).channel)
    except ValidationError as error:
        raise InputError(describe(error, _ChannelList, document)) from None


def channel_table(channel: Channel) -> dict[str, Any]:
    """The inverse of `channels_from_tables`, for one channel. Optional keys appear only where they matter."""
    table: dict[str, Any] = {
        "frequency_hz": float(channel.frequency_hz),
        "bandwidth_hz": float(channel.bandwidth_hz),
        "waveform": list(channel.waveforms),
        "sf": list(map(int, channel.sfs)),
    }
    if channel.receiver != "refined":
        table["receiver"] = channel.receiver
    if raw := channel.raw:
        table["raw"] = {"symbols": raw.symbols, "lead_in": raw.lead_in, "psk_order": raw.psk_order}
    options, header = channel.lora, channel.lora.implicit
    lora = {
        "sync_word": options.sync_words and list(options.sync_words),
        "ldro": options.ldro,
        "invert_iq": options.invert_iq or None,
        "implicit": header
        and {
            "length": header.length,
            "coding_rate": _CODING_RATES[header.coding_rate - 1],
            "crc": header.crc,
        },
    }
    if given := {key: value for key, value in lora.items() if value is not None}:
        table["lora"] = given
    return table


def _toml_value(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_toml_value(name, item)}" for name, item in value.items()) + " }"
    if isinstance(value, list):
        items = ", ".join(_toml_value(key, item) for item in value)
        return items if len(value) == 1 else f"[{items}]"
    if isinstance(value, float):
        number = f"{int(value):_}" if value.is_integer() else repr(value)
        # Without its unit, a small offset could be taken for a frequency in MHz.
        return f'"{value:.6g} Hz"' if 1 <= value < 10_000 and key == "frequency_hz" else number
    return f"0x{value:02X}" if key == "sync_word" else json.dumps(value)


def channel_toml(channel: Channel) -> str:
    """The `[[channel]]` block that configures `channel`."""
    table = channel_table(channel)
    inner = {f"\n[channel.{name}]": table.pop(name) for name in ("raw", "lora") if name in table}
    lines = []
    for heading, keys in {"[[channel]]": table, **inner}.items():
        lines += [heading, *(f"{key} = {_toml_value(key, value)}" for key, value in keys.items())]
    return "\n".join(lines) + "\n"
