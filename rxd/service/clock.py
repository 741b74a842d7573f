"""Wall time for the samples of a live stream.

A block cannot arrive before its last sample was taken, so each arrival bounds that sample's time from above,
and the earliest arrivals nearby give the tightest bound. Using only those nearby follows the radio's crystal
for ever. All this is on the monotonic clock; the wall clock is read last, so a step in it applies at once.
"""

import threading
import time
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

_MARK_S = 0.5  # one bound is kept for each interval of this length
_WINDOW_S = 3.0  # a crystal 100 ppm off drifts 0.3 ms in this time
_MARKS = 1200  # ten minutes: longer than any burst at the usual bandwidths
_RATE_BASELINE_S = 20.0  # over this time, 20 ms of jitter in the arrivals is 0.1 % of the rate


@dataclass(slots=True)
class _Mark:
    """The best bound from the blocks that ended within `_MARK_S` after `sample`."""

    sample: int
    stretch: int  # counts the unbroken runs of samples
    origin_s: float  # when sample 0 was taken, had the stream always run at its nominal rate


class SampleClock:
    """One thread reports arrivals, and any may ask the time."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self._marks: deque[_Mark] = deque(maxlen=_MARKS)
        self._stretch = 0
        self._lock = threading.Lock()

    def observe(self, stop_sample: int, arrival_s: float) -> None:
        """All samples before `stop_sample` had arrived at the monotonic time `arrival_s`."""
        origin_s = arrival_s - stop_sample / self._rate_hz
        with self._lock:
            last = self._marks[-1] if self._marks else None
            if last and last.stretch == self._stretch and stop_sample - last.sample < _MARK_S * self._rate_hz:
                last.origin_s = min(last.origin_s, origin_s)
            else:
                self._marks.append(_Mark(stop_sample, self._stretch, origin_s))

    def restart(self, sample: int, origin_s: float) -> None:
        """Start afresh at `sample`, after a gap: earlier arrivals say nothing about later samples."""
        with self._lock:
            self._stretch += 1
            self._marks.append(_Mark(sample, self._stretch, origin_s))

    def origin_s(self, sample: float) -> float | None:
        """The monotonic time of `sample`, less `sample` over the rate. None before the first arrival."""
        with self._lock:
            if not self._marks:
                return None
            here = next((mark for mark in reversed(self._marks) if mark.sample <= sample), self._marks[0])
            return self._best_near(here)

    def _best_near(self, here: _Mark) -> float:
        reach = _WINDOW_S * self._rate_hz
        best_s = here.origin_s
        for mark in reversed(self._marks):
            if mark.sample < here.sample - reach:
                break
            if mark.stretch == here.stretch and mark.sample <= here.sample + reach:
                best_s = min(best_s, mark.origin_s)
        return best_s

    def time_of(self, sample: float) -> datetime | None:
        origin_s = self.origin_s(sample)
        if origin_s is None:
            return None
        return datetime.fromtimestamp(origin_s + sample / self._rate_hz + _wall_offset_s(), UTC)

    def measured_rate_hz(self) -> float | None:
        """The sample rate by the host's clock, once the stream has run long enough without a gap."""
        with self._lock:
            marks = [mark for mark in self._marks if mark.stretch == self._stretch]
            nominal_s = (marks[-1].sample - marks[0].sample) / self._rate_hz if marks else 0.0
            if nominal_s < _RATE_BASELINE_S:
                return None
            count = round(_WINDOW_S / _MARK_S)
            first, last = (
                min(end, key=lambda mark: mark.origin_s) for end in (marks[:count], marks[-count:])
            )
            samples = last.sample - first.sample
            elapsed_s = samples / self._rate_hz + last.origin_s - first.origin_s
            return samples / elapsed_s if elapsed_s > 0 else None


def time_after(start: datetime | None, seconds: float) -> datetime | None:
    """A time in a recording. None if it has no start time, or one at the very end of the calendar."""
    try:
        return start and start + timedelta(seconds=seconds)
    except OverflowError:
        return None


def _wall_offset_s() -> float:
    """Wall time less monotonic time. A pause between the two readings lowers it: take the highest."""
    return max(time.time() - time.monotonic() for _ in range(3))
