"""Send numbered frames at rising gains, receive them, and judge the link against theory.

It uses one full-duplex radio, or a second one to receive. You answer for keeping to your band's rules and
your licence. Never join a transmitter to a receiver without an attenuator of 30 dB or more.

  rxd linktest --simulated
  rxd linktest --uri ip:192.168.2.1 --frequency 868.1M --max-gain -30
  rxd linktest --device driver=hackrf --rx-device driver=rtlsdr --frequency 868.1M --max-gain 10

The exit status is 1 if a radio failed, or the verdict is a bad one.
"""

import argparse
import json
import math
import secrets
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from rxd.aside import written_aside
from rxd.channel import Channel
from rxd.cli import flags
from rxd.cli.modulation import add_modulation_flags, modulation_from
from rxd.cli.transmitter_flags import EXIT_RADIO_FAILED, add_transmitter_flags, decibels, transmitter_from
from rxd.config.source import SourceConfig, pluto_uri, rtl_tcp_address, soapy_arguments
from rxd.errors import InputError
from rxd.logs import note
from rxd.sending.stopping import Stop, Stopped, stop_on_signals
from rxd.sources.base import SourceError
from rxd.units import format_hz

if TYPE_CHECKING:
    from rxd.linktest.ladder import Step
    from rxd.linktest.link import Link
    from rxd.linktest.result import Result
    from rxd.transmit.modulator import Modulation

log = structlog.get_logger()

_SIMULATED_FREQUENCY_HZ, _SIMULATED_LIMIT_DB = 868.1e6, -20.0
_USUAL_SHORT_STEPS, _USUAL_LONG_STEP_FRAMES = 4, 24  # for the estimate of the time
_NOTABLE_S = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--simulated", action="store_true", help="use no radio")
    add(
        "--frames",
        type=flags.whole(1, 10_000),
        default=20,
        metavar="N",
        help="near the threshold (default: 20)",
    )
    add("--length", type=flags.whole(4, 1023), default=16, metavar="BYTES", help="of a payload (default: 16)")
    add("--report", type=Path, metavar="OUT.html", help="also draw the result")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = add_transmitter_flags(parser, required=False).add_argument
    add("--max-gain", "--gain", type=decibels, metavar="DB", help="the limit, on the radio's own scale")
    add("--min-gain", type=decibels, metavar="DB", help="(default: the radio's lowest, and 20 dB of scaling)")

    group = parser.add_argument_group("the receiver (default: the radio that transmits)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--rx-device", metavar="ARGS", help="a SoapySDR radio")
    add("--rx-uri", type=flags.flag_type(pluto_uri), metavar="URI", help="a Pluto")
    add("--rx-rtl-tcp", type=flags.flag_type(rtl_tcp_address), metavar="HOST:PORT", help="an rtl_tcp server")
    group.add_argument("--rx-gain", type=decibels, default=30.0, metavar="DB", help="(default: 30)")
    group.add_argument("--rx-antenna", metavar="NAME", help="the port of a SoapySDR radio")
    add_modulation_flags(parser)


def _check_flags(args: argparse.Namespace) -> None:
    radios = (args.device, args.uri, args.rx_device, args.rx_uri, args.rx_rtl_tcp)
    if flags.raw_format(args):
        raise InputError("a link test needs frames, and --raw bursts have no check")
    if args.simulated:
        if any(radio is not None for radio in radios):
            raise InputError("--simulated uses no radio; leave it out, or name none")
        args.frequency = args.frequency or _SIMULATED_FREQUENCY_HZ
        args.max_gain = _SIMULATED_LIMIT_DB if args.max_gain is None else args.max_gain
    elif args.device is None and args.uri is None:
        raise InputError("name the transmitter with --device or --uri, or give --simulated")
    elif args.frequency is None or args.max_gain is None:
        raise InputError("--frequency and --max-gain have no default: give both")
    if not (args.rx_antenna or "").isprintable():
        raise InputError(f"--rx-antenna {args.rx_antenna!r} holds a control character")
    if args.min_gain is not None and args.min_gain > args.max_gain:
        raise InputError(f"--min-gain {args.min_gain:g} is above --max-gain {args.max_gain:g}")
    if args.report and (args.report.is_dir() or not args.report.parent.is_dir()):
        raise InputError(f"cannot write --report {args.report}: name a file in a folder that exists")


def _receiver_keys(args: argparse.Namespace) -> tuple[dict[str, object], bool]:
    """The keys of `[source]` that name the receiver, and whether it is the radio that transmits."""
    if args.rx_rtl_tcp:
        return {"address": args.rx_rtl_tcp}, False
    if args.rx_uri or (args.uri and args.rx_device is None):
        return {"uri": args.rx_uri or args.uri}, args.rx_uri in (None, args.uri)
    device = args.device if args.rx_device is None else args.rx_device
    arguments = soapy_arguments(device)
    is_same = args.device is not None and arguments == soapy_arguments(args.device)
    return {"device": device, "antenna": args.rx_antenna}, is_same


