"""The burst detector: finds repeated up-chirps under the noise, which both waveforms' preambles have.

`windows` finds hits, with the statistic of `scores`, and `runs` turns them into alarms.
"""

import numpy as np

from rxd.arrays import Singles
from rxd.receiver.detection.runs import PATIENCE, Alarm, Hit, Runs
from rxd.receiver.detection.scores import LOUD, WINDOWS, score_threshold
from rxd.receiver.detection.windows import HIT, make_recent, make_work, scan_windows

__all__ = ["LOUD", "PATIENCE", "WINDOWS", "Alarm", "Detector", "score_threshold"]

# Added to `score_threshold`. It trades weak preambles against the time spent on false alarms, which then come
# in about one window of 500 (`benchmarks.false_packets`).
_MARGIN = 0.6


class Detector:
    """One spreading factor's detector. Window `w` starts at chip `w << sf`. See `Runs` for `also_early`."""

    def __init__(self, sf: int, first_window: int = 0, *, also_early: bool = False) -> None:
        self.sf, self.window = sf, first_window
        self._threshold = score_threshold(1 << sf) + _MARGIN
        self._recent, self._work = make_recent(1 << sf), make_work(1 << sf)
        self._hits = np.zeros(64, HIT)
        self._runs = Runs(sf, also_early=also_early)

    def scan(self, chips: Singles, start_chips: int, stop_chips: int) -> list[Alarm]:
        """Take every new whole window of `chips`, whose first column is chip `start_chips`."""
        alarms: list[Alarm] = []
        stop = stop_chips >> self.sf
        while self.window < stop:
            first = (self.window << self.sf) - start_chips
            self.window, count = scan_windows(
                chips, first, self.window, stop, self._threshold, self._recent, self._work, self._hits
            )
            for fields in self._hits[:count].tolist() if count else ():
                alarms += self._runs.add(Hit(*fields))
        return alarms + self._runs.close(self.window) if self._runs else alarms
