"""Decode a recording at full speed, dropping nothing.

The channels come from the config and --plan, else from the recording if rxd made it, and flags change their
settings. With no channel and no such flag, rxd searches the recording and decodes what it finds. With flags
but no frequency it listens at the centre, and searches only if nothing decodes there.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from rxd.channel import Channel
from rxd.cli import flags
from rxd.cli.progress import progress_bar
from rxd.cli.seeking import Seeker
from rxd.cli.tables import PacketTable
from rxd.config import Config, load_config
from rxd.config.outputs import parse_endpoint
from rxd.config.service import MAX_WORKERS
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.errors import InputError
from rxd.logs import Throttle, note
from rxd.outputs import Message, Outputs, Stamp, encode
from rxd.recordings import Hints, Recording, open_recording
from rxd.records import Burst, Outcome
from rxd.service.clock import time_after
from rxd.service.monitor import STATUS_INTERVAL_S, status_fields
from rxd.service.pipeline import Pipeline, available_cores, decode_recording, load_receiver
from rxd.service.supervisor import SourceState
from rxd.units import format_hz


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="SigMF, WAV, bare samples and more, or - for standard input")
    add("-c", "--config", metavar="FILE", help="take channels, outputs and defaults from a config")
    add(
        "--workers",
        type=flags.whole(1, MAX_WORKERS),
        metavar="N",
        help="processes (default: one for each core)",
    )
    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one message a line, not a table")
    add("--telemetry", action="store_true", help="print telemetry too; the table gains the failed bursts")
    add("--publish", action="store_true", help="also publish, once a first subscriber is there")
    add("--endpoint", type=flags.flag_type(parse_endpoint), help="where --publish binds")
    flags.add_output_flags(parser)
    flags.add_recording_flags(parser)
    parser.add_argument(
        "--swap-iq", action=argparse.BooleanOptionalAction, help="undo a recorder's exchange of I and Q"
    )
    flags.add_channel_flags(parser)
    flags.add_decode_flags(parser)


def _settings(args: argparse.Namespace) -> Config:
    config = load_config(args.config) if args.config else Config()
    if args.plan:
        config = config.with_plan(args.plan)
    if args.endpoint:
        if not args.publish:
            raise InputError("--endpoint goes with --publish")
        publish = config.publish.model_copy(update={"endpoint": args.endpoint, "enabled": True})
        config = config.model_copy(update={"publish": publish})
    config = flags.with_output_flags(config, args).with_decode(args.decode, args.keys)
    if config.pcap and config.pcap.to_stdout and args.json:
        raise InputError("--json and a pcap cannot share standard output; give --pcap a file")
    return config


def describe(channels: tuple[Channel, ...]) -> str:
    def listed(values: list[str]) -> str:
        distinct = list(dict.fromkeys(values))
        return ", ".join(distinct if len(distinct) <= 8 else [*distinct[:2], "...", distinct[-1]])

    return (
        f"listening at {listed([format_hz(channel.frequency_hz) for channel in channels])}; "
        f"bandwidth {listed([format_hz(channel.bandwidth_hz) for channel in channels])}; "
        f"{listed([waveform for channel in channels for waveform in channel.waveforms])}; "
        f"SF {listed([str(sf) for channel in channels for sf in channel.sfs])}"
    )


def _printer(
    args: argparse.Namespace, config: Config, recording: Recording
) -> Callable[[list[Message]], None]:
    """Prints one burst's messages: its packet if it has one, then its telemetry."""
    table = PacketTable(sample_rate_hz=recording.sample_rate_hz)

    def show(messages: list[Message]) -> None:
        shown = [
            message
            for message in messages
            if args.telemetry or message["topic"] == "packet" or (args.damaged and "damaged" in message)
        ]
        if not shown or (config.pcap and config.pcap.to_stdout):
            return
        if args.json:
            sys.stdout.write("".join(encode(message).decode() + "\n" for message in shown))
            sys.stdout.flush()
        else:
            table.add(shown[0])

    return show


