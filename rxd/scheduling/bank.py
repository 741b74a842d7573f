"""The lanes that one process advances together."""

import math
from dataclasses import dataclass

from rxd.records import Burst, Outcome
from rxd.scheduling.aside import make_executor
from rxd.scheduling.lane import Lane
from rxd.scheduling.neighbours import Neighbourhood
from rxd.scheduling.rack import rack_up

Due = tuple[float, Burst]  # a burst, and the source sample at which it was finished


@dataclass(frozen=True, slots=True)
class Cut:
    """The stream ends at `sample`, and its last blocks are padded."""

    sample: int
    outcome: Outcome  # of the bursts that this cuts
    resume_sample: int


@dataclass(frozen=True, slots=True)
class Order:
    stop_blocks: dict[float, int]  # how many blocks each channelizer has made, by its bandwidth
    # If given, the lanes tidy up, because each channelizer may soon lose what lies before this sample.
    expiring_samples: dict[float, float] | None = None
    cut: Cut | None = None
    hurried: bool = False  # The lanes only glance at their bursts.


@dataclass(frozen=True, slots=True)
class Levels:
    """What changes slowly, and so is reported only when the lanes tidy up."""

    dropped_alarms: int
    noise_powers: dict[int, float]  # by channel
    blanked_s: dict[int, float]  # by channel, since the start


@dataclass(frozen=True, slots=True)
class Progress:
    results: list[Due]
    done_sample: float  # no later result will be due before this
    levels: Levels | None = None


class Bank:
    def __init__(self, groups: list[list[Lane]], *, live: bool) -> None:
        """The lanes of a group overlap in frequency. A `live` bank does hard decoding aside."""
        self._groups, self._lanes = groups, [lane for group in groups for lane in group]
        self._racks, self._executor = list(rack_up(self._lanes)), make_executor() if live else None
        self._open(0)

    def _open(self, origin_sample: int) -> None:
        for rack in self._racks:
            rack.open(origin_sample, self._executor)
        self._hurried = False
        self._neighbourhoods = [Neighbourhood([lane.jobs for lane in group]) for group in self._groups]

    def run(self, order: Order) -> Progress:
        if order.hurried != self._hurried:
            self._hurried = order.hurried
            for lane in self._lanes:
                lane.set_pace(hurried=order.hurried)
        if order.cut:
            return self._finish(order, order.cut)
        for rack in self._racks:
            rack.advance(order.stop_blocks[rack.channelizer.bandwidth_hz])
        done_sample = min((rack.scanned_sample for rack in self._racks), default=math.inf)
        results = self._run_jobs(done_sample)
        if order.expiring_samples is None:
            return Progress(results, done_sample)
        for lane in self._lanes:
            lane.tidy(done_sample, order.expiring_samples[lane.inverse.channelizer.bandwidth_hz])
        return Progress(results, done_sample, self._levels(self._noise_powers()))

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(wait=False, cancel_futures=True)

    def _finish(self, order: Order, cut: Cut) -> Progress:
        noise_powers = self._noise_powers()  # The padding would lower them.
        for lane in self._lanes:
            lane.jobs.cut_at(lane.chips_at(cut.sample), cut.outcome)
        for rack in self._racks:
            rack.advance(order.stop_blocks[rack.channelizer.bandwidth_hz])
            rack.pad()
        results = self._run_jobs(math.inf)
        self._open(cut.resume_sample)
        return Progress(results, cut.resume_sample, self._levels(noise_powers))

    def _run_jobs(self, sample: float) -> list[Due]:
        return [due for neighbourhood in self._neighbourhoods for due in neighbourhood.run_until(sample)]

    def _noise_powers(self) -> dict[int, float]:
        return {channel: power for rack in self._racks for channel, power in rack.noise_powers().items()}

    def _levels(self, noise_powers: dict[int, float]) -> Levels:
        blanked_s = {
            lane.place.channel_index: lane.blanked_chips / lane.place.channel.bandwidth_hz
            for lane in self._lanes
            if lane.blanked_chips
        }
        return Levels(sum(lane.dropped_alarms for lane in self._lanes), noise_powers, blanked_s)
