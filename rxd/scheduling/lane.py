"""One channel's detectors and the bursts in progress on it. One thread at a time runs a lane."""

import math
import traceback
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from rxd.arrays import Samples
from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.attempt import Attempt, Sighting
from rxd.receiver.cancellation import subtraction
from rxd.receiver.channel_filter.stream import LEAD_CHIPS, Stream
from rxd.receiver.coarse_sync.guesses import LOOK_BACK
from rxd.receiver.coarse_sync.preamble import count_up_chirps
from rxd.receiver.contract import Reading
from rxd.receiver.detection.chips import Chips
from rxd.receiver.detection.detector import WINDOWS, Alarm, Detector
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement, report
from rxd.records import Burst, Outcome

MOST_ATTEMPTS = 12  # at once, for each spreading factor
_DETAIL_LOOK_BACK = 72
_MOST_RESTARTS = 2
_LOCK_SYMBOLS = 26  # from a preamble's first chirp until its header is read
_NOISE_CHIPS = 8192


@dataclass(slots=True, eq=False)
class _Job:
    """An attempt or a second search, waiting for the stream to reach `due_chips`."""

    sf: int
    due_chips: int
    keep_from_chips: int
    steps: Generator[int, None, None]
    attempt: Attempt | None = None
    restarts: int = 0


