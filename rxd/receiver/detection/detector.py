"""The burst detector: finds repeated up-chirps under the noise, which both waveforms' preambles have.

`windows` finds hits, with the statistic of `scores`, and `runs` turns them into alarms.
"""

from collections import defaultdict

import numpy as np

from rxd.arrays import Singles
from rxd.receiver.detection.runs import PATIENCE, Alarm, Hit, Runs
from rxd.receiver.detection.scores import LOUD, WINDOWS, score_threshold
from rxd.receiver.detection.windows import HIT, HITS_PER_WINDOW, make_recent, make_work, scan_windows

__all__ = ["LOUD", "PATIENCE", "WINDOWS", "Alarm", "Detector", "Detectors", "score_threshold"]

# A hit must pass `score_threshold` by this much. More saves time and loses weak preambles. The first figure
# gives a hit in one window of 500 in noise. LoRa needs a stronger signal than coded PSK-CSS, and so loses no
# frames at the second (`benchmarks.false_packets margins`).
_MARGIN, _LORA_MARGIN = 0.6, 2.6


class Detectors:
    """One spreading factor's detectors on several lanes, which advance together.

    Window `w` starts at chip `w << sf`. See `Runs` for `also_early`.
    """

    def __init__(
        self, sf: int, lanes: int, first_window: int = 0, *, also_early: bool = False, only_lora: bool = False
    ) -> None:
        self.sf, self.window = sf, first_window
        self._threshold = score_threshold(1 << sf) + (_LORA_MARGIN if only_lora else _MARGIN)
        self._recent, self._work = make_recent(lanes, 1 << sf), make_work(1 << sf)
        self._hits = np.empty(0, HIT)
        self._runs: dict[int, Runs] = defaultdict(lambda: Runs(sf, also_early=also_early))

    def scan(self, chips: Singles, start_chips: int, stop_chips: int) -> list[tuple[int, Alarm]]:
        """Take every new whole window of `chips[lane, re/im, chip - start_chips]`. Gives (lane, alarm)."""
        first, stop = self.window, stop_chips >> self.sf
        if stop <= first:
            return []
        if len(self._hits) < (most := HITS_PER_WINDOW * len(chips) * (stop - first)):
            self._hits = np.empty(most, HIT)
        count = scan_windows(
            chips, start_chips, first, stop, self._threshold, self._recent, self._work, self._hits
        )
        self.window, alarms = stop, []
        for lane, *fields in self._hits[:count].tolist() if count else ():
            alarms += [(lane, alarm) for alarm in self._runs[lane].add(Hit(*fields))]
        for lane, runs in list(self._runs.items()):
            alarms += [(lane, alarm) for alarm in runs.close(stop)]
            if not runs:
                del self._runs[lane]
        return alarms

    def finish(self, chips: Singles, start_chips: int) -> list[tuple[int, Alarm]]:
        """Take one more window of `chips`, which is padded with silence, and raise every pending alarm."""
        alarms = self.scan(chips, start_chips, self.window + 1 << self.sf)
        ended = self.window + PATIENCE + 1
        return alarms + [(lane, alarm) for lane, runs in self._runs.items() for alarm in runs.close(ended)]


class Detector:
    """The same for one lane, whose chips are `[re/im, chip - start_chips]`."""

    def __init__(self, sf: int, first_window: int = 0, *, also_early: bool = False) -> None:
        self._detectors = Detectors(sf, 1, first_window, also_early=also_early)

    @property
    def window(self) -> int:
        return self._detectors.window

    def scan(self, chips: Singles, start_chips: int, stop_chips: int) -> list[Alarm]:
        return [alarm for _, alarm in self._detectors.scan(chips[None], start_chips, stop_chips)]
