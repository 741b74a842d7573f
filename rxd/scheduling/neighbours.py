"""Lanes whose channels overlap. They run in one order, so that one's frame can be taken from the others."""

import math
from collections.abc import Sequence

from rxd.receiver.report import Placement
from rxd.records import Burst
from rxd.scheduling.jobs import Jobs

# A group runs in one process, so a larger one would share the work less evenly. Derived: a 500 kHz channel
# with the two of 250 kHz and the four of 125 kHz inside it are seven.
_MOST_LANES = 8
# Channels that share less than this of the narrower one merely touch.
_TOUCHING_SHARE = 0.01


def group_lanes(placements: Sequence[Placement]) -> list[list[int]]:
    """The lanes' indices, in groups that overlap in frequency. Only the channels decide these."""
    groups: list[list[int]] = []
    top_hz = -math.inf
    channels = [place.channel for place in placements]
    lows_hz = [channel.frequency_hz - channel.bandwidth_hz / 2 for channel in channels]
    for index in sorted(range(len(channels)), key=lambda index: lows_hz[index]):
        low_hz, width_hz = lows_hz[index], channels[index].bandwidth_hz
        if low_hz + _TOUCHING_SHARE * width_hz > top_hz or len(groups[-1]) == _MOST_LANES:
            groups.append([])
            top_hz = -math.inf
        groups[-1].append(index)
        top_hz = max(top_hz, low_hz + width_hz)
    return [sorted(group) for group in groups]


class Neighbourhood:
    """The jobs of one group of lanes. They are resumed in the order of the source's samples."""

    def __init__(self, lanes: Sequence[Jobs]) -> None:
        self._lanes = lanes
        for jobs in lanes:
            jobs.lane.neighbours = [other.lane for other in lanes if other is not jobs]

    @property
    def due_sample(self) -> float:
        """There is nothing to do before this, unless a lane takes something new."""
        return min(lane.due_sample for lane in self._lanes)

    def run_until(self, sample: float) -> list[tuple[float, Burst]]:
        """The bursts that fall due by `sample`, up to which every lane must have been scanned."""
        results: list[tuple[float, Burst]] = []
        while True:
            dues = [jobs.due_sample for jobs in self._lanes]
            due = min(dues)
            if due > sample or due == math.inf:
                return results
            results += self._lanes[dues.index(due)].step()
