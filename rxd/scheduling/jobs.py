"""The jobs of one lane, resumed in the order of the stream.

Each job is a generator that yields the chip it needs next, and sees nothing beyond that chip. Jobs, alarms
and disturbances are taken in the order of those chips, so the way the stream is cut into blocks changes no
result.

Interference is met by three rules, each in its own module:
1. `reception`: an alarm is tried on the stream. If that gives no packet and something is loud, it is tried on
   the excised view. A failure waits while it may yet be rescued, and starts afresh after a subtraction.
2. `clearing`: a decoded burst that may hide another is subtracted, here and on the lanes that it overlaps.
3. `second_search`: wherever something was loud or was subtracted, preambles are sought again in the excised
   view.
"""

import heapq
import math
import traceback
from collections.abc import Iterable, Sequence

from rxd.receiver.cancellation.excision import REACH_CHIPS
from rxd.receiver.cancellation.screening import Disturbance
from rxd.receiver.channel_filter.stream import Stream
from rxd.receiver.detection.detector import Alarm
from rxd.receiver.effort import Effort
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Burst, Outcome
from rxd.scheduling import clearing
from rxd.scheduling.aside import Aside
from rxd.scheduling.lane_state import Cut, LaneState, Lead
from rxd.scheduling.reception import Reception
from rxd.scheduling.second_search import SecondSearch, search

# Receptions at once for each spreading factor. More would bear a denser pile-up, for memory. Chosen by hand.
MOST_ATTEMPTS = 12


class Jobs:
    def __init__(
        self,
        place: Placement,
        modes: Sequence[Mode],
        stream: Stream,
        *,
        effort: Effort,
        aside: Aside | None = None,
    ) -> None:
        self.lane = LaneState(place, modes, stream, effort=effort, aside=aside)
        self.dropped_alarms = 0

    def take(self, alarms: Iterable[Alarm], disturbances: Iterable[Disturbance] = ()) -> None:
        """Queue what the detectors and `screen` have found."""
        for alarm in alarms:
            self.lane.queue(Lead(alarm))
        for disturbance in disturbances:
            self.lane.queue(disturbance)

    def keep_from_chips(self, reached_chips: int) -> int:
        """The oldest chip that may still be read, once everything due by `reached_chips` has been done."""
        return self.lane.oldest_chips(reached_chips) - REACH_CHIPS

    def cut_at(self, chip: float, outcome: Outcome) -> None:
        """What follows `chip` is padding."""
        self.lane.cut, self.lane.excised.end_chips = Cut(chip, outcome), chip

    @property
    def due_sample(self) -> float:
        """When `step` next has something to do, or infinity."""
        lane, job = self.lane, self._next_job()
        return lane.place.sample_of(
            min(job.due_chips if job else math.inf, lane.news[0].due_chips if lane.news else math.inf)
        )

    def step(self) -> list[tuple[float, Burst]]:
        """Do what is due next. Returns the bursts that this finishes, each with its source sample."""
        lane, job = self.lane, self._next_job()
        if job and not (lane.news and lane.news[0].due_chips <= job.due_chips):
            lane.now_chips = max(lane.now_chips, job.due_chips)
            self._resume(job)
        else:
            news = heapq.heappop(lane.news)
            lane.now_chips = max(lane.now_chips, news.due_chips)
            if isinstance(news.content, Lead):
                self._follow_up(news.content)
            else:
                self._note(news.content)
        results, lane.results = lane.results, []
        return results

    def _next_job(self) -> Reception | SecondSearch | None:
        jobs: list[Reception | SecondSearch] = [*self.lane.receptions, *self.lane.searches.values()]
        return min(jobs, key=lambda job: job.due_chips, default=None)

    def _follow_up(self, lead: Lead) -> None:
        reception = Reception(self.lane, lead)
        same = [other for other in self.lane.receptions if other.sf == reception.sf]
        self.lane.receptions.append(reception)
        if len(same) >= MOST_ATTEMPTS:
            self._abandon(same[0], Outcome.OVERLOADED)

    def _note(self, block: Disturbance) -> None:
        lane = self.lane
        if block.blanked:
            lane.blanked_until_chips = block.stop_chips
        padded = lane.cut is not None and block.stop_chips > lane.cut.chip  # That makes any block uneven.
        if block.loud and lane.cancels and not padded:
            lane.loud_until_chips = max(lane.loud_until_chips, block.stop_chips)
            search(lane, block.start_chips, block.stop_chips)

    def _resume(self, job: Reception | SecondSearch) -> None:
        try:
            job.due_chips = next(job.steps)
        except StopIteration:
            self._drop(job)
        except Exception:  # A burst that cannot be decoded costs only itself.
            self._abandon(job, Outcome.INTERNAL_ERROR, traceback.format_exc())

    def _abandon(self, job: Reception | SecondSearch, outcome: Outcome, error: str | None = None) -> None:
        if not (isinstance(job, Reception) and job.abandon(outcome, error)):
            self.dropped_alarms += 1
        self._drop(job)

    def _drop(self, job: Reception | SecondSearch) -> None:
        job.steps.close()  # The generator refers to the job, and that cycle would keep the spectra in memory.
        if isinstance(job, Reception):
            self.lane.receptions.remove(job)
            clearing.release(job)
        else:
            del self.lane.searches[job.sf]
        self.lane.excised.forget_before(self.lane.oldest_chips())