def _open_radios(
    args: argparse.Namespace, modulation: "Modulation", channel: Channel, stop: Stop, resources: ExitStack
) -> "Link":
    from rxd.config.tuning import choose_tuning
    from rxd.linktest.radios import RadioLink
    from rxd.sending.pluto import PlutoTransmitter
    from rxd.sending.sender import Sender
    from rxd.service.inputs import radio_input
    from rxd.service.supervisor import Input
    from rxd.sources.pluto import PlutoSource

    keys, one_radio = _receiver_keys(args)
    transmitter = resources.enter_context(closing(transmitter_from(args, also_receives=one_radio)))
    sender = Sender(
        transmitter, modulation, args.frequency, rate_hz=args.rate, duty_cycle=args.duty_cycle, stop=stop
    )
    sender.check(bytes(args.length))
    if one_radio and not sender.offer.full_duplex:
        raise InputError(
            f"{sender.offer.description} cannot receive while it transmits; "
            "name a second radio with --rx-device, --rx-uri or --rx-rtl-tcp"
        )
    # One radio may have one sample clock for both directions.
    rate_hz = sender.tuning.sample_rate_hz if one_radio else None
    section = SourceConfig.model_validate(keys | {"gain_db": args.rx_gain, "sample_rate_hz": rate_hz})
    tuning = choose_tuning([channel], section.radio, rate_hz)
    if one_radio and isinstance(transmitter, PlutoTransmitter):
        input_ = Input(PlutoSource(section, *tuning, shared=lambda: transmitter.radio))
    else:
        input_ = radio_input(section, [channel], *tuning)
    link = resources.enter_context(closing(RadioLink(sender, input_, channel, stop)))
    resources.callback(transmitter.close)  # silent first, even if the receiver is slow to stop
    try:
        link.start()
    except InputError as error:
        words = str(error).replace("source.gain_db", "--rx-gain").replace("source.antenna", "--rx-antenna")
        raise InputError(words) from None
    return link


def _tell(step: "Step") -> None:
    snr = "" if step.snr_db is None else f", at an SNR of {step.snr_db:.1f} dB"
    note(f"gain {step.gain_db:g} dB: {step.sent - step.lost} of {step.sent} frames heard{snr}")


def _warn_of_duration(args: argparse.Namespace, modulation: "Modulation") -> None:
    frames = _USUAL_LONG_STEP_FRAMES + _USUAL_SHORT_STEPS * args.frames
    duration_s = frames * modulation.airtime_s(modulation.frame(bytes(args.length))) / args.duty_cycle
    if duration_s > _NOTABLE_S:
        advice = "; on a cable, give --duty-cycle 100" * (args.duty_cycle < 1)
        percent, minutes = 100 * args.duty_cycle, math.ceil(duration_s / 60)
        note(f"at a duty cycle of {percent:g} % this takes about {minutes} min{advice}")


def _show(args: argparse.Namespace, result: "Result") -> None:
    print(json.dumps(result.json()) if args.json else result.text())
    if args.report:
        try:
            with written_aside(args.report) as aside:
                aside.write_text(result.html(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write --report {args.report}: {error.strerror}") from None


def _settings(args: argparse.Namespace, modulation: "Modulation") -> dict[str, str]:
    place = f"{format_hz(args.bandwidth)} wide on {format_hz(args.frequency)}"
    facts = {"frames": f"{modulation}, {args.length} bytes, {place}"}
    if not args.simulated:
        facts["settings"] = f"receive gain {args.rx_gain:g} dB, duty cycle {100 * args.duty_cycle:g} %"
    return facts


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    modulation = modulation_from(args)

    from rxd.linktest.ladder import Ladder
    from rxd.linktest.result import Result, host_facts
    from rxd.linktest.simulated import SimulatedLink, ideal_threshold_db
    from rxd.linktest.theory import Theory
    from rxd.linktest.verdict import cut_short, judge, threshold_snr_db
    from rxd.service.pipeline import load_receiver

    theory, channel = Theory(modulation, args.length), modulation.channel(args.frequency, args.length)
    load_receiver(note, [channel])
    ladder, ideal_db = None, None
    try:
        with stop_on_signals() as stop:
            with ExitStack() as resources:
                if args.simulated:
                    link: Link = SimulatedLink(modulation, channel, stop)
                else:
                    link = _open_radios(args, modulation, channel, stop, resources)
                    _warn_of_duration(args, modulation)
                # Another test's frames, from near by or from a queue, must not count for this one.
                number = 0 if args.simulated else secrets.randbits(32)
                ladder = Ladder(
                    link, theory, length=args.length, frames=args.frames, first_number=number, on_step=_tell
                )
                ladder.run(args.min_gain, args.max_gain)
            if not args.simulated and threshold_snr_db(ladder.steps()) is not None:
                note("simulating the same test with ideal radios, to compare")
                ideal_db = ideal_threshold_db(modulation, channel, theory, args.length, stop)
    except (Stopped, SourceError) as error:
        log.error(str(error))
        verdict = cut_short(str(error))
        status = error.exit_status if isinstance(error, Stopped) else EXIT_RADIO_FAILED
    else:
        verdict = judge(ladder.steps(), theory, ladder.outcomes, damaged=ladder.damaged, ideal_db=ideal_db)
        status = 0 if verdict.passed else EXIT_RADIO_FAILED
    if ladder and ladder.steps():
        bursts = ", ".join(f"{count} {outcome}" for outcome, count in ladder.outcomes.items())
        facts = host_facts() | _settings(args, modulation) | link.facts() | {"bursts": bursts or "none"}
        _show(args, Result(ladder.steps(), theory, verdict, facts))
    return status
