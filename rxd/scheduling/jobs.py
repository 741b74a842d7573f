"""The bursts in progress on one lane, resumed in the order of the stream.

Each job is a generator that yields the chip it needs next, and sees nothing beyond that chip. Jobs and alarms
are taken in the order of those chips, so the way the stream is cut into blocks changes no result.
"""

import math
import traceback
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.attempt import Attempt, LockedBurst, Sighting
from rxd.receiver.cancellation import subtraction
from rxd.receiver.channel_filter.stream import LEAD_CHIPS, Excerpt, Stream
from rxd.receiver.coarse_sync.guesses import LOOK_BACK
from rxd.receiver.coarse_sync.preamble import count_up_chirps
from rxd.receiver.contract import Reading
from rxd.receiver.detection.chips import Chips
from rxd.receiver.detection.detector import WINDOWS, Alarm, Detector
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement, report
from rxd.records import Burst, Outcome

# Attempts at once for each spreading factor. More would bear a denser pile-up, for memory. Chosen by hand.
MOST_ATTEMPTS = 12
# Windows kept before an alarm when `rxd inspect` asks for detail, so that it can count a long preamble.
_DETAIL_LOOK_BACK = 72
# Windows kept besides the look-back, because an alarm is raised a few windows after the one that it names.
_ALARM_DELAY_WINDOWS = 6
# How often one attempt starts afresh after a subtraction. Each time costs a whole decode. Chosen by hand.
_MOST_RESTARTS = 2
# Derived: from a preamble's first chirp until its header is read, 16 known chirps and 8 header symbols, and
# two to spare. A stronger burst that overlaps a failed one has shown itself by then.
_LOCK_SYMBOLS = 26
# Published bursts that are remembered, so that a second alarm for one is not published too. Chosen by hand.
_REMEMBERED_BURSTS = 64
# A burst with more symbols than this beyond the stream's end is not even tried. Chosen by hand.
_HOPELESS_OVERHANG_SYMBOLS = 4
# With more than this beyond the end, a symbol is a guess, and only a CRC can confirm the payload.
_HARMLESS_OVERHANG_SYMBOLS = 0.5
# A second search scans this much at a time, which bounds its memory.
_SEARCH_STEP_CHIPS = 1 << 16

Steps = Generator[int, None, None]


class _Cut(NamedTuple):
    """The stream ends at this chip, and a burst that it cuts gets this outcome."""

    chip: float
    outcome: Outcome


class _Rival(NamedTuple):
    """Another burst in progress, and the chip at which its job is next resumed."""

    due_chips: int
    burst: LockedBurst


@dataclass(slots=True, eq=False)
class _Job:
    """An attempt or a second search, waiting for the stream to reach `due_chips`."""

    sf: int
    due_chips: int
    keep_from_chips: int
    attempt: Attempt | None = None
    restarts: int = 0
    burst: LockedBurst | None = None
    steps: Steps = field(init=False)


