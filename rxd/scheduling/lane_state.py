"""What the jobs of one lane share: its two views of the air, its clock, and what is going on in it."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.attempt import Sighting
from rxd.receiver.cancellation.excision import Excised
from rxd.receiver.cancellation.screening import Disturbance
from rxd.receiver.channel_filter.stream import Excerpt, Stream
from rxd.receiver.coarse_sync.guesses import LOOK_BACK
from rxd.receiver.detection.detector import Alarm
from rxd.receiver.effort import Effort
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Burst, Outcome
from rxd.scheduling.aside import Aside

if TYPE_CHECKING:
    from rxd.scheduling.reception import Reception
    from rxd.scheduling.second_search import SecondSearch

# Windows kept before an alarm when `rxd inspect` asks for detail, so that it can count a long preamble.
_DETAIL_LOOK_BACK = 72
# Windows kept besides the look-back, because an alarm is raised a few windows after the one that it names.
_ALARM_DELAY_WINDOWS = 6
# The fewest published bursts and subtractions that are remembered, so that a second alarm for one is not
# published too. Chosen by hand.
_REMEMBERED_BURSTS = 64
# Derived: from a preamble's first chirp until its header is read, 16 up-chirps, 4.25 more chirps and 8 header
# symbols. A stronger burst that overlaps a failed one has shown itself by then.
LOCK_SYMBOLS = 29

Steps = Generator[int, None, None]  # a job, which yields the chip that it needs next


class Cut(NamedTuple):
    """The stream ends at this chip, and a burst that it cuts gets this outcome."""

    chip: float
    outcome: Outcome


class Span(NamedTuple):
    start_chips: int
    stop_chips: int


class Lead(NamedTuple):
    """An alarm to be followed up."""

    alarm: Alarm
    second_hand: bool = False  # raised by a second search, and so in the excised view
    floor_chips: int | None = None  # of a second search: nothing before this is still kept


class News(NamedTuple):
    """An entry of the queue, which is sorted by the fields in their order."""

    due_chips: int
    rank: tuple[float, float]
    arrival: int
    content: Lead | Disturbance


class Claim(NamedTuple):
    """A dominant burst in progress, here or on a neighbour, to be subtracted from this lane if it decodes."""

    reception: "Reception"
    start_chips: int
    keep_from_chips: int


class LaneState:
    def __init__(
        self, place: Placement, modes: Sequence[Mode], stream: Stream, *, effort: Effort, aside: Aside | None
    ) -> None:
        self.aside = aside  # runs heavy decoding on another thread, in a live receiver
        self.place, self.stream, self.excised, self.effort = place, stream, Excised(stream), effort
        sfs = sorted({mode.waveform.sf for mode in modes})
        self.modes = {sf: [mode for mode in modes if mode.waveform.sf == sf] for sf in sfs}
        self.longest_symbol_chips = 1 << sfs[-1]
        self.look_back_windows = _DETAIL_LOOK_BACK if effort is Effort.DETAILED else LOOK_BACK
        self.neighbours: list[LaneState] = []  # lanes whose channels overlap this one

        self.now_chips = 0  # No job sees beyond this.
        self.cut: Cut | None = None
        self.loud_until_chips = self.blanked_until_chips = self.search_until_chips = -1

        self.news: list[News] = []  # a heap
        self._arrivals = itertools.count()
        self.receptions: list[Reception] = []
        self.searches: dict[int, SecondSearch] = {}  # by spreading factor
        self.claims: list[Claim] = []
        self.published: deque[Sighting] = deque()
        self.last_alone: dict[int, tuple[float, float]] = {}  # by SF: the last good frame's data, if alone
        self.subtracted: deque[Span] = deque()
        self.results: list[tuple[float, Burst]] = []

    @property
    def cancels(self) -> bool:
        """Whether it subtracts, excises and searches again."""
        return self.effort is not Effort.GLANCE

    def queue(self, content: Lead | Disturbance) -> None:
        """What falls due together is ranked by content, since the order of arrival depends on the blocks."""
        rank: tuple[float, float]
        if isinstance(content, Lead):
            due, rank = content.alarm.raised_at_chips, (-content.alarm.sf, -content.alarm.peak_bins)
        else:
            due, rank = content.stop_chips, (-math.inf, 0.0)
        heapq.heappush(self.news, News(due, rank, next(self._arrivals), content))

    def forget_old_bursts(self) -> None:
        """None is forgotten while a second search, held up by a long frame, could still come upon it."""
        oldest_chips = self.oldest_chips()
        while len(self.published) > _REMEMBERED_BURSTS and self.published[0].start_chips < oldest_chips:
            self.published.popleft()
        while len(self.subtracted) > _REMEMBERED_BURSTS and self.subtracted[0].stop_chips < oldest_chips:
            self.subtracted.popleft()

    def reads_from_chips(self, scanned_chips: int, symbol_chips: int) -> int:
        """The oldest chip that an alarm may read which is raised after `scanned_chips`."""
        return (
            scanned_chips - (self.look_back_windows + _ALARM_DELAY_WINDOWS) * symbol_chips - 2 * MARGIN_CHIPS
        )

    def oldest_chips(self, reached_chips: int | None = None) -> int:
        """The oldest chip that is sure to be kept, now or once the jobs have run to `reached_chips`."""
        reached = self.now_chips if reached_chips is None else reached_chips
        return min(
            [
                self.reads_from_chips(reached, self.longest_symbol_chips),
                *(reception.keep_from_chips for reception in self.receptions),
                *(search.keep_from_chips for search in self.searches.values()),
                *(claim.keep_from_chips for claim in self.claims),
            ]
        )

    def excerpt(self, start_chips: float, stop_chips: float) -> Excerpt:
        """As much of a stretch of the stream as is still kept and has been reached."""
        start = max(math.ceil(start_chips), self.oldest_chips(), 0)
        stop = math.floor(min(stop_chips, self.now_chips, self.cut.chip if self.cut else math.inf))
        return Excerpt(self.stream, start, max(start, stop))

    def chips_of(self, other: "LaneState", chips: float) -> int:
        """A chip of another lane, as one of this lane."""
        sample = other.place.sample_of(chips)
        return math.floor((sample - self.place.origin_sample) / self.place.samples_per_chip)

    def lock_time_chips(self) -> int:
        """How long after its first chirp the slowest burst that this lane can hear is locked."""
        lanes = (self, *self.neighbours)
        return LOCK_SYMBOLS * max(self.chips_of(lane, lane.longest_symbol_chips) for lane in lanes)

    def claims_due_chips(self, before_chips: float) -> list[int]:
        """When each dominant burst that starts before this chip is next resumed."""
        receptions = (claim.reception for claim in self.claims if claim.start_chips < before_chips)
        return [self.chips_of(reception.lane, reception.due_chips) + 1 for reception in receptions]
