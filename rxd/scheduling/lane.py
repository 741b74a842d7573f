"""One channel's history and detectors, which feed its jobs. One thread at a time runs a lane."""

import math
from dataclasses import replace

from rxd.arrays import Samples
from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.cancellation.screening import Disturbance
from rxd.receiver.channel_filter.stream import Stream
from rxd.receiver.detection.chips import Chips
from rxd.receiver.detection.detector import WINDOWS, Detector
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Outcome
from rxd.scheduling.jobs import Jobs

_NOISE_CHIPS = 8192


class Lane:
    def __init__(self, place: Placement, modes: list[Mode], *, detail: bool) -> None:
        self.place, self._modes, self._detail = place, modes, detail
        self._sfs = sorted({mode.waveform.sf for mode in modes})
        self._largest = 1 << self._sfs[-1]
        self._dropped_before = 0
        self._open()

    def _open(self) -> None:
        self._stream, self._chips = Stream(), Chips()
        self._detectors = [Detector(sf, also_early=self.place.channel.raw is not None) for sf in self._sfs]
        self._disturbances: list[Disturbance] = []
        self._jobs = Jobs(self.place, self._modes, self._stream, detail=self._detail)

    def restart(self, origin_sample: int) -> None:
        """Forget the stream. Its next sample is the source's `origin_sample`."""
        self.place = replace(self.place, origin_sample=origin_sample)
        self._dropped_before = self.dropped_alarms
        self._open()

    @property
    def dropped_alarms(self) -> int:
        return self._dropped_before + self._jobs.dropped_alarms

    @property
    def done_sample(self) -> float:
        """No later result will be due before this."""
        return self.place.sample_of(self._chips.stop)

    @property
    def jobs(self) -> Jobs:
        return self._jobs

    def room(self, count: int, reached_sample: float) -> Samples:
        """Where the next `count` samples go, given that the jobs have run until `reached_sample`."""
        reached_chips = math.floor((reached_sample - self.place.origin_sample) / self.place.samples_per_chip)
        return self._stream.grow(
            count, min(self._jobs.keep_from_chips(reached_chips), self._chips.stop - MARGIN_CHIPS)
        )

    def note(self, findings: list[tuple[int, bool]], block_chips: int) -> None:
        """Take what `screen` found in each of the newest blocks."""
        for age, (blanked, loud) in enumerate(reversed(findings)):
            if blanked or loud:
                stop = self._stream.stop_chips - age * block_chips
                self._disturbances.append(Disturbance(stop - block_chips, stop, blanked // 2, loud))

    def advance(self) -> None:
        """Scan the new samples, and hand the jobs what was found."""
        chips = self._chips
        keep_from = min(chips.stop - _NOISE_CHIPS, *(d.window << d.sf for d in self._detectors))
        chips.follow(self._stream, keep_from, self._stream.stop_chips)
        alarms = [alarm for d in self._detectors for alarm in d.scan(chips.planes, chips.start, chips.stop)]
        self._jobs.take(alarms, self._disturbances)
        self._disturbances = []

    def noise_power(self) -> float | None:
        return self._chips.noise_power(_NOISE_CHIPS)

    def cut_at(self, sample: int, outcome: Outcome) -> None:
        """What follows the source's `sample` is padding."""
        self._jobs.cut_at((sample - self.place.origin_sample) / self.place.samples_per_chip, outcome)

    def pad(self, reached_sample: float) -> None:
        """Add the silence that lets the detectors raise their last alarms."""
        if self._stream.stop_chips:
            self.room(2 * (WINDOWS * self._largest + MARGIN_CHIPS), reached_sample)[:] = 0
            self.advance()
