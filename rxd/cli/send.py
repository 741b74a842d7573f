"""Transmit one burst for each payload, through a Pluto or a SoapySDR radio.

You answer for keeping to your band's rules and your licence. The payload file has one payload a line, in
hex, as for `rxd synth`. From a pipe, each line goes out as it arrives.

  rxd send --uri ip:192.168.2.1 --frequency 868.1M --gain -40 --text hello

The exit status is 1 if the radio failed, or a burst did not go out whole.
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import structlog

from rxd.cli import flags, payload_lines
from rxd.cli.modulation import add_modulation_flags, modulation_from
from rxd.cli.transmitter_flags import EXIT_RADIO_FAILED, add_transmitter_flags, decibels, transmitter_from
from rxd.errors import InputError
from rxd.logs import note
from rxd.sending.stopping import Stop, Stopped, stop_on_signals
from rxd.sources.base import SourceError
from rxd.units import format_hz, format_rate

if TYPE_CHECKING:
    from rxd.sending.sender import Sender

log = structlog.get_logger()

_MOST_REPEATS = 10**9
_NOTABLE_WAIT_S = 2.0  # a longer wait for the duty cycle is explained, or it would look like a hang


@dataclass(slots=True)
class _Tally:
    whole: int = 0
    damaged: int = 0
    refused: int = 0  # lines of a pipe that could not be sent
    wait_explained: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to send")
    what = group.add_mutually_exclusive_group(required=True)
    what.add_argument("--payloads", metavar="FILE", help="lines of hex, or - for standard input")
    what.add_argument("--text", action="append", help="one payload, as text; repeatable")
    group.add_argument(
        "--repeat", type=flags.whole(1, _MOST_REPEATS), default=1, metavar="N", help="send it all N times"
    )
    add_transmitter_flags(parser, required=True).add_argument(
        "--gain",
        type=decibels,
        required=True,
        metavar="DB",
        help="on the radio's own scale: -89.75 to 0 on a Pluto, 0 to 61 on a HackRF",
    )
    add_modulation_flags(parser)


def _known_payloads(args: argparse.Namespace) -> dict[int, bytes] | None:
    """By line number. None for a pipe, whose lines are yet to come."""
    if args.text is not None:
        return {number: os.fsencode(text) for number, text in enumerate(args.text, start=1)}
    if args.repeat == 1 and payload_lines.is_pipe(args.payloads):
        return None
    return payload_lines.read_payloads(args.payloads)


def _arriving_payloads(name: str, sender: "Sender", stop: Stop, tally: _Tally) -> Iterator[tuple[int, bytes]]:
    """A bad line is reported and passed over, so that it does not cost the lines behind it."""
    for number, line in enumerate(payload_lines.arriving_lines(name, stop.check), start=1):
        stop.check()
        try:
            if len(line) >= payload_lines.MAX_LINE_CHARACTERS:
                raise InputError(f"{name}, line {number} is longer than any payload")
            if (payload := payload_lines.parse_line(name, number, line)) is None:
                continue
            payload_lines.check_payloads(name, {number: payload}, sender.check)
        except InputError as error:
            tally.refused += 1
            note(str(error), warning=True)
        else:
            yield number, payload


def _send_one(sender: "Sender", number: int, payload: bytes, tally: _Tally) -> None:
    if sender.wait_s > _NOTABLE_WAIT_S and not tally.wait_explained:
        tally.wait_explained = True
        note(f"waiting {sender.wait_s:.0f} s to keep to the duty cycle; --duty-cycle sets it")
    if damage := sender.send(payload):
        tally.damaged += 1
        note(f"the burst of line {number} did not go out whole: {damage}", warning=True)
    else:
        tally.whole += 1
        log.debug("sent", line=number, bytes=len(payload))


def _send_all(
    args: argparse.Namespace, sender: "Sender", known: dict[int, bytes] | None, stop: Stop, tally: _Tally
) -> None:
    if known is None:
        for number, payload in _arriving_payloads(args.payloads, sender, stop, tally):
            _send_one(sender, number, payload, tally)
        if not (tally.whole or tally.damaged or tally.refused):
            raise InputError(f"--payloads {args.payloads} ended without a payload")
        return
    payload_lines.check_payloads(args.payloads or "--text", known, sender.check)
    for _ in range(args.repeat):
        for number, payload in known.items():
            _send_one(sender, number, payload, tally)


def run(args: argparse.Namespace) -> int:
    from rxd.sending.sender import Sender

    modulation = modulation_from(args)
    transmitter = transmitter_from(args)
    known = _known_payloads(args)
    modulation.frame(b"")  # flags that do not go together are refused before the radio is touched
    payload_lines.check_payloads(args.payloads or "--text", known or {}, modulation.frame)

    tally = _Tally()
    try:
        with stop_on_signals() as stop, closing(transmitter):
            sender = Sender(
                transmitter,
                modulation,
                args.frequency,
                rate_hz=args.rate,
                duty_cycle=args.duty_cycle,
                stop=stop,
            )
            gain_db = sender.checked_gain_db("--gain", args.gain)
            sender.set_gain(gain_db)
            note(
                f"sending {modulation} on {format_hz(args.frequency)} at a gain of {gain_db:g} dB, through "
                f"{sender.offer.description} at {format_rate(sender.tuning.sample_rate_hz)} "
                f"around {format_hz(sender.tuning.center_hz)}"
            )
            _send_all(args, sender, known, stop, tally)
    except Stopped as stopped:
        note(f"{stopped} after {tally.whole} whole burst(s)")
        return stopped.exit_status
    except SourceError as error:
        log.error(str(error), whole_bursts=tally.whole)
        return EXIT_RADIO_FAILED

    quiet = f"; the duty cycle allows the next in {sender.wait_s:.0f} s" * (sender.wait_s > _NOTABLE_WAIT_S)
    note(f"sent {tally.whole + tally.damaged} burst(s), {sender.airtime_s:.3f} s on the air{quiet}")
    if tally.damaged:
        log.error(f"{tally.damaged} burst(s) did not go out whole; try a lower --rate, or a less busy host")
        return EXIT_RADIO_FAILED
    if tally.refused:
        raise InputError(f"{tally.refused} line(s) of {args.payloads} could not be sent")
    return 0
