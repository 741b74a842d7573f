"""One channel, or its mirror image: its history, and the jobs that read it."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rxd.receiver.channel_filter.inverse import Inverse
from rxd.receiver.channel_filter.stream import Extent, Stream
from rxd.receiver.effort import Effort
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.scheduling.aside import Aside
from rxd.scheduling.jobs import Jobs


class Listening(NamedTuple):
    """What a lane's detectors need to know."""

    sfs: tuple[int, ...]
    raw: bool
    only_lora: bool


class Lane:
    """It starts work when its rack calls `open`."""

    def __init__(
        self, place: Placement, modes: list[Mode], inverse: Inverse, centre_bin: int, *, effort: Effort
    ) -> None:
        self.place, self.inverse, self.centre_bin = place, inverse, centre_bin
        self.listening = Listening(
            sfs=tuple(sorted({mode.waveform.sf for mode in modes})),
            raw=place.channel.raw is not None,
            only_lora=all(mode.waveform.name == "lora" for mode in modes),
        )
        self._modes, self._effort = modes, effort
        self._dropped_before = 0
        self.blanked_chips = 0
        self._stream = Stream(inverse.hop_chips, Extent(), lambda _block, _out: None)
        self.jobs = Jobs(place, modes, self._stream, effort=effort)
        self.look_back_samples = -self.jobs.keep_from_chips(0) * place.samples_per_chip

    def open(self, extent: Extent, origin_sample: int, executor: ThreadPoolExecutor | None) -> None:
        """Begin a new stream, whose first sample is the source's `origin_sample`.

        With an `executor`, hard decoding runs there.
        """
        self.place = replace(self.place, origin_sample=origin_sample)
        self._dropped_before = self.dropped_alarms
        self.tuning = self.inverse.tuning(self.centre_bin, inverted=self.place.inverted)
        self._stream = Stream(self.inverse.hop_chips, extent, partial(self.inverse.rebuild, self.tuning))
        aside = Aside(executor) if executor else None
        self.jobs = Jobs(self.place, self._modes, self._stream, effort=self._effort, aside=aside)

    def set_pace(self, *, hurried: bool) -> None:
        self.jobs.lane.effort = Effort.GLANCE if hurried else self._effort

    @property
    def dropped_alarms(self) -> int:
        return self._dropped_before + self.jobs.dropped_alarms

    def chips_at(self, sample: float) -> float:
        return (sample - self.place.origin_sample) / self.place.samples_per_chip

    def tidy(self, reached_sample: float, expiring_sample: float) -> None:
        """Keep only what the jobs need, now that they have run until `reached_sample`.

        The shared history may soon lose what lies before `expiring_sample`.
        """
        keep_from = self.jobs.keep_from_chips(math.floor(self.chips_at(reached_sample)))
        self._stream.keep(keep_from, math.floor(self.chips_at(expiring_sample)))
