"""One pass over a stream, in constant memory, that turns glimpses into a list of measured chirps."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from rxd.arrays import Samples
from rxd.diagnose.search.chirp_meter.glimpses import PEAK_RATIO, Glimpse, find_glimpses
from rxd.diagnose.search.chirp_meter.measure import Chirps, measure
from rxd.diagnose.search.signals import carrier_hz, symbol_samples
from rxd.diagnose.streams import Stream, numbered
from rxd.records import Burst

MOST_CANDIDATES = 32  # each may cost a reading of the recording
_MOST_GLIMPSES = 256  # kept for each candidate: its first few bursts
_STEP_SAMPLES = 1 << 20  # examined at once
_MARGIN_S = 1.1  # on each side of a step: two of the longest symbols, at SF12 and 7.8 kHz
_GAP_UNITS = 75  # a longer pause between glimpses ends a burst. A unit is 1 / sqrt(slope)
_AGREEING = 2  # measurements of a burst, after which its further glimpses are only counted
_FREE_MEASUREMENTS = 16  # that may come to nothing in one step, before only clearer glimpses are measured
_RISE_PER_FAILURE = 0.25  # of the threshold for a glimpse, with each failure after those
_SLOPE_RATIO = 4 / 3  # how far a glimpse's slope may be from the truth, either way
_SAME_OFFSET = 1 / 16  # of the bandwidth: how well two measurements of one signal agree
_SLACK_SYMBOLS = 4  # around a burst, within which a glimpse's window may still have seen it


@dataclass(slots=True, eq=False)
class Candidate:
    """Chirps that one channel would hear, and where in the stream they were seen."""

    chirps: Chirps
    samples: list[int] = field(default_factory=list)  # of the first glimpses
    measurements: int = 0

    @property
    def credible(self) -> bool:
        """One measurement that gives an odd bandwidth is more often wrong than right."""
        return self.measurements >= _AGREEING or not self.chirps.doubt


@dataclass(slots=True)
class _Run:
    """The burst in progress of one candidate."""

    last_sample: int
    measurements: int = 0


def chirps_of(burst: Burst, center_hz: float) -> Chirps:
    return Chirps(carrier_hz(burst) - center_hz, burst.bandwidth_hz, burst.sf)


def similar_slopes(first: float, second: float) -> bool:
    return 1 / _SLOPE_RATIO < abs(first / second) < _SLOPE_RATIO


class Timetable:
    """Finds the bursts that were on the air at a given sample."""

    def __init__(self, bursts: Sequence[Burst], sample_rate_hz: float) -> None:
        def span(burst: Burst) -> tuple[float, float, Burst]:
            slack = _SLACK_SYMBOLS * symbol_samples(burst, sample_rate_hz)
            return burst.start_sample - slack, burst.stop_sample + slack, burst

        self._spans = sorted(map(span, bursts), key=lambda each: each[0])
        self._latest_stops = list(accumulate((stop for _, stop, _ in self._spans), max))

    def at(self, sample: float) -> Iterator[Burst]:
        first = bisect_right(self._latest_stops, sample)
        last = bisect_right(self._spans, sample, key=lambda each: each[0])
        return (burst for _, stop, burst in self._spans[first:last] if sample < stop)


def _lies_on(glimpse: Glimpse, chirps: Chirps, sample_rate_hz: float) -> bool:
    slope = chirps.slope_hz_per_s / sample_rate_hz**2
    apart = abs(math.remainder(glimpse.frequency - chirps.offset_hz / sample_rate_hz, 1))
    # A piece of chirp at the end of a window points beyond the band, by up to half the window's sweep.
    reach = chirps.bandwidth_hz / sample_rate_hz / 2 + 4 * math.sqrt(slope)
    return apart < reach and similar_slopes(glimpse.slope, slope)


def _agree(first: Chirps, second: Chirps) -> bool:
    return (
        first.sf == second.sf
        and abs(first.bandwidth_hz / second.bandwidth_hz - 1) <= 2 * (first.doubt + second.doubt)
        and abs(first.offset_hz - second.offset_hz) < _SAME_OFFSET * first.bandwidth_hz
    )


def _steps(stream: Stream) -> Iterator[tuple[Samples, int, range]]:
    """Samples, the number of their first, and the numbers to examine, which have a margin on each side."""
    margin = min(math.ceil(_MARGIN_S * stream.sample_rate_hz), _STEP_SAMPLES)
    held: list[Samples] = [np.zeros(0, np.complex64)]
    origin = done = stop = 0
    for position, samples in numbered(stream):
        held.append(samples.copy())
        stop = position + len(samples)
        while stop >= done + _STEP_SAMPLES + margin:
            held = [np.concatenate(held)]
            yield held[0][: done + _STEP_SAMPLES + margin - origin], origin, range(done, done + _STEP_SAMPLES)
            done += _STEP_SAMPLES
            held, origin = [held[0][done - margin - origin :]], done - margin
    yield np.concatenate(held), origin, range(done, stop)


class _Meter:
    def __init__(self, stream: Stream, decoded: Sequence[Burst]) -> None:
        self._rate_hz, self._center_hz = stream.sample_rate_hz, stream.center_hz
        self._decoded = Timetable(decoded, self._rate_hz)
        self._runs: dict[Candidate, _Run] = {}
        self.candidates: list[Candidate] = []
        self.complete = True

    def examine(self, samples: Samples, origin: int, step: range) -> None:
        failures = 0
        for glimpse in find_glimpses(samples, origin, step, self._rate_hz):
            if self._is_decoded(glimpse):
                continue
            self._end_runs(glimpse.sample)
            candidate = self._settled_candidate(glimpse)
            # Where much is not a chirp, only ever clearer glimpses are worth the time.
            least_ratio = PEAK_RATIO * (1 + _RISE_PER_FAILURE * max(0, failures - _FREE_MEASUREMENTS))
            if candidate is None and glimpse.ratio > least_ratio:
                if chirps := measure(samples, origin, glimpse, self._rate_hz):
                    candidate = self._vote(chirps, glimpse.sample)
                failures += not (candidate and candidate.credible)
            if candidate:
                self._runs[candidate].last_sample = glimpse.sample
                if len(candidate.samples) < _MOST_GLIMPSES:
                    candidate.samples.append(glimpse.sample)

    def _is_decoded(self, glimpse: Glimpse) -> bool:
        on_air = (chirps_of(burst, self._center_hz) for burst in self._decoded.at(glimpse.sample))
        return any(_lies_on(glimpse, chirps, self._rate_hz) for chirps in on_air)

    def _settled_candidate(self, glimpse: Glimpse) -> Candidate | None:
        settled = (each for each, run in self._runs.items() if run.measurements >= _AGREEING)
        return next((each for each in settled if _lies_on(glimpse, each.chirps, self._rate_hz)), None)

    def _vote(self, chirps: Chirps, sample: int) -> Candidate | None:
        candidate = next((each for each in self.candidates if _agree(each.chirps, chirps)), None)
        if candidate is None:
            if sum(each.credible for each in self.candidates) >= MOST_CANDIDATES:
                self.complete = False
                return None
            self.candidates.append(candidate := Candidate(chirps))
        elif chirps.doubt < candidate.chirps.doubt:
            candidate.chirps = replace(chirps, offset_hz=candidate.chirps.offset_hz)
        candidate.measurements += 1
        self._runs.setdefault(candidate, _Run(sample)).measurements += 1
        return candidate

    def _end_runs(self, sample: int) -> None:
        for candidate, run in list(self._runs.items()):
            if sample - run.last_sample > _GAP_UNITS * self._rate_hz / math.sqrt(
                candidate.chirps.slope_hz_per_s
            ):
                del self._runs[candidate]
                if not candidate.credible:
                    self.candidates.remove(candidate)


def find_candidates(stream: Stream, decoded: Sequence[Burst]) -> tuple[list[Candidate], bool]:
    """The chirps outside the `decoded` bursts, and whether there was room to list them all."""
    meter = _Meter(stream, decoded)
    for samples, origin, step in _steps(stream):
        meter.examine(samples, origin, step)
    return [each for each in meter.candidates if each.credible], meter.complete
