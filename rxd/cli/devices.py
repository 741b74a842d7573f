"""List radios, each with the [source] table that selects it.

With no flag this searches USB and the local network, through libiio and every SoapySDR module.
--driver and --uri keep the search to what they name.

  rxd devices --driver rtlsdr --probe
  rxd devices --uri ip:192.168.2.1
"""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

from rxd.cli.tables import escape_text
from rxd.config.source import pluto_uri, soapy_arguments
from rxd.errors import InputError
from rxd.sources.base import SourceError
from rxd.sources.discovery import Radio, ask_pluto, find_soapy, scan_plutos

Search = Callable[[], list[Radio]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--driver",
        action="append",
        default=[],
        help="ask this SoapySDR driver: a name, or arguments such as driver=rtlsdr,serial=1; repeatable",
    )
    parser.add_argument(
        "--uri",
        action="append",
        default=[],
        help="ask the Pluto at this address, or with usb: list those on USB; repeatable",
    )
    parser.add_argument(
        "--probe",
        action="store_true",
        help="open each SoapySDR radio, and list its rates, gains and settings",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object for each radio")


def _plutos_at(uri: str) -> list[Radio]:
    return scan_plutos("usb") if uri == "usb:" else [ask_pluto(uri)]


def searches(args: argparse.Namespace) -> list[Search]:
    named: list[Search] = [partial(_plutos_at, pluto_uri(uri)) for uri in args.uri]
    named += [partial(find_soapy, soapy_arguments(driver), probe=args.probe) for driver in args.driver]
    return named or [
        partial(scan_plutos, "usb"),
        partial(scan_plutos, "ip"),
        partial(find_soapy, {}, probe=args.probe),
    ]


def _toml_string(text: str) -> str:
    return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text) + '"'


def snippet(radio: Radio) -> str:
    """TOML, whatever the radio calls itself."""
    lines = [f"# {escape_text(radio.label)}", "[source]"]
    lines += [f"{key} = {_toml_string(value)}" for key, value in radio.source.items()]
    lines += [f"# {key}: {escape_text(text)}" for key, text in radio.offers.items()]
    return "\n".join(lines)


def run(args: argparse.Namespace) -> int:
    radios: list[Radio] = []
    notes: list[str] = []
    for search in searches(args):
        try:
            radios += search()
        except (InputError, SourceError) as error:
            # A missing library matters only to a user who asked for its radios.
            if isinstance(error, InputError) and (args.driver or args.uri):
                raise
            notes.append(str(error))
    if not radios:
        notes.append(
            "no radio found; one on USB shows only if you are in the group plugdev and it is not in use"
        )
    elif args.json:
        print("\n".join(json.dumps(asdict(radio)) for radio in radios))
    else:
        print("\n\n".join(map(snippet, radios)))
    for note in dict.fromkeys(notes):
        print(escape_text(note), file=sys.stderr)
    return 0
