"""What the receiver costs: a model for sharing lanes among workers, and for estimating the load.

Costs are in units of one point of scipy's FFT, so that timing that FFT carries them to another machine. They
were fitted to live runs of `benchmarks.speed sizing`.
"""

from collections.abc import Sequence

from rxd.channel import Channel
from rxd.receiver.channel_filter.grid import share_grids
from rxd.scheduling.lane import Lane

_DAEMON_COST = 1.1e7  # each second: waking up, and the status
_READING_COST = 2.3  # for each sample
_FORWARD_COST = 2.3  # for each sample and grid
_FILTER_COST = 1.8  # for each chip of a channel
_DETECTOR_COST = 1.4  # for each chip of a channel and spreading factor
_BURST_COST = 70.0  # for each chip of a frame
# Workers are balanced for channels that carry frames this share of the time. Chosen by hand.
_USUAL_OCCUPANCY = 0.05


def _channel_cost(channel: Channel, occupancy: float) -> float:
    """For each second."""
    return channel.bandwidth_hz * (
        _FILTER_COST + _DETECTOR_COST * len(set(channel.sfs)) + _BURST_COST * occupancy
    )


def _source_cost(channels: Sequence[Channel], sample_rate_hz: float) -> float:
    grids = set(share_grids(channel.bandwidth_hz for channel in channels).values())
    return sample_rate_hz * (_READING_COST + _FORWARD_COST * len(grids))


def total_cost(channels: Sequence[Channel], sample_rate_hz: float, occupancy: float) -> float:
    """Of a second of the daemon, with frames on every channel for this share of the time."""
    lanes = sum(_channel_cost(channel, occupancy) for channel in channels)
    return _DAEMON_COST + _source_cost(channels, sample_rate_hz) + lanes


def share_out(groups: Sequence[list[Lane]], count: int, sample_rate_hz: float) -> list[list[list[Lane]]]:
    """The groups of each of `count` banks. The first runs in the process that also reads and transforms."""

    def cost(group: list[Lane]) -> float:
        return sum(_channel_cost(lane.place.channel, _USUAL_OCCUPANCY) for lane in group)

    banks: list[list[list[Lane]]] = [[] for _ in range(count)]
    channels = [lane.place.channel for group in groups for lane in group]
    loads = [_source_cost(channels, sample_rate_hz)] + [0.0] * (count - 1)
    for group in sorted(groups, key=cost, reverse=True):
        lightest = loads.index(min(loads))
        banks[lightest].append(group)
        loads[lightest] += cost(group)
    return banks
