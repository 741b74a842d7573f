"""The blind search: one pass over a stream, in constant memory, that lists where chirps are."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rxd.arrays import Samples
from rxd.diagnose.search.measure import Chirps, measure
from rxd.diagnose.search.probes import PEAK_RATIO, Glimpse, probe
from rxd.diagnose.streams import Stream, numbered

MOST_CANDIDATES = 128
_MOST_SPANS = 6  # kept for each candidate
_BUSY_SPANS = 12  # after this many, only one in this many is measured
_STEP_SAMPLES = 1 << 20
_MARGIN_S = 1.1  # two of the longest symbols
_GAP_UNITS = 75  # longer than from one window to the next
_LONGEST_SYMBOLS = 256  # after which a run is measured again, in case another signal has taken over
_CHECK_SYMBOLS = 4
_CLIP_SAMPLES = 2048
_MOST_FAILURES = 16  # measurements that come to nothing, in one step


@dataclass(slots=True, eq=False)
class Span:
    """An unbroken run of glimpses of one signal, which is usually one burst."""

    chirps: Chirps
    start: int
    stop: int
    rising: int = 0
    falling: int = 0
    votes: int = 1  # measurements that agree
    checked: bool = False
    clipped: bool = False

    @property
    def credible(self) -> bool:
        """One measurement that gives an odd bandwidth is more often wrong than right."""
        return self.votes > 1 or not self.chirps.doubt


@dataclass(slots=True, eq=False)
class Candidate:
    """Bursts that one channel would hear. `falling` chirps are those of an inverted signal."""

    chirps: Chirps
    falling: bool
    spans: list[Span] = field(default_factory=list)  # the first few
    span_count: int = 0

    def matches(self, chirps: Chirps, falling: bool) -> bool:
        own = self.chirps
        return (
            (own.sf, self.falling) == (chirps.sf, falling)
            and abs(own.bandwidth_hz / chirps.bandwidth_hz - 1) <= 2 * (own.doubt + chirps.doubt)
            and abs(own.offset_hz - chirps.offset_hz) < own.bandwidth_hz / 16
        )


def _is_clipped(samples: Samples) -> bool:
    """A clean chirp's I is at its highest only while Q is near 0."""
    i, q = np.abs(samples.real), np.abs(samples.imag)
    return bool(np.mean((i >= 0.99 * i.max()) & (q > 0.17 * i.max())) > 0.02)


