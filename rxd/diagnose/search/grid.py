"""Channels that cover a recording's whole band, at each of the usual bandwidths."""

import math

from rxd.channel import LORA_SPREADING_FACTORS, Channel
from rxd.diagnose.search.bandwidths import inside_band
from rxd.diagnose.search.listening import receivable
from rxd.diagnose.streams import Stream

BANDWIDTHS_HZ = (62_500.0, 125_000.0, 250_000.0, 500_000.0)

# Between channels, as a share of the bandwidth. The cost goes with its inverse. A carrier midway between two
# channels has half this share of each chirp outside the detector's filter (benchmarks/search.py).
_SPACING = 2 / 3
_MOST_CHANNELS = 128  # in one reading of the recording, which bounds the memory. 2.8 MS/s fits in one
_SHORTEST_FRAME_SYMBOLS = 16  # a preamble and a header need more, so longer symbols are not looked for


def open_channel(stream: Stream, offset_hz: float, bandwidth_hz: float, sfs: tuple[int, ...]) -> Channel:
    """A channel that takes every frame of these spreading factors, as near `offset_hz` as the band allows."""
    frequency_hz = stream.center_hz + inside_band(offset_hz, bandwidth_hz, stream.sample_rate_hz)
    return Channel(frequency_hz, bandwidth_hz, sfs=sfs)


def _row(stream: Stream, bandwidth_hz: float) -> list[Channel]:
    """The channels of one bandwidth, from the lowest. One of them is at the centre."""
    chips = (stream.total_samples or 0) * bandwidth_hz / stream.sample_rate_hz
    sfs = tuple(sf for sf in LORA_SPREADING_FACTORS if _SHORTEST_FRAME_SYMBOLS << sf <= chips)
    if not sfs or not receivable(bandwidth_hz, stream.sample_rate_hz):
        return []
    step_hz, room_hz = _SPACING * bandwidth_hz, (stream.sample_rate_hz - bandwidth_hz) / 2
    steps = math.ceil(room_hz / step_hz - 1 / 2)
    return [open_channel(stream, n * step_hz, bandwidth_hz, sfs) for n in range(-steps, steps + 1)]


def grid(stream: Stream) -> list[list[Channel]]:
    """The channels, in groups that one receiver takes together."""
    channels = [channel for bandwidth_hz in BANDWIDTHS_HZ for channel in _row(stream, bandwidth_hz)]
    count = math.ceil(len(channels) / _MOST_CHANNELS)
    return [channels[len(channels) * n // count : len(channels) * (n + 1) // count] for n in range(count)]