class Jobs:
    def __init__(self, place: Placement, modes: Sequence[Mode], stream: Stream, *, detail: bool) -> None:
        self._place, self._stream, self._detail = place, stream, detail
        sfs = sorted({mode.waveform.sf for mode in modes})
        self._modes = {sf: [mode for mode in modes if mode.waveform.sf == sf] for sf in sfs}
        self._largest = 1 << sfs[-1]
        self._look_back = _DETAIL_LOOK_BACK if detail else LOOK_BACK
        self.dropped_alarms = 0
        self._jobs: list[_Job] = []
        self._seen: deque[Sighting] = deque(maxlen=_REMEMBERED_BURSTS)
        self._results: list[tuple[float, Burst]] = []
        self._now = 0
        self._cut: _Cut | None = None

    def keep_from_chips(self, scanned_chips: int) -> int:
        """The oldest chip that a job, or an alarm raised after `scanned_chips`, may still read."""
        usual = scanned_chips - (self._look_back + _ALARM_DELAY_WINDOWS) * self._largest - 2 * MARGIN_CHIPS
        return min([usual, *(job.keep_from_chips for job in self._jobs)])

    def cut_at(self, chip: float, outcome: Outcome) -> None:
        """What follows `chip` is padding."""
        self._cut = _Cut(chip, outcome)

    def run_until(self, chip: float, alarms: list[Alarm]) -> list[tuple[float, Burst]]:
        """Take new alarms and waiting jobs in the order of the stream, whatever the size of its blocks."""
        alarms.sort(key=lambda alarm: (-alarm.raised_at_chips, alarm.sf, alarm.peak_bins))
        while True:
            job = min(self._jobs, key=lambda job: job.due_chips, default=None)
            if alarms and (job is None or alarms[-1].raised_at_chips <= job.due_chips):
                self._now = max(self._now, alarms[-1].raised_at_chips)
                self._start(alarms.pop())
            elif job is not None and job.due_chips <= chip:
                self._step(job)
            else:
                results, self._results = self._results, []
                return results

    def _start(self, alarm: Alarm, floor_chips: int = 0, restarts: int = 0) -> None:
        """Begin an attempt that reads nothing before `floor_chips`."""
        same = [job for job in self._jobs if job.sf == alarm.sf and job.attempt]
        if len(same) >= MOST_ATTEMPTS:
            self._abandon(same[0], Outcome.OVERLOADED)
        first_chip = max(floor_chips, (alarm.window - self._look_back << alarm.sf) - MARGIN_CHIPS)
        attempt = Attempt(alarm, Excerpt(self._stream, first_chip, self._now))
        job = _Job(alarm.sf, self._now, first_chip, attempt, restarts)
        job.steps = self._receive(job, attempt)
        self._jobs.append(job)

    def _step(self, job: _Job) -> None:
        self._now = max(self._now, job.due_chips)
        if job.attempt:
            job.attempt.excerpt.stop_chips = self._now
        if self._cut and job.burst and self._overhang(job.burst) > _HOPELESS_OVERHANG_SYMBOLS:
            self._abandon(job, self._cut.outcome)
            return
        try:
            job.due_chips = next(job.steps)
        except StopIteration:
            self._drop(job)
        except Exception:  # A burst that cannot be decoded costs only itself.
            self._abandon(job, Outcome.INTERNAL_ERROR, traceback.format_exc())

    def _overhang(self, burst: LockedBurst) -> float:
        """How many of a burst's symbols lie beyond the stream's end."""
        return (burst.stop_chips - self._cut.chip) / burst.demodulator.mode.size if self._cut else -math.inf

    def _drop(self, job: _Job) -> None:
        self._jobs.remove(job)
        del job.steps  # The generator refers to the job, and that cycle would keep the spectra in memory.

    def _abandon(self, job: _Job, outcome: Outcome, error: str | None = None) -> None:
        self._drop(job)
        if job.burst:
            self._publish(job.burst, Reading(outcome), job.burst.demodulator.lock.up_count, error)
        else:
            self.dropped_alarms += 1

    def _publish(self, burst: LockedBurst, reading: Reading, up_count: int, error: str | None = None) -> None:
        self._seen.append(burst.sighting())
        record = report(burst, reading, up_count, self._place, detail=self._detail, error=error)
        self._results.append((self._place.sample_of(self._now), record))

    def _rivals(self, burst: LockedBurst) -> list[_Rival]:
        """The other bursts at this spreading factor that have a header."""
        sf = burst.demodulator.mode.waveform.sf
        return [
            _Rival(job.due_chips, job.burst)
            for job in self._jobs
            if job.sf == sf and job.burst and job.burst is not burst and job.burst.has_header
        ]

    def _is_repeat(self, burst: LockedBurst) -> bool:
        this, live = burst.sighting(), [rival.burst.sighting() for rival in self._rivals(burst)]
        return any(seen.explains(this) for seen in (*live, *self._seen))

    def _receive(self, job: _Job, attempt: Attempt) -> Steps:
        """Lock, read and publish one burst, and subtract it if another may lie under it."""
        burst = job.burst = yield from attempt.synchronise(self._modes[job.sf], self._place.channel.receiver)
        if burst is None or self._is_repeat(burst):
            return
        up_count = count_up_chirps(burst.demodulator.lock, burst.excerpt.samples())
        reading = yield from burst.read()
        demodulator = burst.demodulator
        confirmed = reading.packet is not None and reading.packet.crc == "ok"
        if self._cut and self._overhang(burst) > _HARMLESS_OVERHANG_SYMBOLS and not confirmed:
            reading = Reading(self._cut.outcome)
        if reading.values is None:
            yield from self._wait_for_rivals(burst)
            if not burst.has_header and self._is_repeat(burst):
                return
        self._publish(burst, reading, up_count)
        if reading.values is not None and (
            self._overlaps_another(burst) or subtraction.hides_another(demodulator, reading.values)
        ):
            subtraction.subtract(demodulator, reading.values, up_count, burst.excerpt.samples())
            self._listen_again(job)

    def _overlaps_another(self, burst: LockedBurst) -> bool:
        (first, last), size = burst.span_chips, burst.demodulator.mode.size
        spans = (rival.burst.span_chips for rival in self._rivals(burst))
        return any(min(last, stop) - max(first, start) > size for start, stop in spans)

    def _wait_for_rivals(self, burst: LockedBurst) -> Steps:
        """Hold a failure back while a stronger burst overlaps it, whose subtraction would start it again."""
        power, reach = burst.sighting().power, _LOCK_SYMBOLS * burst.demodulator.mode.size
        yield self._now + reach
        while waits := [
            due
            for due, rival in self._rivals(burst)
            if rival.sighting().power > power and rival.start_chips < burst.stop_chips + reach
        ]:
            yield max(self._now, *waits) + 1

    def _listen_again(self, subtracted: _Job) -> None:
        """After a subtraction, start the overlapping attempts afresh and look for preambles that it hid."""
        sf, first_chip = subtracted.sf, subtracted.keep_from_chips
        for job in [job for job in self._jobs if job.sf == sf and job.restarts < _MOST_RESTARTS]:
            if job.attempt and job is not subtracted:
                self._drop(job)
                self._start(job.attempt.alarm, job.keep_from_chips, job.restarts + 1)
        search = _Job(sf, self._now, first_chip)
        search.steps = self._search(sf, first_chip, self._now + (2 * WINDOWS << sf))
        self._jobs.append(search)

    def _search(self, sf: int, start_chips: int, stop_chips: int) -> Steps:
        """Run a fresh detector over a stretch of the stream, and start an attempt for each alarm."""
        first_window = (start_chips + LEAD_CHIPS >> sf) + 1
        detector = Detector(sf, first_window, also_early=self._place.channel.raw is not None)
        chips = Chips(detector.window << sf)
        for stop in np.append(np.arange(chips.stop, stop_chips, _SEARCH_STEP_CHIPS)[1:], stop_chips).tolist():
            yield stop
            chips.follow(self._stream, detector.window << sf, stop)
            for alarm in detector.scan(chips.planes, chips.start, chips.stop):
                self._start(alarm, start_chips)
