"""Validate a config, and show what `rxd run` would do with it. No radio, socket or output is opened.

Given `rxd run`'s flags in place of a config, it prints the config that they stand for:

  rxd check --device driver=rtlsdr --plan meshtastic-us-longfast > rxd.toml
"""

import argparse
import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rxd.channel import Channel
from rxd.cli import flags, settings
from rxd.config import Config, check_channels
from rxd.config.plans import load_plan, plan_description, plan_names
from rxd.config.tuning import tuning_notes
from rxd.errors import InputError
from rxd.logs import printable
from rxd.outputs.hub import check_outputs
from rxd.recordings import Hints, open_recording
from rxd.service.load import estimate_load
from rxd.service.pipeline import available_cores
from rxd.units import format_hz, format_rate

_MAX_CHANNEL_NOTES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_arguments(parser)
    flags.add_web_flag(parser)
    flags.add_output_flags(parser)
    parser.add_argument("--list-plans", action="store_true", help="list the channel plans and exit")


def _describe(channel: Channel) -> str:
    words = [
        format_hz(channel.frequency_hz),
        f"{format_hz(channel.bandwidth_hz)} wide",
        " and ".join(channel.waveforms),
        "SF " + " ".join(map(str, channel.sfs)),
    ]
    if channel.receiver != "refined":
        words.append(f"{channel.receiver} receiver")
    if (raw := channel.raw) and "psk-css" in channel.waveforms:
        words.append(
            f"raw bursts of {raw.symbols} symbols (lead-in {raw.lead_in}, PSK order {raw.psk_order})"
        )
    if "lora" in channel.waveforms:
        lora, header = channel.lora, channel.lora.implicit
        if lora.sync_words:
            words.append("sync word " + " ".join(f"0x{word:02X}" for word in lora.sync_words))
        if lora.ldro is not None:
            words.append(f"LDRO {'on' if lora.ldro else 'off'}")
        if lora.invert_iq:
            words.append("inverted IQ")
        if header:
            crc = "CRC" if header.crc else "no CRC"
            words.append(f"implicit header ({header.length} bytes, 4/{header.coding_rate + 4}, {crc})")
    return ", ".join(words)


def _channel_rows(config: Config) -> list[tuple[str, str]]:
    """A row for each channel. A whole band has too many, so those that differ only in frequency share one."""
    channels = config.channels()
    if not config.whole_band:
        return [(f"channel {number}", _describe(channel)) for number, channel in enumerate(channels, start=1)]
    runs = (list(run) for _, run in itertools.groupby(channels, lambda each: replace(each, frequency_hz=0)))
    return [
        (f"{len(run)} channels", f"{format_hz(run[0].frequency_hz)} to {_describe(run[-1])}")
        if len(run) > 1
        else ("1 channel", _describe(run[0]))
        for run in runs
    ]


def _outputs(config: Config) -> list[tuple[str, str]]:
    publish, udp, mqtt = config.publish, config.forward.semtech_udp, config.forward.mqtt
    rows = {
        "decode": ", ".join(config.networks()),
        "publish": publish.endpoint + " with CURVE" * bool(publish.curve) if publish.enabled else "off",
        "web": config.web and f"http://{config.web.listen}/",
        "metrics": config.metrics and config.metrics.listen,
        "journal": config.journal and config.journal.path,
        "capture": config.capture and f"{config.capture.bursts} bursts to {config.capture.path}",
        "pcap": config.pcap and config.pcap.path,
        "semtech": udp and f"{udp.server} as {udp.gateway_eui}",
        "mqtt": mqtt and f"{mqtt.server} as {mqtt.gateway_id}" + " with TLS" * mqtt.tls,
    }
    return [(name, str(value)) for name, value in rows.items() if value]


class _Band(NamedTuple):
    sample_rate_hz: float
    description: str


