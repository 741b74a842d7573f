"""From hits to alarms. A preamble gives a run of hits in one bin, and its alarm is raised when they end."""

from dataclasses import dataclass
from typing import NamedTuple

from rxd.receiver.detection.scores import WINDOWS, score_threshold
from rxd.receiver.detection.windows import SAME_BINS

# A run is over after this many windows without a good hit. More adds latency, and less splits a weak run.
PATIENCE = 3
_MOST_LAG = 6  # Derived: coarse sync looks no further back for the windows of the clearest hit.
# The next four were chosen by hand. A run's best score fades by this factor with each hit, so that a
# preamble whose level falls is still followed to its end.
_FADING = 0.95
# A hit with this share of the best score still lies in the preamble. A window past its end takes an eighth.
_INSIDE_SHARE = 0.8
# A hit with this share of the clearest one's score replaces it, since a later view suffers less from drift.
_CLEAR_SHARE = 0.9
_ONSET_GROWTH = 2.0  # A score that has grown by this factor marks the start of a preamble.
# A run raises no alarm unless the matched filter once passes `score_threshold` by this much. Coarse sync asks
# for half a unit more of a like filter, so this costs no frames (`benchmarks.false_packets margins`).
_MATCHED_MARGIN = 2.0
# A score with this margin needs no confirming, which a fading, drifting or far-off preamble might fail.
# Derived: noise reaches it a third as often as it passes the matched filter.
_SURE_MARGIN = 5.0
# A preamble's first window holds part of a chirp, whose broad peak can start a second run beside the true
# one. So a run this young and this near a hit with this many times its score is dropped. Its alarm would cost
# a wide search. Chosen by hand, from such runs in `benchmarks.speed gateway`.
_STRAY_WINDOWS, _STRAY_BINS, _STRAY_RATIO = 2, 2 * SAME_BINS, 4.0


@dataclass(frozen=True, slots=True)
class Alarm:
    """A run of up-chirps that ended within six windows of `window`."""

    sf: int
    window: int
    peak_bins: float  # carrier offset less delay, to the nearest bin
    cfo_fraction_bins: float
    lag: int = 0  # the run was last seen clearly, and those two were measured, this many windows earlier

    @property
    def raised_at_chips(self) -> int:
        return (self.window + PATIENCE + 1) << self.sf


class Hit(NamedTuple):
    """A peak in the eight windows that end with `window`."""

    window: int
    peak_bins: float
    cfo_fraction_bins: float
    score: float
    matched: float  # see `confirmation` for these two
    shadowed: bool


@dataclass(slots=True)
class _Run:
    first_window: int
    latest: Hit
    best_score: float
    onset: Hit
    clearest: Hit
    clearest_score: float  # the best since `clearest` last grew too old
    confirmed: bool = False
    pending: Alarm | None = None  # is raised unless a later hit replaces it
    early: Alarm | None = None


class Runs:
    """The runs in progress on one channel at one spreading factor.

    With `also_early`, a long run raises an alarm near its start too. A raw burst needs that, because its
    data may begin with zeros, which are up-chirps.
    """

    def __init__(self, sf: int, *, also_early: bool) -> None:
        self._sf, self._also_early = sf, also_early
        self._threshold = score_threshold(1 << sf)
        self._runs: list[_Run] = []

    def add(self, hit: Hit) -> list[Alarm]:
        """Take the next hit. Returns the alarms of the runs that ended before it."""
        alarms = self.close(hit.window)
        run = self._run_of(hit)
        self._runs = [other for other in self._runs if other is run or not self._is_stray(other, hit)]
        run.latest, run.best_score = hit, max(hit.score, _FADING * run.best_score)
        convincing = max(hit.matched - _MATCHED_MARGIN, hit.score - _SURE_MARGIN) > self._threshold
        run.confirmed |= convincing and not hit.shadowed
        if hit.window > run.clearest.window + _MOST_LAG:
            run.clearest_score = hit.score
        if hit.score >= _CLEAR_SHARE * run.clearest_score:
            run.clearest, run.clearest_score = hit, max(hit.score, run.clearest_score)
        if hit.score >= _INSIDE_SHARE * run.best_score:
            run.pending = self._alarm(hit.window, run.clearest)
        if hit.score > _ONSET_GROWTH * run.onset.score:
            run.onset, run.early = hit, None
        if self._also_early and hit.window == run.onset.window + WINDOWS // 2:
            run.early = self._alarm(hit.window, hit)
        return alarms

    def close(self, window: int) -> list[Alarm]:
        """The alarms that are due once every window before `window` has been scanned."""
        alarms = []
        for run in self._runs:
            if run.early and window > run.early.window + PATIENCE:
                if run.confirmed and run.pending and run.pending.window > run.early.window + 1:
                    alarms.append(run.early)
                run.early = None
            if run.pending and window > run.pending.window + PATIENCE:
                alarms += [run.pending] if run.confirmed else []
                run.pending = None
        self._runs = [run for run in self._runs if window <= run.latest.window + PATIENCE]
        return alarms

    def __bool__(self) -> bool:
        return bool(self._runs)

    def _alarm(self, window: int, view: Hit) -> Alarm:
        return Alarm(self._sf, window, view.peak_bins, view.cfo_fraction_bins, window - view.window)

    def _bins_apart(self, run: _Run, hit: Hit) -> float:
        size = 1 << self._sf
        return abs((hit.peak_bins - run.latest.peak_bins + size / 2) % size - size / 2)

    def _is_stray(self, run: _Run, hit: Hit) -> bool:
        return (
            hit.window <= run.first_window + _STRAY_WINDOWS
            and hit.score > _STRAY_RATIO * run.best_score
            and self._bins_apart(run, hit) <= _STRAY_BINS
        )

    def _run_of(self, hit: Hit) -> _Run:
        for run in self._runs:
            if self._bins_apart(run, hit) <= SAME_BINS:
                return run
        run = _Run(
            first_window=hit.window,
            latest=hit,
            best_score=hit.score,
            onset=hit,
            clearest=hit,
            clearest_score=hit.score,
        )
        self._runs.append(run)
        return run
