"""Lanes of one bandwidth that listen for the same, which are filtered and scanned in the same calls."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rxd.arrays import Singles
from rxd.dsp.simd import LANES, aligned_zeros
from rxd.receiver.cancellation.screening import Disturbance
from rxd.receiver.channel_filter.inverse import FINDING, Records
from rxd.receiver.channel_filter.stream import Extent
from rxd.receiver.detection.detector import PATIENCE, WINDOWS, Alarm, Detectors
from rxd.scheduling.lane import Lane

# Lanes in a rack, and chips of all of them in one pass. More take fewer calls from Python, until the chips
# leave the cache. Measured by `benchmarks.speed band`.
_MOST_LANES, _PASS_CHIPS = 20, 1 << 18
# The noise is the lowest decile of this many blocks' powers, which last 2 to 4 s, so that frames on the air
# do not count. More would follow a rising noise floor more slowly.
_NOISE_BLOCKS = 256
_DECILE_DEVIATIONS = 1.28  # Derived: a normal distribution's lowest decile lies this far below its mean.


class Scratch:
    """Room for the chips of one pass, which all racks of a bank share so that it stays in the cache."""

    def __init__(self) -> None:
        self._floats = aligned_zeros(0)

    def planes(self, lanes: int, chips: int) -> Singles:
        width = chips + -chips % LANES + LANES
        if len(self._floats) < 2 * lanes * width:
            self._floats = aligned_zeros(2 * lanes * width)
        return self._floats[: 2 * lanes * width].reshape(lanes, 2, width)


class Rack:
    def __init__(self, lanes: list[Lane], scratch: Scratch) -> None:
        self.lanes, self._scratch, self._inverse = lanes, scratch, lanes[0].inverse
        self.channelizer = self._inverse.channelizer
        self._largest = 1 << lanes[0].listening.sfs[-1]
        self._pass_blocks = max(1, _PASS_CHIPS // (len(lanes) * self._inverse.hop_chips))

    def open(self, origin_sample: int, executor: ThreadPoolExecutor | None) -> None:
        """Begin a new stream, whose first sample is the source's `origin_sample`."""
        self._extent, count = Extent(), len(self.lanes)
        for lane in self.lanes:
            lane.open(self._extent, origin_sample, executor)
        self._tunings = np.concatenate([lane.tuning for lane in self.lanes])
        sfs, raw, only_lora = self.lanes[0].listening
        self._detectors = [Detectors(sf, count, also_early=raw, only_lora=only_lora) for sf in sfs]
        self._rest = np.zeros(
            (count, 2, 0), np.float32
        )  # the chips since the last whole window of the largest SF
        self._powers = np.zeros((count, 0))

    @property
    def scanned_sample(self) -> float:
        return self.lanes[0].place.sample_of(self._extent.stop_chips)

    def advance(self, stop_block: int) -> None:
        """Scan up to this block of the channelizer, and hand the lanes' jobs what was found."""
        extent, hop = self._extent, self._inverse.hop_chips
        while (count := min(stop_block - extent.blocks, self._pass_blocks)) > 0:
            chips, start_chips = self._resume(count * hop)
            findings = np.empty((len(self.lanes), count), FINDING)
            if self._inverse.fill_chips(self._tunings, extent.blocks, chips, self._rest.shape[2], findings):
                self._report_disturbances(findings)
            self._powers = np.concatenate([self._powers, findings["power"]], axis=1)[:, -_NOISE_BLOCKS:]
            extent.blocks += count
            extent.stop_chips = stop = extent.blocks * hop
            self._raise([found for each in self._detectors for found in each.scan(chips, start_chips, stop)])
            self._rest = chips[:, :, stop - stop % self._largest - start_chips : stop - start_chips].copy()

    def pad(self) -> None:
        """End the stream with the silence that lets the detectors raise their last alarms."""
        if stop := self._extent.stop_chips:
            for detectors in self._detectors:
                chips, start_chips = self._resume(1 << detectors.sf)
                chips[:, :, stop - start_chips :] = 0
                self._raise(detectors.finish(chips, start_chips))
            self._extent.stop_chips += (WINDOWS + PATIENCE + 1) * self._largest

    def noise_powers(self) -> dict[int, float]:
        """By channel, where anything has been heard."""
        if not (count := self._powers.shape[1]):
            return {}
        share = self._inverse.noise_gain * (1 - _DECILE_DEVIATIONS / math.sqrt(self._inverse.hop_chips))
        powers = (np.sort(self._powers)[:, count // 10] / share).tolist()
        return {
            lane.place.channel_index: power for lane, power in zip(self.lanes, powers, strict=True) if power
        }

    def _resume(self, more_chips: int) -> tuple[Singles, int]:
        """The rest of the last pass, with room after it, and the chip at which it starts."""
        held = self._rest.shape[2]
        chips = self._scratch.planes(len(self.lanes), held + more_chips)
        chips[:, :, :held] = self._rest
        return chips, self._extent.stop_chips - held

    def _raise(self, alarms: list[tuple[int, Alarm]]) -> None:
        for lane, alarm in alarms:
            self.lanes[lane].jobs.take([alarm])

    def _report_disturbances(self, findings: Records) -> None:
        hop = self._inverse.hop_chips
        for lane, block in np.argwhere((findings["blanked"] > 0) | findings["loud"]).tolist():
            _, blanked, loud = findings[lane, block].item()
            start = (self._extent.blocks + block) * hop
            self.lanes[lane].blanked_chips += blanked
            self.lanes[lane].jobs.take([], [Disturbance(start, start + hop, blanked, loud)])


def rack_up(lanes: Iterable[Lane]) -> Iterator[Rack]:
    scratch, alike = Scratch(), defaultdict(list)
    for lane in lanes:
        alike[lane.inverse, lane.listening].append(lane)
    for same in alike.values():
        size = math.ceil(len(same) / math.ceil(len(same) / _MOST_LANES))
        for first in range(0, len(same), size):
            yield Rack(same[first : first + size], scratch)
