"""Save a radio's samples, to replay or inspect them later. It takes `rxd run`'s config or flags:

  rxd record capture.sigmf-meta --seconds 10 --device driver=rtlsdr --plan meshtastic-us-longfast

The channels are stored with the samples, so `rxd replay capture.sigmf-meta` needs no flag. Without channels,
give --center and --rate. Ctrl-C ends it early, and keeps what it has.
"""

import argparse
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from rxd.channel import Channel
from rxd.cli import flags, settings
from rxd.cli.progress import progress_bar
from rxd.config import Config, check_channels
from rxd.errors import InputError
from rxd.logs import note, printable
from rxd.recordings import RecordingWriter, sigmf
from rxd.recordings.names import EXTENSION_FORMATS
from rxd.service.inputs import open_input
from rxd.sources.base import Source, SourceError
from rxd.units import format_hz, format_rate

EXIT_CUT_SHORT = 1
_MAX_SECONDS = 86_400
_EMPTY_READ_S = 0.01  # a driver's timeout may return at once
_KNOWN_SUFFIXES = (sigmf.META, sigmf.DATA, ".sigmf", ".wav", *EXTENSION_FORMATS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", metavar="OUT", help="SigMF, unless it ends in .wav or a type such as .cf32")
    add("--seconds", type=flags.number(0.001, _MAX_SECONDS), required=True, metavar="N", help="how long")
    add("--format", metavar="TYPE", help="sample type (default: ci16_le from a radio, else cf32_le)")
    settings.add_arguments(parser)


def _tunable(config: Config) -> Config:
    """A source is tuned to cover its channels. Where there are none, a narrow one stands in for them."""
    if config.channels():
        return config
    rate_hz, center_hz = config.source.sample_rate_hz, config.source.center_hz
    if rate_hz is None or center_hz is None:
        raise InputError("say what to record: give --plan or --frequency, or else --center and --rate")
    # Clear of the spur at the centre and of the band's edge, so that it draws no warning.
    return settings.with_channels(config, (Channel(center_hz + rate_hz / 4, rate_hz / 16),))


def _destination(args: argparse.Namespace, config: Config) -> Path:
    path = Path(args.out)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the recording, such as {path / 'capture.sigmf-meta'}")
    if args.out != "-" and path.suffix.lower() not in _KNOWN_SUFFIXES:
        path = Path(args.out + sigmf.META)
    played = config.source.path if config.source.kind == "file" else None
    if played and _samples_file(played).resolve() == _samples_file(path).resolve():
        raise InputError(f"{args.out} is the config's source; name another file")
    return path


def _samples_file(path: Path) -> Path:
    is_pair = path.suffix.lower() == sigmf.META or Path(f"{path}{sigmf.META}").exists()
    return Path(str(path).removesuffix(sigmf.META) + sigmf.DATA) if is_pair else path


def _copy(
    source: Source, writer: RecordingWriter, count: int, timeout_s: float, advance: Callable[[int], None]
) -> None:
    """Write `count` samples, or as many as a file has. Raises `SourceError` and `OSError`."""
    last_samples_s = time.monotonic()
    while writer.samples_written < count and (block := source.read()) is not None:
        if block.lost_before != 0 and writer.samples_written:
            writer.skip(block.lost_before or 1)  # a gap of unknown length still ends the frames across it
        if len(block.samples):
            writer.write(block.samples[: count - writer.samples_written])
            advance(writer.samples_written)
            last_samples_s = time.monotonic()
        elif time.monotonic() - last_samples_s > timeout_s:
            raise SourceError(f"no samples for {timeout_s:g} s")
        else:
            time.sleep(_EMPTY_READ_S)


def run(args: argparse.Namespace) -> int:
    settings.require_source(args)
    config = settings.config_from(args)
    path = _destination(args, config)
    # 16 bits hold every common radio's samples exactly, in half the space of floats.
    from_radio = config.radio and path.suffix.lower() not in EXTENSION_FORMATS
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as resources:
        input_ = open_input(_tunable(config), resources)
        source = resources.enter_context(closing(input_.source))
        try:
            info = source.open()
        except SourceError as error:
            raise InputError(f"cannot open the source: {error}") from None
        rate_hz, count = info.sample_rate_hz, max(round(args.seconds * info.sample_rate_hz), 1)
        check_channels(config.channels(), rate_hz, info.center_hz)
        writer = RecordingWriter(
            path,
            rate_hz,
            info.center_hz,
            format=args.format or ("ci16_le" if from_radio else None),
            start_time=datetime.now(UTC) if input_.live else input_.start_time,
            channels=config.channels(),
            description=f"Recorded by rxd from {printable(info.description)}",
        )
        failure = None
        try:
            with writer, progress_bar("Recording", count, rate_hz) as advance, suppress(KeyboardInterrupt):
                _copy(source, writer, count, config.processing.stall_timeout_s, advance)
        except BrokenPipeError:
            raise
        except SourceError as error:
            failure = f"the source failed: {error}"
        except OSError as error:
            failure = f"cannot write {path}: {error.strerror}"
    note(
        f"recorded {writer.samples_written / rate_hz:.3f} s to {path}: "
        f"{writer.format} at {format_rate(rate_hz)} around {format_hz(info.center_hz)}"
    )
    if writer.samples_skipped:
        note(
            "the source lost samples, so the recording has gaps: try a lower --rate or a faster disk",
            warning=True,
        )
    if writer.clipped_values:
        note(f"{writer.clipped_values} values were clipped; give --format cf32_le", warning=True)
    if failure:
        note(f"the recording is cut short: {failure}", warning=True)
    return EXIT_CUT_SHORT if failure else 0
