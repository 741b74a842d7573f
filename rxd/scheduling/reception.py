"""The job that follows up one alarm: its attempts in the two views, its result, and its subtraction."""

import concurrent.futures
import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple, TypeVar

from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.attempt import Attempt, LockedBurst, Sighting
from rxd.receiver.cancellation import conditions
from rxd.receiver.cancellation.excision import Excised
from rxd.receiver.cancellation.subtraction import Replica, hides_another, measured_energy
from rxd.receiver.channel_filter.stream import Excerpt, View
from rxd.receiver.coarse_sync.preamble import count_up_chirps
from rxd.receiver.contract import Reading, Task
from rxd.receiver.effort import Effort
from rxd.receiver.report import report
from rxd.records import Burst, Outcome
from rxd.scheduling import clearing
from rxd.scheduling.lane_state import LOCK_SYMBOLS, LaneState, Lead, Steps

# How often a failure starts afresh after a subtraction. Each time costs a whole decode. Chosen by hand.
_MOST_RESTARTS = 2
# A burst with more symbols than this beyond the stream's end is not even tried. Chosen by hand.
_HOPELESS_OVERHANG_SYMBOLS = 4
# With more than this beyond the end, a symbol is a guess, and only a CRC can confirm the payload.
_HARMLESS_OVERHANG_SYMBOLS = 0.5
# A burst with this many times the power of all else in its channel is dominant: it is what makes the channel
# loud. Derived: a little less than `screen` needs to call it so.
_DOMINANT_RATIO = 2.0
# Subtraction and excision leave up to a fiftieth of a frame. A burst that weak, which starts within a
# preamble's length of it, is believed only if its CRC holds. Chosen by hand.
_REMNANT_RATIO = 30.0
# A transmitter's spurs are whole copies of its frame: those of a recorded module lie 43 dB down. So a burst
# that is this much weaker than one with the same start is not even read. Chosen by hand.
_SPUR_RATIO = 2000.0
# At a gap in a live stream, decoding that runs aside is awaited this long. Longer would stall the other
# lanes.
_PATIENCE_AT_CUT_S = 0.25
# An alarm inside another frame's data waits this long at most for that frame. Longer would save more false
# starts, and delay a true collision. Chosen by hand.
_PATIENCE_SYMBOLS = 32
# Derived: the detector sees a run while four of its eight windows hold it, and so up to five windows after
# its end. The next frame's preamble of six chirps or more cannot have ended by then.
_LINGERING_WINDOWS = 5
# Derived: holes whose power is this share of the noise take 0.2 dB from a burst's SNR.
_HARMLESS_HOLES = 0.05
# A rival with less than this share of a burst's power is not reported as interference. Chosen by hand.
_NOTABLE_SHARE = 0.25

Result = TypeVar("Result")
Work = Generator[int, None, Result]


class Hearing(NamedTuple):
    """What one attempt made of a burst."""

    burst: LockedBurst
    reading: Reading
    up_count: int


