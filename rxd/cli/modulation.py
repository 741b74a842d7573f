"""The waveform flags of `synth`, `send` and `linktest`."""

import argparse
from typing import TYPE_CHECKING, Any, get_args

from rxd.channel import SPREADING_FACTORS, LoraFraming
from rxd.cli import flags
from rxd.errors import InputError
from rxd.logs import note

if TYPE_CHECKING:
    from rxd.transmit.modulator import Modulation

_PSK_CSS_FLAGS = ("psk_order", "cyclic_prefix")
_LORA_FLAGS = ("sync_word", "preamble", "implicit", "coding_rate", "no_crc", "ldro", "invert_iq", "framing")


def add_modulation_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the waveform").add_argument
    add(
        "--waveform",
        type=flags.waveform,
        default="psk-css",
        metavar="psk-css|lora",
        help="(default: psk-css)",
    )
    add("--sf", type=flags.spreading_factor, default=7, help="(default: 7)")
    add("--bandwidth", type=flags.bandwidth, default=125e3, metavar="HZ", help="(default: 125k)")

    group = parser.add_argument_group("PSK-CSS")
    add = group.add_argument
    add("--psk-order", type=flags.psk_order, metavar="Q", help="1, 2, 4 (default) or 8")
    add("--coding", type=str.lower, default="none", help="none (default), fec, or a code's name")
    add(
        "--cyclic-prefix", type=flags.whole(0, 4096), metavar="CHIPS", help="before the preamble (default: 0)"
    )
    flags.add_raw_flags(group)

    group = parser.add_argument_group("LoRa")
    add = group.add_argument
    add("--sync-word", type=flags.sync_word, metavar="WORD", help="(default: 0x12)")
    add(
        "--preamble",
        type=flags.whole(6, 1024),
        metavar="SYMBOLS",
        help="(default: 8, or 12 in an SX126x's SF5 and SF6)",
    )
    add("--implicit", action="store_true", help="send no header")
    add(
        "--framing",
        type=str.lower,
        choices=get_args(LoraFraming),
        help="of SF5 and SF6 (default: sx126x, or sx127x with --implicit)",
    )
    flags.add_lora_flags(group)


def modulation_from(args: argparse.Namespace) -> "Modulation":
    """Raises `InputError` for flags that contradict each other, and warns of those that do nothing."""
    from rxd.transmit.modulator import Modulation

    settings = _lora(args) if args.waveform == "lora" else _psk_css(args)
    for name in _PSK_CSS_FLAGS if args.waveform == "lora" else _LORA_FLAGS:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            note(f"--{name.replace('_', '-')} does nothing with --waveform {args.waveform}", warning=True)
    given = {name: value for name, value in settings.items() if value is not None}
    return Modulation(args.waveform, args.sf, args.bandwidth, **given)


def _lora(args: argparse.Namespace) -> dict[str, Any]:
    if args.coding != "none" or flags.raw_format(args):
        raise InputError("--coding and --raw are for PSK-CSS; LoRa takes --coding-rate and --implicit")
    return {
        "coding_rate": args.coding_rate,
        "crc": not args.no_crc,
        "implicit": args.implicit,
        "ldro": {"on": True, "off": False}.get(args.ldro),
        "sync_word": args.sync_word,
        "preamble_symbols": args.preamble,
        "invert_iq": args.invert_iq,
        "framing": args.framing,
    }


def _psk_css(args: argparse.Namespace) -> dict[str, Any]:
    if args.sf not in SPREADING_FACTORS:
        raise InputError(f"--sf {args.sf} is for LoRa alone; PSK-CSS takes 7 to 12")
    if flags.raw_format(args) and args.coding != "none":
        raise InputError("a --raw burst has no header to name a --coding in")
    return {
        "psk_order": args.psk_order,
        "coding": args.coding,
        "cyclic_prefix_chips": args.cyclic_prefix,
        "raw": flags.raw_format(args),
    }
