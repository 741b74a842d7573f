"""Runs the real receiver over a recording, or over its mirror image."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from rxd.channel import Channel, check_channel
from rxd.config.channel import MIN_BANDWIDTH_HZ
from rxd.diagnose.streams import Excerpt, Stream, Swapped, numbered
from rxd.errors import InputError
from rxd.receiver.effort import Effort
from rxd.records import Burst
from rxd.scheduling import Receiver

_LEAST_SHARED_SAMPLES = 1 << 20  # with fewer, starting worker processes takes longer than they save


def receivable(bandwidth_hz: float, sample_rate_hz: float) -> bool:
    """Whether a channel of this bandwidth is allowed at this sample rate."""
    try:
        check_channel(Channel(0.0, bandwidth_hz), sample_rate_hz, 0.0)
    except InputError:
        return False
    return bandwidth_hz >= MIN_BANDWIDTH_HZ


def _mirrored(burst: Burst, center_hz: float) -> Burst:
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


def listen(
    stream: Stream,
    channels: Sequence[Channel],
    *,
    mirrored: bool = False,
    within: range | None = None,
    workers: int = 1,
    effort: Effort = Effort.FULL,
) -> Iterator[Burst]:
    """The bursts on `channels`, in the whole stream or among the samples numbered `within`.

    With `mirrored`, the receiver hears the mirror image of what lies at each channel's frequency. That
    finds inverted signals of both waveforms. Either way, a burst is described as it lies in the recording.
    It comes once for each channel that hears it, since the first hearing need not be the true one.
    """
    center_hz, first = stream.center_hz, 0
    if not channels:
        return
    if mirrored:
        images = [replace(each, frequency_hz=2 * center_hz - each.frequency_hz) for each in channels]
        bursts = listen(Swapped(stream), images, within=within, workers=workers, effort=effort)
        yield from (_mirrored(burst, center_hz) for burst in bursts)
        return
    if within is not None:
        first = max(0, within.start)
        stream = Excerpt(stream, within.stop - first, skip=first)
    if (stream.total_samples or 0) < _LEAST_SHARED_SAMPLES:
        workers = 1
    receiver = Receiver(
        channels, stream.sample_rate_hz, center_hz, workers=workers, effort=effort, keep_copies=True
    )
    with closing(receiver):
        if first:
            receiver.skip(first)
        for _, samples in numbered(stream):
            yield from receiver.feed(samples, more_at_hand=True)
        yield from receiver.finish()
