"""What a replay listens to: the channels that it was given, or those that a search of the recording finds."""

import argparse
import gc
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from rxd.channel import MIN_SAMPLES_PER_CHIP, Channel
from rxd.cli import flags
from rxd.cli.progress import share_bar
from rxd.config import Config, check_channels
from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.search.bandwidths import SAME_BANDWIDTH
from rxd.diagnose.spool import Spool
from rxd.diagnose.streams import Stream, Swapped
from rxd.logs import note
from rxd.recordings import Recording

if TYPE_CHECKING:
    from rxd.diagnose.search.survey import Survey

PIPE_SAMPLES = 1 << 24  # kept of a pipe, for a search or a hint
PIPE_PATIENCE_S = 3.0  # how long a search waits for a pipe that a radio fills in real time
PIPE_BACKLOG_SAMPLES = 1 << 26  # that such a pipe may add during the search: 28 s at 2.4 MS/s


class Seeker:
    """Gives the `stream` and `channels` of a replay. Making one checks the flags, and reads nothing."""

    def __init__(
        self, args: argparse.Namespace, config: Config, recording: Recording, workers: int = 1
    ) -> None:
        self._args, self._recording, self._workers = args, recording, workers
        default = Channel(frequency_hz=recording.center_hz)
        given = config.channels() or recording.channels
        self.channels = flags.apply_channel_flags(args, given or (default,), recording.center_hz)
        self._placed = bool(given or args.frequency or args.offset)
        narrowed = args.sf or args.bandwidth or args.waveform or args.invert_iq is not None
        self._blind = not (self._placed or narrowed) and self.channels == (default,)
        if (
            self._placed
            or args.bandwidth
            or recording.sample_rate_hz >= MIN_SAMPLES_PER_CHIP * default.bandwidth_hz
        ):
            check_channels(self.channels, recording.sample_rate_hz, recording.center_hz)
            self._tried = self.channels
        else:  # the rate is too low for the usual bandwidth, so only a search can tell which it is
            self._tried, self.channels = self.channels, ()
        self._spool = None if recording.seekable else Spool(recording, PIPE_SAMPLES)
        self._swapped = bool(args.swap_iq)
        self._found: Survey | None = None

    def close(self) -> None:
        if self._spool:
            self._spool.close()

    def _oriented(self, stream: Stream) -> Stream:
        return Swapped(stream) if self._swapped else stream

    @property
    def stream(self) -> Stream:
        return self._oriented(self._spool or self._recording)

    @property
    def _rereadable(self) -> Stream:
        return self._oriented(self._spool.head() if self._spool else self._recording)

    def decoded(self) -> None:
        """A packet has come, so a pipe's samples will not be needed again."""
        if self._spool:
            self._spool.stop_keeping()

    def _survey(self, stream: Stream, also: Sequence[Channel] = ()) -> "Survey":
        from rxd.diagnose.search.survey import survey

        with share_bar("Searching", stream.total_samples, stream.sample_rate_hz) as advance:
            found = survey(stream, also=also, workers=self._workers, on_progress=advance)
        gc.collect()  # the search's receivers, before the next ones take as much again
        return found

    def _search(self) -> "Survey":
        """What is in a file, or in the start of a pipe."""
        spool, began_s = self._spool, time.monotonic()
        if spool:
            spool.fill(PIPE_PATIENCE_S)
        stream = self._rereadable
        if spool and not spool.ended:
            kept_s = spool.kept_samples / stream.sample_rate_hz
            note(f"searching the pipe's first {kept_s:.3g} s; a signal that starts later needs flags")
            if time.monotonic() - began_s > kept_s / 2:  # it comes no faster than a radio would send it
                spool.keep_filling(PIPE_BACKLOG_SAMPLES)
        return self._survey(stream)

    def prepare(self) -> None:
        """Search first, if nothing says what to listen for."""
        if not self._blind:
            if not self.channels:
                self.move()
            return
        from rxd.diagnose.explain.signal_notes import remarks, title
        from rxd.diagnose.search.signals import channels_for, needs_swap

        found, rate_hz, center_hz = self._search(), self._recording.sample_rate_hz, self._recording.center_hz
        if self._args.swap_iq is None and needs_swap(found.signals):
            note("I and Q are swapped in this recording: swapping them back (--no-swap-iq does not)")
            self._swapped = True
            found = replace(found, signals=[signal.mirrored() for signal in found.signals])
        for name in dict.fromkeys(title(signal) + ", inverted" * signal.inverted for signal in found.signals):
            note(f"found {name}")
        # With a guessed length and no CRC, any damaged frame would come out as a packet.
        safe = [
            each if each.framing and each.framing.certain else replace(each, framing=None)
            for each in found.signals
        ]
        # The usual channel stays, for a signal that starts after the part of a pipe that was searched.
        usual = [Channel(center_hz)] if self.channels else []
        self.channels = tuple(dict.fromkeys([*usual, *channels_for(safe, rate_hz, center_hz, broad=True)]))
        self._tried, self._found = self.channels or self._tried, found
        for finding in remarks(found, rate_hz):
            if finding.kind != "inverted_iq":
                note(str(finding), warning=finding.kind in ("sample_rate", "swapped_iq", "incomplete"))

    def move(self) -> bool:
        """After nothing has decoded at the centre, go to where the signals are that the flags describe."""
        if self._placed or self._blind or self._found or (self._spool and not self._spool.whole):
            return False
        from rxd.diagnose.explain.signal_notes import rate_findings
        from rxd.diagnose.search.signals import channels_for

        asked, rate_hz, found = self._tried[0], self._recording.sample_rate_hz, self._search()
        places = [
            replace(signal, framing=None)
            for signal in found.signals
            if signal.sf in asked.sfs
            and signal.waveform in asked.waveforms
            and signal.inverted == (asked.lora.invert_iq and signal.waveform == "lora")
            and abs(signal.bandwidth_hz / (self._args.bandwidth or signal.bandwidth_hz) - 1) < SAME_BANDWIDTH
        ]
        moved = (
            replace(asked, frequency_hz=channel.frequency_hz, bandwidth_hz=channel.bandwidth_hz)
            for channel in channels_for(places, rate_hz, self._recording.center_hz, broad=True)
        )
        self._found = found
        self.channels = tuple(channel for channel in dict.fromkeys(moved) if channel not in self.channels)
        self._tried = self.channels + self._tried
        for finding in rate_findings(found, rate_hz) if self.channels else ():
            note(str(finding), warning=True)
        return bool(self.channels)

    def explain(self, failures: Failures) -> Finding:
        from rxd.diagnose.explain.silent_replay import SilentReplay, explain

        path, format = None if self._spool else self._args.file, self._recording.format
        replay = SilentReplay(
            self._rereadable, self._tried, failures, format, path, self._swapped, self._found
        )
        return explain(replay, self._survey)