class Reception:
    def __init__(self, lane: LaneState, lead: Lead) -> None:
        self.lane, self.alarm, self._second_hand = lane, lead.alarm, lead.second_hand
        self.sf, self.due_chips = lead.alarm.sf, lead.alarm.raised_at_chips
        floor_chips = lane.oldest_chips() if lead.floor_chips is None else lead.floor_chips
        wanted_chips = (lead.alarm.window - lane.look_back_windows << self.sf) - MARGIN_CHIPS
        self.keep_from_chips = max(0, floor_chips, wanted_chips)
        self.burst: LockedBurst | None = None  # the latest lock
        self.failure: Hearing | None = None  # that is being held back
        self.stale = False  # something has been subtracted under it since its attempts began
        self.steps = self._receive()

    def abandon(self, outcome: Outcome, error: str | None = None) -> bool:
        """Publish what there is to say so far. Returns False if the alarm had not yet led to a burst."""
        if self.burst is None:
            return False
        unfinished = Hearing(self.burst, Reading(outcome), self.burst.demodulator.lock.up_count)
        hearing = self.failure if self.failure and not error else unfinished
        if error or self._is_news(hearing):
            self._publish(hearing, error)
        return True

    def _receive(self) -> Steps:
        lane = self.lane
        if not self._second_hand and (yield from self._is_anothers_data()):
            return
        if self._second_hand and self._is_loud_at_alarm() and not (yield from self._lock(lane.excised)):
            return  # Most alarms are false, and need no trying in both views.
        for _ in range(1 + _MOST_RESTARTS):
            self.stale, self.failure, self.burst = False, None, None
            hearing = yield from self._attempt(lane.stream)
            if self._is_worth_excising(hearing):
                self.failure = hearing
                hearing = _better(hearing, (yield from self._attempt(lane.excised)))
            if hearing is None or hearing.reading.values is not None:
                break
            self.failure, self.burst = hearing, hearing.burst
            yield from self._wait_for_rivals(hearing.burst)
            if not self.stale:
                break
        if hearing and self._is_news(hearing):
            self._publish(hearing)
            self._clear_away(hearing)

    def _clear_away(self, hearing: Hearing) -> None:
        burst, values = hearing.burst, hearing.reading.values
        if values is None or burst.excerpt.stream is self.lane.excised:
            return  # Under something louder, its gains cannot be fitted well enough to subtract it.
        hides = hides_another(burst.demodulator, values)
        if _is_confirmed(hearing.reading) and not hides:
            self.lane.last_alone[self.sf] = burst.start_chips, burst.stop_chips
        if self.lane.cancels and (hides or self._overlaps_another(burst)):
            clearing.subtract(self, burst, Replica.of(burst, values, hearing.up_count))

    def _is_anothers_data(self) -> Work[bool]:
        """Repeated shifts in a frame's data raise alarms too, so those wait for a frame that ends soon.

        The alarm is dropped if that frame decodes from the untouched stream, and shows no second peak.
        """
        size = 1 << self.sf
        chip, patience = self.alarm.window * size, self.alarm.raised_at_chips + _PATIENCE_SYMBOLS * size

        def covers(start_chips: float, stop_chips: float) -> bool:
            return start_chips < chip < stop_chips + _LINGERING_WINDOWS * size

        while waits := [
            other.due_chips
            for other, rival in self._rivals()
            if other.sf == self.sf
            and rival.confirmed
            and not other.failure
            and other.due_chips < patience
            and covers(rival.start_chips, rival.stop_chips)
        ]:
            yield max(self.lane.now_chips, min(waits)) + 1
        return covers(*self.lane.last_alone.get(self.sf, (0, -math.inf)))

    # One attempt

    def _attempt(self, view: View) -> Work[Hearing | None]:
        """Lock to the preamble in one view, and read the frame. A false alarm or a repeat gives None."""
        burst = yield from self._lock(view)
        self.burst = burst or self.burst
        if burst is None or self._is_repeat(burst.sighting()):
            return None
        up_count = count_up_chirps(burst.demodulator.lock, burst.excerpt.samples())
        if view is self.lane.stream and self.lane.cancels and burst.has_header and _is_dominant(burst):
            clearing.claim(self, burst)
        reading = yield from self._follow(burst.excerpt, self._read(burst))
        if reading.values is None:
            clearing.release(self)
        return Hearing(burst, reading, up_count)

    def _lock(self, view: View) -> Work[LockedBurst | None]:
        excerpt = Excerpt(view, self.keep_from_chips, self.keep_from_chips)
        modes, receiver = self.lane.modes[self.sf], self.lane.place.channel.receiver
        return self._follow(
            excerpt, Attempt(self.alarm, excerpt, self.lane.effort).synchronise(modes, receiver)
        )

    def _follow(self, excerpt: Excerpt, work: Work[Result]) -> Work[Result]:
        """Run `work`, and extend its excerpt as far as it asks. The excised view lags behind the stream."""
        excised = excerpt.stream is self.lane.excised
        try:
            while True:
                chip = next(work)
                yield Excised.needs_chips(chip) if excised else chip
                now = self.lane.now_chips
                excerpt.stop_chips = Excised.ready_chips(now) if excised else now
        except StopIteration as finished:
            result: Result = finished.value
            return result

    def _read(self, burst: LockedBurst) -> Work[Reading]:
        """Read the frame, unless the stream ends too far inside it."""
        work = burst.read()
        try:
            while True:
                step: int | Task = next(work)
                if not isinstance(step, Task):
                    yield step
                elif not (yield from self._run_aside(step)):
                    return Reading(Outcome.GAVE_UP)
                if (cut := self.lane.cut) and _overhang(burst, cut.chip) > _HOPELESS_OVERHANG_SYMBOLS:
                    return Reading(cut.outcome)
        except StopIteration as finished:
            reading: Reading = finished.value
        if (cut := self.lane.cut) and _overhang(burst, cut.chip) > _HARMLESS_OVERHANG_SYMBOLS:
            return reading if _is_confirmed(reading) else Reading(cut.outcome)
        return reading

    def _run_aside(self, task: Task) -> Work[bool]:
        """Let the lane go on while another thread decodes. Gives False if the stream could not wait."""
        lane = self.lane
        if lane.aside is None:
            return True  # The reader runs the task itself.
        future = lane.aside.submit(task)
        while not future.done():
            if lane.cut is None:
                yield lane.now_chips + (1 << self.sf)
            elif concurrent.futures.wait([future], _PATIENCE_AT_CUT_S).not_done:
                future.cancel()
                return False
        return True

    # Whether to try again

    def _is_loud_at_alarm(self) -> bool:
        stop_chips = min(self.alarm.raised_at_chips, Excised.ready_chips(self.lane.now_chips))
        return self.lane.excised.differs(self.keep_from_chips, stop_chips)

    def _is_worth_excising(self, hearing: Hearing | None) -> bool:
        if hearing is None:
            # A repeat is left to its first job, and what the first search cannot lock to, to the second
            # search.
            return self.burst is None and self._second_hand and self._is_loud_at_alarm()
        burst, reading = hearing.burst, hearing.reading
        start, stop = burst.span_chips
        if (
            _is_confirmed(reading)
            or reading.outcome == Outcome.GAVE_UP
            or self.lane.loud_until_chips <= start
        ):
            return False
        if reading.packet and _is_dominant(burst):
            return False
        return conditions.holds_more_than(_power(burst), self.lane.excerpt(start, stop))

    def _wait_for_rivals(self, burst: LockedBurst) -> Steps:
        """Hold a failure back while a subtraction or the second search may yet bring its frame out."""
        lane, power = self.lane, _power(burst)
        loud = lane.loud_until_chips > burst.span_chips[0]  # That may be a preamble of any length.
        yield math.ceil(burst.stop_chips) + (lane.lock_time_chips() if loud else LOCK_SYMBOLS << self.sf)
        while True:
            waits = lane.claims_due_chips(burst.stop_chips)
            for other, rival in self._rivals():
                if _power(rival) > power and rival.span_chips[0] < burst.stop_chips:
                    waits.append(other.due_chips)
            if (search := lane.searches.get(self.sf)) and search.reached_chips < burst.stop_chips:
                waits.append(search.due_chips)
            if not waits:
                return
            yield max(lane.now_chips, min(waits)) + 1

    # The other bursts

    def _rivals(self) -> list[tuple["Reception", LockedBurst]]:
        """The other bursts in progress that have a header."""
        others = (other for other in self.lane.receptions if other is not self)
        return [(other, other.burst) for other in others if other.burst and other.burst.has_header]

    def _known(self) -> list[Sighting]:
        """The bursts, in progress or published, that start near enough to explain this alarm."""
        chip, reach = self.alarm.window << self.sf, 2 * LOCK_SYMBOLS << self.sf
        rivals = [rival.sighting() for _, rival in self._rivals() if abs(rival.start_chips - chip) < reach]
        return rivals + [seen for seen in self.lane.published if abs(seen.start_chips - chip) < reach]

    def _is_repeat(self, sighting: Sighting) -> bool:
        return any(seen.explains(sighting) or _is_spur(sighting, seen) for seen in self._known())

    def _is_news(self, hearing: Hearing) -> bool:
        burst, reading, sighting = hearing.burst, hearing.reading, hearing.burst.sighting()
        excised, (first, last) = burst.excerpt.stream is self.lane.excised, burst.span_chips
        if (
            excised
            and not reading.packet
            and any(start < last and first < stop for start, stop in self.lane.subtracted)
        ):
            return False  # Excision can make a header out of what a subtraction left.
        cleaned = excised or self._second_hand or self.stale
        if cleaned and not _is_confirmed(reading) and (not burst.has_header or self._is_remnant(sighting)):
            return False
        if reading.values is None:
            return not self._is_repeat(sighting)
        return not any(seen.explains(sighting) for seen in self.lane.published)

    def _is_remnant(self, sighting: Sighting) -> bool:
        """Whether this may be what cleaning has left of a far stronger frame, header and all."""
        headless = replace(sighting, has_header=False)
        return any(
            seen.power > _REMNANT_RATIO * sighting.power and seen.explains(headless) for seen in self._known()
        )

    def _overlaps_another(self, burst: LockedBurst) -> bool:
        """Whether it overlaps a burst in progress, or is so strong that it may hide one altogether."""
        (first, last), size = burst.span_chips, burst.demodulator.mode.size
        spans = (rival.span_chips for _, rival in self._rivals())
        overlaps = any(min(last, stop) - max(first, start) > size for start, stop in spans)
        return overlaps or clearing.has_claim(self, self.lane)

    # The result

    def _publish(self, hearing: Hearing, error: str | None = None) -> None:
        lane, (burst, reading, up_count) = self.lane, hearing
        lane.forget_old_bursts()
        lane.published.append(burst.sighting())
        record = report(
            burst, reading, up_count, lane.place, detail=lane.effort is Effort.DETAILED, error=error
        )
        if not error and max(lane.blanked_until_chips, lane.search_until_chips) > burst.span_chips[0]:
            record = self._with_interference(record, hearing)
        lane.results.append((lane.place.sample_of(lane.now_chips), record))

    def _with_interference(self, record: Burst, hearing: Hearing) -> Burst:
        """Add what the burst met, and set that aside from its level and the noise."""
        burst, values = hearing.burst, hearing.reading.values
        excerpt, notable = self.lane.excerpt(*burst.span_chips), _NOTABLE_SHARE * _power(burst)
        rivals = [rival.span_chips for _, rival in self._rivals() if _power(rival) > notable]
        known = [*self.lane.subtracted, *rivals]
        met = conditions.with_conditions(record, burst.demodulator, excerpt, known)
        excised = burst.excerpt.stream is self.lane.excised
        # To the demodulator, the holes that blanking leaves in a strong burst are noise.
        holed = met.conditions.blanked_share * 10 ** (record.snr_db / 10) > _HARMLESS_HOLES
        if values is None or not (excised or holed or met.conditions.interfered_share):
            return met
        replica = Replica.of(burst, values, hearing.up_count).fitted(burst.excerpt)
        record = conditions.with_levels(record, replica, excerpt)
        return conditions.with_conditions(record, burst.demodulator, excerpt, known)


def _power(burst: LockedBurst) -> float:
    return burst.sighting().power / burst.demodulator.mode.size


def _is_spur(sighting: Sighting, of: Sighting) -> bool:
    same_start = sighting.mode is of.mode and abs(sighting.start_chips - of.start_chips) < of.mode.size
    return same_start and of.power > _SPUR_RATIO * sighting.power


def _is_dominant(burst: LockedBurst) -> bool:
    return measured_energy(burst.demodulator) > _DOMINANT_RATIO * burst.demodulator.mode.size


def _is_confirmed(reading: Reading) -> bool:
    return reading.packet is not None and reading.packet.crc == "ok"


def _overhang(burst: LockedBurst, end_chips: float) -> float:
    """How many of a burst's symbols lie beyond the stream's end."""
    return (burst.stop_chips - end_chips) / burst.demodulator.mode.size


def _better(plain: Hearing | None, excised: Hearing | None) -> Hearing | None:
    """A payload from the cleaner view, or else the failure that got further, best with its true levels."""
    if plain is None or excised is None:
        return plain or excised
    got_further = excised.burst.has_header and not plain.burst.has_header and not _is_dominant(plain.burst)
    return excised if excised.reading.values is not None or got_further else plain