class _Replay:
    """A recording's way into the outputs: one pass, or a second on other channels if that gave no packet."""

    def __init__(self, recording: Recording, seeker: Seeker, outputs: Outputs) -> None:
        self._recording = recording
        self._seeker = seeker
        self._channels: tuple[Channel, ...] = ()
        self._outputs = outputs
        self._pipeline: Pipeline | None = None
        self._warnings_noted = 0
        self.outcomes: Counter[Outcome] = Counter()
        self.failures = Failures()

    def run(self, workers: int, show: Callable[[list[Message]], None]) -> None:
        self._seeker.prepare()
        self._decode(workers, show)
        if not self.outcomes[Outcome.DECODED] and self._seeker.move():
            note("nothing decoded at the centre, but the search found such a signal elsewhere")
            self._decode(workers, show)
        self._note_warnings()
        self._send_status(SourceState.ENDED)

    def _decode(self, workers: int, show: Callable[[list[Message]], None]) -> None:
        stream, status_due = self._seeker.stream, Throttle(STATUS_INTERVAL_S)
        self._channels, first_id = self._seeker.channels, self.outcomes.total()
        if self._channels:
            note(describe(self._channels))
        with progress_bar("Decoding", stream.total_samples, stream.sample_rate_hz) as advance:

            def on_progress(pipeline: Pipeline) -> None:
                self._pipeline = pipeline
                advance(pipeline.samples_decoded)
                self._note_warnings()
                if status_due.ready():
                    self._send_status(SourceState.STREAMING)

            bursts = decode_recording(stream, self._channels, workers=workers, on_progress=on_progress)
            with closing(bursts):
                for burst in bursts:
                    burst = replace(burst, burst_id=first_id + burst.burst_id) if first_id else burst
                    self._count(burst)
                    show(self._outputs.burst(burst, self._stamp(burst)))

    def _count(self, burst: Burst) -> None:
        self.outcomes[burst.outcome] += 1
        self.failures.count(burst)
        if burst.packet:
            self._seeker.decoded()
        if burst.error:
            note(f"burst {burst.burst_id} could not be processed:\n{burst.error}", warning=True)

    def _stamp(self, burst: Burst) -> Stamp:
        rate_hz, start = self._recording.sample_rate_hz, self._recording.start_time
        return Stamp(rate_hz, time_after(start, burst.data_start_sample / rate_hz))

    def _send_status(self, state: SourceState) -> None:
        self._outputs.status(status_fields(state, self._channels, self._pipeline, self.outcomes))

    def _note_warnings(self) -> None:
        for warning in self._recording.warnings[self._warnings_noted :]:
            self._warnings_noted += 1
            note(warning, warning=True)

    def summary(self, elapsed_s: float) -> str:
        packets = self.outcomes[Outcome.DECODED]
        failures = [
            f"{n} {outcome}" for outcome, n in self.outcomes.items() if outcome is not Outcome.DECODED
        ]
        signal_s = self._pipeline.decoded_s if self._pipeline else 0.0
        text = f"{packets} packet{'s' * (packets != 1)} from {signal_s:.2f} s of signal, in {elapsed_s:.2f} s"
        return f"{text}; bursts not decoded: {', '.join(failures)}" if failures else text


def run(args: argparse.Namespace) -> int:
    config, workers = _settings(args), args.workers or available_cores()
    source = config.source
    # What rxd saved from a radio with swap_iq is the right way round already.
    if args.swap_iq is None and source.swap_iq and source.radio is None:
        args.swap_iq = True
    from_config = Hints(
        format=source.format, sample_rate_hz=source.sample_rate_hz, center_hz=source.center_hz
    )
    with open_recording(args.file, flags=flags.recording_hints(args), config=from_config) as recording:
        config = config.with_band(recording.sample_rate_hz, recording.center_hz)
        for origin in recording.origins:
            note(origin)
        with closing(Seeker(args, config, recording, workers)) as seeker:
            with Outputs(config, publish=args.publish, lossless=True) as outputs:
                load_receiver(note, seeker.channels if config.channels() or recording.channels else None)
                if outputs.endpoint:
                    note(f"waiting for a subscriber on {outputs.endpoint}")
                    outputs.wait_for_subscriber()
                replay, began_s = _Replay(recording, seeker, outputs), time.monotonic()
                replay.run(workers, _printer(args, config, recording))
                note(replay.summary(time.monotonic() - began_s))
            if not replay.outcomes[Outcome.DECODED] and args.log_level != "error":
                note(f"nothing decoded: {seeker.explain(replay.failures)}", warning=True)
    return 0
