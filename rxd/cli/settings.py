"""The config of `run`, `check` and `record`: from a file, from flags, or from a file that flags amend."""

import argparse
import re
from typing import Any

import tomli_w

from rxd.channel import Channel
from rxd.cli import flags
from rxd.config import Config, load_config
from rxd.config.channel import channel_table, channel_toml
from rxd.config.loading import validate_config
from rxd.config.source import SourceConfig
from rxd.errors import InputError

# Each flag, and the key of `[source]` that it sets.
_RADIO_FLAGS = {"device": "device", "uri": "uri", "rtl_tcp": "address"}
_TUNING_FLAGS = {"gain": "gain_db", "rate": "sample_rate_hz", "center": "center_hz", "ppm": "correction_ppm"}
_RADIO_CHOICES = "--device, --uri or --rtl-tcp"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", metavar="FILE", help="flags take the place of its settings")
    group = parser.add_argument_group("the radio")
    add = group.add_mutually_exclusive_group().add_argument
    add("--device", metavar="ARGS", help="a SoapySDR radio, such as driver=rtlsdr")
    add("--uri", metavar="URI", help="a Pluto, such as ip:192.168.2.1")
    add("--rtl-tcp", metavar="HOST:PORT", help="an rtl_tcp server")
    add = group.add_argument
    add("--gain", metavar="DB", help="such as 30 (default: auto)")
    add("--rate", type=flags.sample_rate, metavar="HZ", help="sample rate (default: to cover the channels)")
    add("--center", "--centre", type=flags.hertz, metavar="HZ", help="centre frequency (default: likewise)")
    add("--ppm", type=float, help="the error of the radio's crystal; positive if it is fast")
    flags.add_channel_flags(parser)
    flags.add_decode_flags(parser)


def names_a_radio(args: argparse.Namespace) -> bool:
    return any(getattr(args, flag) is not None for flag in _RADIO_FLAGS)


def require_source(args: argparse.Namespace) -> None:
    if args.config is None and not names_a_radio(args):
        raise InputError(
            f"give --config FILE, or a radio with {_RADIO_CHOICES}, "
            "such as: --device driver=rtlsdr --plan meshtastic-us-longfast"
        )


def require_channels(args: argparse.Namespace, config: Config) -> None:
    if args.config is None and not config.channels():
        raise InputError(
            "there is nothing to listen for: give --plan (see `rxd check --list-plans`) or --frequency"
        )


def config_from(args: argparse.Namespace) -> Config:
    config = load_config(args.config) if args.config else Config()
    if args.plan:
        config = config.with_plan(args.plan)
    config = config.model_copy(update={"source": _source(args, config.source)})
    return _with_channel_flags(args, _fitted(config).with_decode(args.decode, args.keys))


def _fitted(config: Config) -> Config:
    """A plan for a whole band needs the rate and the centre now. A file may tell them, but a pipe cannot."""
    source = config.source
    if not config.whole_band:
        return config
    if source.kind != "file":
        return config.with_band(*config.tuning())
    if source.path is None or str(source.path) == "-" or (source.path.exists() and not source.path.is_file()):
        return config
    from rxd.recordings import Hints, open_recording

    hints = Hints(source.format, source.sample_rate_hz, source.center_hz)
    with open_recording(source.path, config=hints) as recording:
        return config.with_band(recording.sample_rate_hz, recording.center_hz)


def _source(args: argparse.Namespace, source: SourceConfig) -> SourceConfig:
    given = {
        flag: value for flag in _RADIO_FLAGS | _TUNING_FLAGS if (value := getattr(args, flag)) is not None
    }
    if not given:
        return source
    table = source.model_dump(exclude_unset=True)
    if names_a_radio(args):
        table = {
            key: value for key, value in table.items() if key not in ("kind", "path", *_RADIO_FLAGS.values())
        }
    keys = {flag: (_RADIO_FLAGS | _TUNING_FLAGS)[flag] for flag in given}
    try:
        return validate_config({"source": table | {keys[flag]: given[flag] for flag in given}}).source
    except InputError as error:
        message = str(error)
        for flag, key in keys.items():
            message = message.replace(f"source.{key}", f"--{flag.replace('_', '-')}")
        raise InputError(message) from None


def _with_channel_flags(args: argparse.Namespace, config: Config) -> Config:
    """Channels that flags have changed are spelt out, in place of the plans that they came from."""
    base, center_hz = config.channels(), config.source.center_hz
    if args.offset and center_hz is None:
        raise InputError("--offset counts from the centre: give --center too, or --frequency")
    if not (base or args.frequency or args.offset):
        return config
    channels = flags.apply_channel_flags(args, base or [Channel()], center_hz or 0.0)
    if channels == base:
        return config
    try:
        return with_channels(config, channels)
    except InputError as error:
        raise InputError(re.sub(r"channel\[\d+\]\.frequency_hz( =)?", "--frequency", str(error))) from None


def with_channels(config: Config, channels: tuple[Channel, ...]) -> Config:
    tables = validate_config({"channel": list(map(channel_table, channels))}).channel
    config = config.with_decode(config.networks() or None)  # the plans' networks are still read
    return config.model_copy(update={"plan": (), "channel": tables})


def config_text(config: Config) -> str:
    """A config that flags made, as TOML. What rxd chooses is left out: a radio may offer other values."""
    document: dict[str, Any] = config.model_dump(mode="json", exclude_defaults=True, exclude={"channel"})
    if config.decode:  # even with nothing but defaults, the table turns the decoders on
        document.setdefault("decode", {})
    if len(config.plan) == 1:
        document["plan"] = config.plan[0]
    for key, value in document["source"].items():
        if isinstance(value, float) and value.is_integer():
            document["source"][key] = int(value)
    return "\n".join([tomli_w.dumps(document), *(channel_toml(table.channel()) for table in config.channel)])