def _band(config: Config, notes: list[str]) -> _Band | None:
    """Check the channels against the band, wherever the config says enough to know it."""
    source, channels = config.source, config.channels()
    if source.kind is not None:
        source.check_runnable()
    if source.kind is None or (source.kind == "file" and not channels):
        notes.append(
            f"there is no {'channel' if source.kind else 'source.kind'}: only `rxd replay` can use this"
        )
    if source.kind not in (None, "file"):
        rate_hz, center_hz = config.tuning()
        if config.radio:
            notes += tuning_notes(channels, config.radio, rate_hz, center_hz)
    elif source.path is not None and (source.path.is_file() or not source.path.exists()):
        hints = Hints(source.format, source.sample_rate_hz, source.center_hz)
        if not source.path.exists() and not source.path.with_name(f"{source.path.name}.sigmf-meta").exists():
            if str(source.path) != "-":
                notes.append(f"source.path {source.path} does not exist yet; `rxd run` will need it")
            return _given_band(config)
        with open_recording(source.path, config=hints) as recording:
            rate_hz, center_hz = recording.sample_rate_hz, recording.center_hz
            notes += recording.warnings
        check_channels(channels, rate_hz, center_hz)
        return _Band(rate_hz, "; ".join(recording.origins))
    else:
        return _given_band(config)
    chosen = " (chosen by rxd)"
    rate = format_rate(rate_hz) + chosen * (rate_hz != source.sample_rate_hz)
    return _Band(rate_hz, f"{rate} around {format_hz(center_hz)}" + chosen * (center_hz != source.center_hz))


def _given_band(config: Config) -> _Band | None:
    rate_hz, center_hz = config.source.sample_rate_hz, config.source.center_hz
    if rate_hz is None or center_hz is None:
        return None
    check_channels(config.channels(), rate_hz, center_hz)
    return _Band(rate_hz, f"{format_rate(rate_hz)} around {format_hz(center_hz)}")


def _channel_notes(channels: Sequence[Channel]) -> list[str]:
    notes = []
    for (first, a), (second, b) in itertools.combinations(enumerate(channels, start=1), 2):
        shared = set(a.waveforms) & set(b.waveforms)
        if a.lora.invert_iq != b.lora.invert_iq:
            shared.discard("lora")
        same_place = (a.frequency_hz, a.bandwidth_hz) == (b.frequency_hz, b.bandwidth_hz)
        if same_place and shared and set(a.sfs) & set(b.sfs):
            notes.append(f"channels {first} and {second} overlap, so a frame may be reported twice")
    for number, channel in enumerate(channels, start=1):
        if channel.raw and "psk-css" not in channel.waveforms:
            notes.append(f"channel {number} does not listen for PSK-CSS, so [channel.raw] has no effect")
    return notes[:_MAX_CHANNEL_NOTES]


def run(args: argparse.Namespace) -> int:
    if args.list_plans:
        width = max(map(len, plan_names()))
        for name in plan_names():
            channels = load_plan(name)
            detail = _describe(channels[0]) if len(channels) == 1 else f"{len(channels)} channels"
            print(f"{name:{width}}  {plan_description(name)}: {detail}")
        return 0
    if args.plan is None:
        settings.require_source(args)
    config = flags.with_web_flag(flags.with_output_flags(settings.config_from(args), args), args)
    settings.require_channels(args, config)
    source, channels = config.source, config.channels()
    notes = [f"source.{key} has no effect on a {source.kind} source" for key in source.unused_keys()]
    try:
        band = _band(config, notes)
        check_outputs(config)
        if config.web:
            from rxd.web.access import read_token

            read_token(config.web)
    except InputError as error:
        raise InputError(f"{args.config}: {error}" if args.config else str(error)) from None
    places = {"pluto": source.uri, "soapy": source.device, "rtl_tcp": source.address, "file": source.path}
    address = places.get(source.kind or "")
    rows = [
        ("source", source.kind and f"{source.kind} {address or ''}".strip()),
        ("band", band and band.description),
    ]
    rows += _channel_rows(config)
    if band and channels:
        load = estimate_load(channels, band.sample_rate_hz)
        rows.append(("load", str(load)))
        if warning := load.warning(config.processing.workers, available_cores()):
            notes.append(warning)
    rows += [*_outputs(config), *(("note", note) for note in notes + _channel_notes(channels))]
    lines = [
        f"{args.config or args.plan or 'the flags'}: ok",
        *(f"  {name:11} {text}" for name, text in rows if text),
    ]
    summary = printable("\n".join(lines))
    if args.config is None and settings.names_a_radio(args):
        # The summary is a comment, so that the whole output can be saved as the config.
        print(textwrap.indent(summary, "# "), settings.config_text(config), sep="\n\n", end="")
    else:
        print(summary)
    return 0