class Lane:
    def __init__(self, place: Placement, modes: list[Mode], *, detail: bool) -> None:
        self.place, self._detail = place, detail
        sfs = sorted({mode.waveform.sf for mode in modes})
        self._modes = {sf: [mode for mode in modes if mode.waveform.sf == sf] for sf in sfs}
        self._largest = 1 << sfs[-1]
        self._look_back = _DETAIL_LOOK_BACK if detail else LOOK_BACK
        self.dropped_alarms = 0
        self.restart(0)

    def restart(self, origin_sample: int) -> None:
        """Forget the stream. Its next sample is the source's `origin_sample`."""
        self.place = replace(self.place, origin_sample=origin_sample)
        self._stream, self._chips = Stream(), Chips()
        self._detectors = [self._detector(sf, 0) for sf in self._modes]
        self._jobs: list[_Job] = []
        self._alarms: list[Alarm] = []
        self._seen: deque[Sighting] = deque(maxlen=64)
        self._results: list[tuple[float, Burst]] = []
        self._now = 0
        self._cut: tuple[float, Outcome] | None = None

    def _detector(self, sf: int, first_window: int) -> Detector:
        return Detector(sf, first_window, also_early=self.place.channel.raw is not None)

    @property
    def done_sample(self) -> float:
        """No later result will be due before this."""
        return self.place.sample_of(self._chips.stop)

    def room(self, count: int) -> Samples:
        """Where the next `count` samples go. Call `advance` once they are there."""
        usual = self._chips.stop - (self._look_back + 6) * self._largest - 2 * MARGIN_CHIPS
        return self._stream.grow(count, min([usual, *(job.keep_from_chips for job in self._jobs)]))

    def advance(self) -> list[tuple[float, Burst]]:
        """The bursts that the new samples finish, each with the source sample at which it fell due."""
        chips = self._chips
        keep_from = min(chips.stop - _NOISE_CHIPS, *(d.window << d.sf for d in self._detectors))
        chips.follow(self._stream, keep_from, self._stream.stop_chips)
        for detector in self._detectors:
            self._alarms += detector.scan(chips.planes, chips.start, chips.stop)
        return self._run_until(chips.stop)

    def noise_power(self) -> float | None:
        return self._chips.noise_power(_NOISE_CHIPS)

    def cut_at(self, sample: int, outcome: Outcome) -> None:
        """What follows the source's `sample` is padding."""
        self._cut = (sample - self.place.origin_sample) / self.place.samples_per_chip, outcome

    def flush(self) -> list[tuple[float, Burst]]:
        """Finish every burst that can be finished."""
        if not self._stream.stop_chips:
            return []
        self.room(2 * (WINDOWS * self._largest + MARGIN_CHIPS))[:] = 0
        return self.advance() + self._run_until(math.inf)

    def _run_until(self, chip: float) -> list[tuple[float, Burst]]:
        """Take alarms and jobs in the order of the stream, whatever the size of its blocks."""
        self._alarms.sort(key=lambda alarm: (-alarm.raised_at_chips, alarm.sf, alarm.peak_bins))
        while True:
            job = min(self._jobs, key=lambda job: job.due_chips, default=None)
            if self._alarms and (job is None or self._alarms[-1].raised_at_chips <= job.due_chips):
                self._now = max(self._now, self._alarms[-1].raised_at_chips)
                self._start(self._alarms.pop())
            elif job is not None and job.due_chips <= chip:
                self._step(job)
            else:
                results, self._results = self._results, []
                return results

    def _start(self, alarm: Alarm, floor_chips: int = 0, restarts: int = 0) -> None:
        same = [job for job in self._jobs if job.sf == alarm.sf and job.attempt]
        if len(same) >= MOST_ATTEMPTS:
            self._abandon(same[0], Outcome.OVERLOADED)
        first_chip = max(floor_chips, (alarm.window - self._look_back << alarm.sf) - MARGIN_CHIPS)
        attempt = Attempt(alarm, self._stream, first_chip, self._now)
        self._jobs.append(_Job(alarm.sf, self._now, first_chip, self._receive(attempt), attempt, restarts))

    def _step(self, job: _Job) -> None:
        self._now = max(self._now, job.due_chips)
        attempt = job.attempt
        if attempt:
            attempt.excerpt.stop_chips = self._now
            if self._cut and attempt.demodulator and self._overhang(attempt) > 4:
                self._abandon(job, self._cut[1])
                return
        try:
            job.due_chips = next(job.steps)
        except StopIteration:
            self._jobs.remove(job)
        except Exception:  # a burst that cannot be decoded costs only itself
            self._abandon(job, Outcome.INTERNAL_ERROR, traceback.format_exc())

    def _overhang(self, attempt: Attempt) -> float:
        """How many of a burst's symbols lie beyond the stream's end."""
        return (attempt.stop_chips - self._cut[0]) / (1 << attempt.alarm.sf) if self._cut else -math.inf

    def _abandon(self, job: _Job, outcome: Outcome, error: str | None = None) -> None:
        self._jobs.remove(job)
        if job.attempt and job.attempt.demodulator:
            self._publish(job.attempt, Reading(outcome), job.attempt.demodulator.lock.up_count, error)
        else:
            self.dropped_alarms += 1

    def _publish(self, attempt: Attempt, reading: Reading, up_count: int, error: str | None = None) -> None:
        self._seen.append(attempt.sighting())
        burst = report(attempt, reading, up_count, self.place, detail=self._detail, error=error)
        self._results.append((self.place.sample_of(self._now), burst))

    def _rivals(self, attempt: Attempt) -> list[tuple[int, Sighting]]:
        """The other attempts at this spreading factor that have read a header, and when each is next due."""
        return [
            (job.due_chips, job.attempt.sighting())
            for job in self._jobs
            if job.sf == attempt.alarm.sf
            and job.attempt
            and job.attempt is not attempt
            and job.attempt.has_header
        ]

    def _is_repeat(self, attempt: Attempt) -> bool:
        this, live = attempt.sighting(), [seen for _, seen in self._rivals(attempt)]
        return any(seen.explains(this) for seen in (*live, *self._seen))

    def _receive(self, attempt: Attempt) -> Generator[int, None, None]:
        found = yield from attempt.synchronise(self._modes[attempt.alarm.sf], self.place.channel.receiver)
        if not found or self._is_repeat(attempt):
            return
        demodulator = attempt.demodulator
        assert demodulator
        up_count = count_up_chirps(demodulator.lock, attempt.samples())
        reading = yield from attempt.read()
        if (
            self._cut
            and self._overhang(attempt) > 0.5
            and not (reading.packet and reading.packet.crc == "ok")
        ):
            reading = Reading(self._cut[1])
        if reading.values is None:
            yield from self._wait_for_rivals(attempt)
            if not attempt.has_header and self._is_repeat(attempt):
                return
        self._publish(attempt, reading, up_count)
        if reading.values is not None and (
            self._overlaps_another(attempt) or subtraction.hides_another(demodulator, reading.values)
        ):
            subtraction.subtract(demodulator, reading.values, up_count, attempt.samples())
            self._listen_again(attempt)

    def _overlaps_another(self, attempt: Attempt) -> bool:
        first, last = attempt.span_chips
        others = (
            job.attempt for job in self._jobs if job.sf == attempt.alarm.sf and job.attempt is not attempt
        )
        spans = (other.span_chips for other in others if other and other.has_header)
        return any(min(last, stop) - max(first, start) > 1 << attempt.alarm.sf for start, stop in spans)

    def _wait_for_rivals(self, attempt: Attempt) -> Generator[int, None, None]:
        """Hold a failure back while a stronger burst overlaps it, whose subtraction would start it again."""
        this, reach = attempt.sighting(), _LOCK_SYMBOLS << attempt.alarm.sf
        yield self._now + reach
        while waits := [
            due
            for due, seen in self._rivals(attempt)
            if seen.power > this.power and seen.start_chips < attempt.stop_chips + reach
        ]:
            yield max(self._now, *waits) + 1

    def _listen_again(self, attempt: Attempt) -> None:
        """After a subtraction, start the overlapping attempts afresh and look for preambles that it hid."""
        sf = attempt.alarm.sf
        for job in [job for job in self._jobs if job.sf == sf and job.restarts < _MOST_RESTARTS]:
            if job.attempt and job.attempt is not attempt:
                self._jobs.remove(job)
                self._start(job.attempt.alarm, job.attempt.first_chip, job.restarts + 1)
        search = self._search(sf, attempt.first_chip, self._now + (2 * WINDOWS << sf))
        self._jobs.append(_Job(sf, self._now, attempt.first_chip, search))

    def _search(self, sf: int, start_chips: int, stop_chips: int) -> Generator[int, None, None]:
        detector = self._detector(sf, (start_chips + LEAD_CHIPS >> sf) + 1)
        chips = Chips(detector.window << sf)
        for stop in np.append(np.arange(chips.stop, stop_chips, 1 << 16)[1:], stop_chips).tolist():
            yield stop
            chips.follow(self._stream, detector.window << sf, stop)
            for alarm in detector.scan(chips.planes, chips.start, chips.stop):
                self._start(alarm, start_chips)
