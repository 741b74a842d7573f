"""Flags and value types that several commands share."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from rxd.channel import (
    LORA_SPREADING_FACTORS,
    MAX_RAW_SYMBOLS,
    PSK_ORDERS,
    SPREADING_FACTORS,
    Channel,
    LoraHeader,
    LoraOptions,
    RawFormat,
    WaveformName,
)
from rxd.config.channel import MAX_BANDWIDTH_HZ, MAX_CHANNELS, MIN_BANDWIDTH_HZ
from rxd.config.decode import NETWORKS, network_names
from rxd.config.fields import Address
from rxd.config.outputs import TelemetryConfig
from rxd.config.web import DEFAULT_LISTEN
from rxd.errors import InputError
from rxd.units import MAX_FREQUENCY_HZ, check_sample_rate, format_hz, parse_hz

if TYPE_CHECKING:
    from rxd.config import Config
    from rxd.recordings import Hints

T = TypeVar("T")

_WAVEFORMS: dict[str, WaveformName] = {"psk-css": "psk-css", "pskcss": "psk-css", "lora": "lora"}


def flag_type(parse: Callable[[str], T]) -> Callable[[str], T]:
    """argparse shows a parser's own message only if it comes as an `ArgumentTypeError`."""

    def checked(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def number(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {low:g} to {high:g}")
        return value

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    """Decimal, or hex after `0x`."""

    def parse(text: str) -> int:
        try:
            value = int(text, 16 if text.strip().lower().startswith("0x") else 10)
        except ValueError:
            value = low - 1
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")
        return value

    return parse


def one_of(choices: dict[str, T]) -> Callable[[str], T]:
    def parse(text: str) -> T:
        try:
            return choices[text.strip().lower().replace("_", "-")]
        except KeyError:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}") from None

    return parse


def comma_list(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    return lambda text: [parse(item) for item in text.split(",")]


@flag_type
def hertz(text: str) -> float:
    value = parse_hz(text)
    if abs(value) > MAX_FREQUENCY_HZ:
        raise InputError(f"{text!r} is too high for a radio frequency")
    return value


@flag_type
def bandwidth(text: str) -> float:
    value = parse_hz(text)
    if not MIN_BANDWIDTH_HZ <= value <= MAX_BANDWIDTH_HZ:
        limits = f"{format_hz(MIN_BANDWIDTH_HZ)} to {format_hz(MAX_BANDWIDTH_HZ)}"
        raise InputError(f"{text!r} is not a bandwidth from {limits}, such as 125k")
    return value


@flag_type
def sample_rate(text: str) -> float:
    return check_sample_rate(parse_hz(text))


def frequencies(text: str) -> list[float]:
    # Split, these would be read as several frequencies of a few hertz.
    grouped_digits = re.fullmatch(r"-?\d{1,3}(,\d{3})+|-?\d{1,3},\d{1,3}\s*[a-zA-Z]*", text.strip())
    return [hertz(text)] if grouped_digits and not text.startswith("0,") else comma_list(hertz)(text)


def spreading_factor(text: str) -> int:
    return whole(min(LORA_SPREADING_FACTORS), max(LORA_SPREADING_FACTORS))(
        text.strip().lower().removeprefix("sf")
    )


def spreading_factors(text: str) -> list[int]:
    """`7`, `7,9` or `7-12`."""
    sfs: list[int] = []
    for item in text.split(","):
        first, dash, last = item.partition("-")
        low, high = sorted((spreading_factor(first), spreading_factor(last if dash else first)))
        sfs += range(low, high + 1)
    return sfs


waveform = one_of(_WAVEFORMS)
coding_rate = one_of({f"4/{4 + rate}": rate for rate in (1, 2, 3, 4)})
psk_order = one_of({str(order): order for order in PSK_ORDERS})
sync_word = whole(0, 0xFF)
_ldro = one_of({"auto": "auto", "on": "on", "off": "off", "true": "on", "false": "off"})


def _waveforms(text: str) -> list[WaveformName]:
    return ["psk-css", "lora"] if text.lower() == "both" else comma_list(waveform)(text)


def _sync_words(text: str) -> list[int] | str:
    return "any" if text.lower() == "any" else comma_list(sync_word)(text)


def add_recording_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the recording, where it does not say or says wrongly")
    group.add_argument("--rate", type=sample_rate, metavar="HZ", help="sample rate, such as 2.048M")
    group.add_argument("--format", metavar="TYPE", help="sample type, such as cu8, ci8, ci16_le or cf32_le")
    group.add_argument(
        "--center", "--centre", type=hertz, metavar="HZ", help="centre frequency, such as 868M"
    )


def recording_hints(args: argparse.Namespace) -> "Hints":
    from rxd.recordings import Hints

    return Hints(format=args.format, sample_rate_hz=args.rate, center_hz=args.center)


def add_raw_flags(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--raw", action="store_true", help="the paper's bursts, with no header or CRC")
    symbols, lead_in = whole(1, MAX_RAW_SYMBOLS), whole(0, MAX_RAW_SYMBOLS)
    group.add_argument("--raw-symbols", type=symbols, metavar="N", help="data symbols in one (default: 256)")
    group.add_argument(
        "--raw-lead-in", type=lead_in, metavar="N", help="those with no phase bits (default: 16)"
    )


def add_lora_flags(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--coding-rate", type=coding_rate, metavar="4/N", help="4/5 (default) to 4/8")
    group.add_argument("--no-crc", action="store_true", help="the payload has no CRC")
    group.add_argument("--ldro", type=_ldro, metavar="auto|on|off", help="low data rate optimisation")
    group.add_argument("--invert-iq", action=argparse.BooleanOptionalAction, help="as LoRaWAN downlinks do")


def add_channel_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to listen for (lists take commas, or the flag again)")
    group.add_argument("--plan", metavar="NAME", help="ready-made channel plans, such as eu868")
    listed: dict[str, Any] = {"action": "extend", "type": frequencies, "metavar": "HZ"}
    group.add_argument("--frequency", **listed, help="channel frequencies, such as 868.1M")
    group.add_argument("--offset", **listed, help="the same, but from the centre, such as -200k")
    group.add_argument("--bandwidth", type=bandwidth, metavar="HZ", help="such as 125k")
    group.add_argument("--sf", action="extend", type=spreading_factors, help="such as 7, 7,9 or 7-12")
    group.add_argument("--waveform", action="extend", type=_waveforms, metavar="psk-css|lora|both")
    receivers = ("refined", "coherent", "non-coherent")
    group.add_argument("--receiver", type=str.lower, choices=receivers, help="(default: refined)")

    group = parser.add_argument_group("PSK-CSS")
    add_raw_flags(group)
    group.add_argument("--psk-order", type=psk_order, metavar="Q", help="of raw bursts (default: 4)")

    group = parser.add_argument_group("LoRa (--coding-rate and --no-crc go with --implicit)")
    group.add_argument(
        "--sync-word", type=_sync_words, metavar="WORDS", help="such as 0x12,0x34 (default: any)"
    )
    group.add_argument("--implicit", type=whole(1, 255), metavar="BYTES", help="no header, and this length")
    add_lora_flags(group)


def add_web_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--web",
        nargs="?",
        const="",
        metavar="HOST:PORT",
        help=f"serve the live page (default: {DEFAULT_LISTEN})",
    )


def with_web_flag(config: "Config", args: argparse.Namespace) -> "Config":
    if args.web is None:
        return config
    try:
        return config.with_web(Address.parse(args.web, DEFAULT_LISTEN.port) if args.web else None)
    except InputError as error:
        raise InputError(f"--web: {error}") from None


def add_decode_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading payloads (a plan turns its own network on)").add_argument
    add(
        "--decode",
        nargs="?",
        const=NETWORKS,
        type=flag_type(network_names),
        metavar="NETWORKS",
        help=f"any of {','.join(NETWORKS)}, or none (default: all)",
    )
    add("--keys", metavar="FILE", help="channel and device keys, listed as under [decode]")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("more output").add_argument
    add("--pcap", metavar="FILE", help="write LoRa packets for Wireshark; - is standard output")
    add("--damaged", action="store_true", help="put the best guess at a failed frame in its telemetry")


def with_output_flags(config: "Config", args: argparse.Namespace) -> "Config":
    if args.pcap:
        config = config.with_pcap(args.pcap)
    if args.damaged:
        config = config.model_copy(update={"telemetry": TelemetryConfig(damaged=True)})
    return config


def _given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def raw_format(args: argparse.Namespace, base: RawFormat | None = None) -> RawFormat | None:
    if base is None and not args.raw and args.raw_symbols is None and args.raw_lead_in is None:
        return None
    raw = replace(
        base or RawFormat(),
        **_given(symbols=args.raw_symbols, lead_in=args.raw_lead_in, psk_order=args.psk_order),
    )
    if args.raw_lead_in is not None and raw.lead_in > raw.symbols:
        raise InputError(f"--raw-lead-in is {raw.lead_in}, but a burst has only {raw.symbols} symbols")
    return replace(raw, lead_in=min(raw.lead_in, raw.symbols))


def _lora_options(args: argparse.Namespace, base: LoraOptions) -> LoraOptions:
    changes = _given(invert_iq=args.invert_iq)
    if args.sync_word is not None:
        changes["sync_words"] = None if args.sync_word == "any" else tuple(args.sync_word)
    if args.ldro is not None:
        changes["ldro"] = None if args.ldro == "auto" else args.ldro == "on"
    if header := base.implicit or (args.implicit is not None and LoraHeader(args.implicit)):
        crc = False if args.no_crc else None
        changes["implicit"] = replace(
            header, **_given(length=args.implicit, coding_rate=args.coding_rate, crc=crc)
        )
    return replace(base, **changes)


def _adjusted(args: argparse.Namespace, channel: Channel) -> Channel:
    raw = raw_format(args, channel.raw)
    changes = _given(
        bandwidth_hz=args.bandwidth,
        sfs=args.sf and tuple(sorted(set(args.sf))),
        waveforms=args.waveform and tuple(dict.fromkeys(args.waveform)),
        receiver=args.receiver,
    )
    if raw and not channel.raw:
        changes.setdefault("waveforms", ("psk-css",))
    channel = replace(channel, **changes, raw=raw, lora=_lora_options(args, channel.lora))
    if min(channel.sfs) not in SPREADING_FACTORS and "lora" not in channel.waveforms:
        raise InputError(f"--sf {min(channel.sfs)} is for LoRa alone; PSK-CSS takes 7 to 12")
    return channel


def apply_channel_flags(
    args: argparse.Namespace, base: Sequence[Channel], center_hz: float
) -> tuple[Channel, ...]:
    """`base`, with each flag that was given in place of its setting on every channel.

    Frequencies choose among the channels of `base`. Where it has none there, its first is moved.
    """
    wanted = [*(args.frequency or ()), *(center_hz + offset for offset in args.offset or ())]
    if len(wanted) > MAX_CHANNELS:
        raise InputError(f"{len(wanted)} frequencies are more than the limit of {MAX_CHANNELS} channels")
    chosen = [
        channel
        for frequency_hz in wanted
        for channel in [each for each in base if each.frequency_hz == frequency_hz]
        or [replace(base[0], frequency_hz=frequency_hz)]
    ]
    return tuple(dict.fromkeys(_adjusted(args, channel) for channel in chosen or base))
