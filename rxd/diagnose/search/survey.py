"""From a recording to its signals: search, confirm, and then if wanted hear every burst."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxd.channel import Channel
from rxd.config.channel import MAX_CHANNELS
from rxd.diagnose.search.candidates import Candidate, search
from rxd.diagnose.search.confirm import confirm, receivable
from rxd.diagnose.search.framing import find_framings
from rxd.diagnose.search.signals import Signal, channels_for, has_header, signals_of, without_ghosts
from rxd.diagnose.search.stretches import mirror_burst
from rxd.diagnose.streams import Stream, Swapped, numbered
from rxd.records import Burst, Tracks
from rxd.scheduling import Receiver

MOST_BURSTS = 5000
MOST_DETAILED = 40
_MOST_HEADERLESS = 8
_NO_TRACKS = Tracks(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, slots=True)
class Survey:
    signals: list[Signal]
    strays: list[Candidate]  # chirps in which the receiver found no preamble
    complete: bool = True  # false if there were too many candidates or bursts to keep


def survey(stream: Stream) -> Survey:
    """The signals in a stream that can be read again, each with its first few bursts."""
    searched = search(stream)
    bursts, strays = confirm(stream, searched.candidates)
    signals = signals_of(bursts, stream.sample_rate_hz, stream.center_hz)
    return Survey(_framed(stream, signals), strays, not searched.dropped)


def _framed(stream: Stream, signals: Sequence[Signal]) -> list[Signal]:
    unknown = [i for i, signal in enumerate(signals) if signal.headerless][:_MOST_HEADERLESS]
    clearest = [max(signals[i].bursts, key=lambda burst: burst.snr_db) for i in unknown]
    framings = dict(zip(unknown, find_framings(stream, clearest), strict=True))
    return [replace(signal, framing=framings.get(i)) for i, signal in enumerate(signals)]


def with_default(channels: Sequence[Channel], stream: Stream) -> tuple[Channel, ...]:
    """`channels` and the usual one at the centre, which hears frames far too weak for the search."""
    default = Channel(stream.center_hz)
    fits = receivable(default.bandwidth_hz, stream.sample_rate_hz)
    return tuple(dict.fromkeys([*[default] * fits, *channels]))[:MAX_CHANNELS]


def _hear_all(stream: Stream, channels: Sequence[Channel], workers: int) -> tuple[list[Burst], bool]:
    receiver = Receiver(channels, stream.sample_rate_hz, stream.center_hz, workers=workers, detail=True)
    bursts: list[Burst] = []
    try:
        for _, samples in numbered(stream) if channels else ():
            for burst in receiver.feed(samples, more_at_hand=True):
                plain = len(bursts) >= 2 * MOST_DETAILED
                bursts.append(replace(burst, detail=None, tracks=_NO_TRACKS) if plain else burst)
            if len(bursts) >= MOST_BURSTS:
                return bursts, False
        return bursts + receiver.finish(), True
    finally:
        receiver.close()


def census(stream: Stream, found: Survey, workers: int = 1, also: Sequence[Channel] = ()) -> Survey:
    """The same signals with all their bursts, and any others that their channels, or `also`, hear."""
    rate_hz, center_hz = stream.sample_rate_hz, stream.center_hz
    channels = with_default([*channels_for(found.signals, rate_hz, center_hz, broad=True), *also], stream)
    bursts, complete = _hear_all(stream, channels, workers)
    if swapped := [signal.mirrored() for signal in found.signals if signal.swapped]:
        more, whole = _hear_all(
            Swapped(stream), channels_for(swapped, rate_hz, center_hz, broad=True), workers
        )
        bursts += [mirror_burst(burst, center_hz) for burst in more]
        complete &= whole

    def origin(signal: Signal) -> Signal | None:
        kind = signal.waveform, signal.bandwidth_hz, signal.sf, signal.inverted
        alike = (
            each
            for each in found.signals
            if (each.waveform, each.bandwidth_hz, each.sf, each.inverted) == kind
            and abs(each.offset_hz - signal.offset_hz) < signal.bandwidth_hz / 3
        )
        return min(alike, key=lambda each: abs(each.offset_hz - signal.offset_hz), default=None)

    # A preamble alone is too easily a piece of something else, unless the search saw its chirps.
    bursts = [
        burst
        for burst in bursts
        if has_header(burst, rate_hz) or origin(signals_of([burst], rate_hz, center_hz)[0])
    ]
    bursts = without_ghosts([*bursts, *(burst for each in found.signals for burst in each.bursts)], rate_hz)
    signals = [
        replace(signal, headerless=True, framing=first.framing)
        if (first := origin(signal)) and first.framing
        else signal
        for signal in signals_of(bursts, rate_hz, center_hz)
    ]
    return Survey(signals, found.strays, complete and found.complete)
