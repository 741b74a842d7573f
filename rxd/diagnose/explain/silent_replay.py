"""Why a replay decoded nothing. The time that this takes does not grow with the recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rxd.channel import Channel
from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.explain.busiest_part import busiest_sample
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.explain.mismatch import Setup, differences, mismatch
from rxd.diagnose.explain.recording_faults import Excerpts, check_health
from rxd.diagnose.explain.signal_notes import (
    disturbed_finding,
    headerless_finding,
    rate_findings,
    stray_finding,
)
from rxd.diagnose.search.listening import receivable
from rxd.diagnose.search.signals import Signal
from rxd.diagnose.search.survey import Survey, survey
from rxd.diagnose.streams import Excerpt, Stream

SEARCHED_SAMPLES = 1 << 23  # a few seconds of work, and enough for a preamble and header at SF12 and 10 MS/s
SKIMMED_SAMPLES = 1 << 26  # at the start of the recording, to choose the part that is searched
_MOST_CHANNELS = 8  # of the replay's own, which the search tries with every waveform and SF


@dataclass(frozen=True, slots=True)
class SilentReplay:
    """A replay that gave no packet. `stream` is as the receiver heard it, after any swap of I and Q."""

    stream: Stream
    channels: Sequence[Channel]
    failures: Failures
    format: str
    path: str | None = None  # None for a pipe
    swapped: bool = False
    found: Survey | None = None  # if the replay has searched already


Search = Callable[[Stream, Sequence[Channel]], Survey]


def _busiest_part(stream: Stream) -> Excerpt:
    head = Excerpt(stream, SKIMMED_SAMPLES)
    spare = (head.total_samples or 0) - SEARCHED_SAMPLES
    first = min(max(0, busiest_sample(head) - SEARCHED_SAMPLES // 2), spare) if spare > 0 else 0
    return Excerpt(stream, SEARCHED_SAMPLES, first)


def _from_signals(found: Survey, replay: SilentReplay) -> Finding | None:
    """What keeps the most promising signal from decoding."""
    setup = Setup(replay.channels, replay.stream.sample_rate_hz, replay.stream.center_hz, replay.swapped)

    def distance(signal: Signal) -> tuple[bool, int, int]:
        return not (signal.framing or signal.decoded), len(differences(signal, setup)), -len(signal.bursts)

    signal = min(found.signals, key=distance, default=None)
    if signal is None:
        return None
    unreadable = headerless_finding(signal) if signal.headerless and not signal.framing else None
    return mismatch(signal, setup) or disturbed_finding(signal) or unreadable


def _no_signal(stream: Stream, part: Excerpt | None, clipping: Finding | None) -> Finding:
    message = "the search found no chirp signal"
    if part and part.total_samples != stream.total_samples:
        first_s, length_s = (count / stream.sample_rate_hz for count in (part.skip, part.total_samples or 0))
        message += f" from {first_s:.3g} to {first_s + length_s:.3g} s (`rxd inspect` searches all of it)"
    message += (
        ". Check the antenna and the tuning. Outside 62.5, 125, 250 and 500 kHz, a frame below the noise "
        "needs its --frequency and --bandwidth"
    )
    return Finding("no_signal", f"{message}. Also, {clipping.message}" if clipping else message)


def explain(replay: SilentReplay, search: Search = lambda stream, also: survey(stream, also=also)) -> Finding:
    """The likeliest reason. `search` surveys a part of the recording, with some further channels."""
    stream, rate_hz = replay.stream, replay.stream.sample_rate_hz
    start = Excerpt(stream, SEARCHED_SAMPLES)
    faults = {each.kind: each for each in check_health(start, Excerpts.of(start), replay.format, replay.path)}
    whole = start.total_samples == stream.total_samples
    if fatal := faults.get("no_samples") or faults.get("sample_type") or (whole and faults.get("silence")):
        return fatal
    found, part = replay.found, None
    if found is None:
        usable = (each for each in replay.channels if receivable(each.bandwidth_hz, rate_hz))
        places = dict.fromkeys(Channel(each.frequency_hz, each.bandwidth_hz) for each in usable)
        part = _busiest_part(stream)
        found = search(part, list(places)[:_MOST_CHANNELS])
    if finding := _from_signals(found, replay):
        return finding
    if cause := replay.failures.hint():
        return cause.finding
    if found.strays:
        return (rate_findings(found, rate_hz) or [stray_finding(found.strays[0], rate_hz)])[0]
    return _no_signal(stream, part, faults.get("clipping"))
