"""The flags that choose and set a transmitter, for `send` and `linktest`."""

import argparse
from typing import TYPE_CHECKING

from rxd.cli import flags
from rxd.config.source import pluto_uri
from rxd.errors import InputError
from rxd.logs import note

if TYPE_CHECKING:
    from rxd.sending.base import Transmitter

EXIT_RADIO_FAILED = 1
_DEFAULT_DUTY_PERCENT = 1.0  # what most of Europe's 868 MHz band allows
_LEAST_DUTY_PERCENT = 0.001
_LOWEST_FREQUENCY_HZ = 100e3  # anything lower was meant in another unit
_MOST_GAIN_DB = 200


def decibels(text: str) -> float:
    return flags.number(-_MOST_GAIN_DB, _MOST_GAIN_DB)(text.lower().removesuffix("db").replace("−", "-"))


@flags.flag_type
def _frequency(text: str) -> float:
    frequency_hz = flags.hertz(text)
    if frequency_hz < _LOWEST_FREQUENCY_HZ:
        raise InputError(f"{text!r} is not a radio frequency; give it in full, such as 868.1M")
    return frequency_hz


def _duty_cycle(text: str) -> float:
    return flags.number(_LEAST_DUTY_PERCENT, 100)(text.removesuffix("%")) / 100


def add_transmitter_flags(parser: argparse.ArgumentParser, *, required: bool) -> "argparse._ArgumentGroup":
    """Returns their group, to which the command adds its flag for the gain."""
    group = parser.add_argument_group("the transmitter")
    which = group.add_mutually_exclusive_group(required=required)
    which.add_argument("--device", metavar="ARGS", help="a SoapySDR radio, such as driver=hackrf")
    which.add_argument("--uri", type=flags.flag_type(pluto_uri), help="a Pluto, such as ip:192.168.2.1")
    add = group.add_argument
    add("--frequency", type=_frequency, required=required, metavar="HZ", help="of the channel")
    add(
        "--duty-cycle",
        type=_duty_cycle,
        default=_DEFAULT_DUTY_PERCENT / 100,
        metavar="PERCENT",
        help=f"the share of time on the air (default: {_DEFAULT_DUTY_PERCENT:g})",
    )
    add("--rate", type=flags.sample_rate, metavar="HZ", help="(default: the lowest that suits the radio)")
    add("--antenna", metavar="NAME", help="the port of a SoapySDR radio")
    return group


def transmitter_from(args: argparse.Namespace, *, also_receives: bool = False) -> "Transmitter":
    """It has not been opened yet. What can be refused without the radio is refused here."""
    from rxd.sending.placement import check_rate
    from rxd.sending.pluto import PlutoTransmitter
    from rxd.sending.soapy import SoapyTransmitter

    if args.rate is not None:
        check_rate(args.bandwidth, args.rate)
    if args.uri is None:
        return SoapyTransmitter(args.device, args.antenna, one_stream=also_receives)
    if args.antenna is not None:
        note("--antenna does nothing on a Pluto", warning=True)
    return PlutoTransmitter(args.uri)
