"""Runs the real receiver over short stretches of a recording, each with a channel of its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from rxd.arrays import Samples
from rxd.channel import Channel
from rxd.diagnose.streams import Stream, numbered
from rxd.records import Burst
from rxd.scheduling import Receiver


@dataclass(slots=True, eq=False)
class Stretch:
    """With `mirrored`, the receiver hears the mirror image of what lies at the channel's frequency."""

    channel: Channel
    start: int
    stop: int
    mirrored: bool = False
    group: object = None  # once a stretch gives a packet, the others of its group are skipped
    bursts: list[Burst] = field(default_factory=list)


def mirror_channel(channel: Channel, center_hz: float) -> Channel:
    return replace(channel, frequency_hz=2 * center_hz - channel.frequency_hz)


def mirror_burst(burst: Burst, center_hz: float) -> Burst:
    """A burst that was heard with I and Q exchanged, as it lies in the recording."""
    tracks = replace(burst.tracks, frequency_hz=-burst.tracks.frequency_hz, phase_rad=-burst.tracks.phase_rad)
    return replace(
        burst,
        frequency_hz=2 * center_hz - burst.frequency_hz,
        cfo_hz=-burst.cfo_hz,
        coarse_cfo_hz=-burst.coarse_cfo_hz,
        drift_hz_per_s=-burst.drift_hz_per_s,
        inverted=not burst.inverted,
        tracks=tracks,
    )


class _Listener:
    def __init__(self, stretch: Stretch, stream: Stream, detail: bool) -> None:
        self.stretch, self._center_hz = stretch, stream.center_hz
        channel = mirror_channel(stretch.channel, stream.center_hz) if stretch.mirrored else stretch.channel
        self._receiver = Receiver([channel], stream.sample_rate_hz, stream.center_hz, detail=detail)
        self._receiver.skip(max(0, stretch.start))

    def feed(self, position: int, samples: Samples) -> None:
        part = samples[max(0, self.stretch.start - position) : max(0, self.stretch.stop - position)]
        self._keep(self._receiver.feed(part.conj() if self.stretch.mirrored else part))

    def finish(self) -> None:
        self._keep(self._receiver.finish())

    def _keep(self, bursts: Iterable[Burst]) -> None:
        mirrored = self.stretch.mirrored
        self.stretch.bursts += [mirror_burst(each, self._center_hz) if mirrored else each for each in bursts]


def listen(stream: Stream, stretches: Sequence[Stretch], *, detail: bool = False) -> None:
    """Fill in each stretch's bursts, in one reading that ends with the last stretch."""
    waiting = sorted(stretches, key=lambda stretch: -stretch.start)
    active: list[_Listener] = []
    settled: set[object] = set()
    for position, samples in numbered(stream) if waiting else ():
        end = position + len(samples)
        starting = []
        while waiting and waiting[-1].start < end:
            starting.append(waiting.pop())
        listeners = {listener.stretch: listener for listener in active}
        active = []
        for stretch in (*listeners, *starting):
            if stretch.group in settled:
                continue
            listener = listeners.get(stretch) or _Listener(stretch, stream, detail)
            listener.feed(position, samples)
            if stretch.stop <= end:
                listener.finish()
            else:
                active.append(listener)
            if stretch.group is not None and any(burst.packet for burst in stretch.bursts):
                settled.add(stretch.group)
        if not active and all(stretch.group in settled for stretch in waiting):
            return
    for listener in active:
        if listener.stretch.group not in settled:
            listener.finish()