class Search:
    """Takes a stream in blocks of any size. `finish` gives the candidates."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self._margin = min(math.ceil(_MARGIN_S * sample_rate_hz), _STEP_SAMPLES)
        self._buffer: Samples = np.empty(_STEP_SAMPLES + 2 * self._margin, np.complex64)
        self._origin = self._held = self._done = 0
        self._open: list[Span] = []
        self.candidates: list[Candidate] = []
        self.dropped = 0  # bursts that would have been one candidate too many

    def feed(self, samples: Samples) -> None:
        while len(samples):
            count = min(len(samples), len(self._buffer) - self._held)
            self._buffer[self._held : self._held + count] = samples[:count]
            self._held, samples = self._held + count, samples[count:]
            if self._held == len(self._buffer):
                self._scan(self._origin + self._held - self._margin)
                for first in range(0, 2 * self._margin, _STEP_SAMPLES):  # in parts that do not overlap
                    part = self._buffer[_STEP_SAMPLES + first :][:_STEP_SAMPLES]
                    self._buffer[first : first + len(part)] = part
                self._origin, self._held = self._origin + _STEP_SAMPLES, 2 * self._margin

    def finish(self) -> list[Candidate]:
        self._scan(self._origin + self._held)
        self._close_before(math.inf)
        self._buffer = self._buffer[:0].copy()
        return self.candidates

    def _scan(self, stop: int) -> None:
        samples, failures = self._buffer[: self._held], 0
        for glimpse in probe(samples, self._origin, self._done, stop, self._rate_hz):
            self._close_before(glimpse.sample)
            span = next((span for span in reversed(self._open) if self._continues(span, glimpse)), None)
            span = span or self._familiar(glimpse)
            # Where much is not a chirp, only ever clearer glimpses are worth the time.
            clear = glimpse.ratio > PEAK_RATIO * (1 + max(0, failures - _MOST_FAILURES) / 4)
            if span is None and any(self._is_harmonic(each, glimpse) for each in self._open):
                continue
            if clear and (span is None or self._needs_checking(span, glimpse.sample)):
                if span:
                    span.checked = True
                if chirps := measure(samples, self._origin, glimpse, self._rate_hz):
                    span = self._span_for(chirps, glimpse.sample)
                    span.clipped |= _is_clipped(samples[glimpse.sample - self._origin :][:_CLIP_SAMPLES])
                failures += not (span and span.credible)
            if span:
                span.stop = glimpse.sample
                span.rising += glimpse.slope > 0
                span.falling += glimpse.slope < 0
        self._done = stop

    def _familiar(self, glimpse: Glimpse) -> Span | None:
        """On a busy channel, most bursts are taken to be more of the same."""
        for candidate in self.candidates:
            if candidate.span_count >= _BUSY_SPANS and candidate.span_count % _BUSY_SPANS:
                span = Span(candidate.chirps, glimpse.sample, glimpse.sample, votes=2, checked=True)
                if self._continues(span, glimpse):
                    span.clipped = candidate.spans[-1].clipped
                    self._open.append(span)
                    return span
        return None

    def _is_harmonic(self, span: Span, glimpse: Glimpse) -> bool:
        """Clipping makes copies of a chirp at 3, 5, 7 ... times its slope, all over the band."""
        steeper = abs(glimpse.slope) * self._rate_hz**2 > 2.4 * span.chirps.slope_hz_per_s
        return span.clipped and span.credible and steeper

    def _needs_checking(self, span: Span, sample: int) -> bool:
        """At a burst's start, the end of the one before may have spoilt the measurement."""
        return (
            not span.checked and sample - span.start > _CHECK_SYMBOLS * span.chirps.symbol_s * self._rate_hz
        )

    def _span_for(self, chirps: Chirps, sample: int) -> Span:
        for span in self._open:
            if Candidate(span.chirps, False).matches(chirps, False):
                span.votes += 1
                span.chirps = min(span.chirps, chirps, key=lambda each: each.doubt)
                return span
        self._open.append(Span(chirps, sample, sample))
        return self._open[-1]

    def _continues(self, span: Span, glimpse: Glimpse) -> bool:
        chirps = span.chirps
        slope = chirps.slope_hz_per_s / self._rate_hz**2
        apart = abs((glimpse.frequency - chirps.offset_hz / self._rate_hz + 0.5) % 1 - 0.5)
        # A piece of chirp at the end of a window points beyond the band.
        inside = apart < chirps.bandwidth_hz / self._rate_hz / 2 + 4 * math.sqrt(slope)
        return span.credible and inside and 0.75 < abs(glimpse.slope) / slope < 1.33

    def _close_before(self, sample: float) -> None:
        for span in list(self._open):
            symbol = span.chirps.symbol_s * self._rate_hz
            gap = _GAP_UNITS * symbol / math.sqrt(1 << span.chirps.sf)
            if sample - span.stop > gap or span.stop - span.start > _LONGEST_SYMBOLS * symbol:
                self._open.remove(span)
                if span.credible:
                    self._file(span)

    def _file(self, span: Span) -> None:
        falling = span.falling > span.rising
        candidate = next((each for each in self.candidates if each.matches(span.chirps, falling)), None)
        if candidate is None:
            if len(self.candidates) == MOST_CANDIDATES:
                self.dropped += 1
                return
            self.candidates.append(candidate := Candidate(span.chirps, falling))
        elif span.chirps.doubt < candidate.chirps.doubt:
            candidate.chirps = replace(span.chirps, offset_hz=candidate.chirps.offset_hz)
        candidate.span_count += 1
        if len(candidate.spans) < _MOST_SPANS:
            candidate.spans.append(span)


def search(stream: Stream) -> Search:
    """A finished search of the whole stream."""
    searching = Search(stream.sample_rate_hz)
    for _, samples in numbered(stream):
        searching.feed(samples)
    searching.finish()
    return searching
