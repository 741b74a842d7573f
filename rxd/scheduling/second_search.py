"""Looking again for preambles, in the excised view, wherever something was loud or has been subtracted."""

from rxd.receiver.cancellation.excision import Excised
from rxd.receiver.channel_filter.stream import LEAD_CHIPS
from rxd.receiver.detection.chips import Chips
from rxd.receiver.detection.detector import WINDOWS, Detector
from rxd.scheduling.lane_state import LaneState, Lead, Steps

# Scanned at a time, or two windows if that is more. Longer steps cost less, and raise an alarm later.
_STEP_CHIPS = 16384
# Derived: a preamble is seen over eight windows, and its alarm is raised four windows after the last.
_TAIL_WINDOWS = WINDOWS + 4


class SecondSearch:
    """A job with its own detector for one SF. It runs until `lane.search_until_chips` is behind it."""

    def __init__(self, lane: LaneState, sf: int, start_chips: int, floor_chips: int) -> None:
        """It begins a preamble's length before `start_chips`, but reads nothing before `floor_chips`."""
        self.lane, self.sf, self.due_chips = lane, sf, lane.now_chips
        first_window = max((start_chips >> sf) - WINDOWS, (max(floor_chips, 0) + LEAD_CHIPS >> sf) + 1)
        self.reached_chips = first_window << sf
        self.keep_from_chips = max(floor_chips, lane.reads_from_chips(self.reached_chips, 1 << sf))
        self.steps = self._search()

    def _search(self) -> Steps:
        lane, sf = self.lane, self.sf
        detector = Detector(sf, self.reached_chips >> sf, also_early=lane.place.channel.raw is not None)
        chips = Chips(self.reached_chips)
        while lane.cancels and self.reached_chips < (end := lane.search_until_chips + (_TAIL_WINDOWS << sf)):
            stop = min(self.reached_chips + max(_STEP_CHIPS, 2 << sf), end)
            yield from self._wait_for(stop)
            chips.follow(lane.excised, detector.window << sf, stop)
            for alarm in detector.scan(chips.planes, chips.start, chips.stop):
                lane.queue(Lead(alarm, second_hand=True, floor_chips=self.keep_from_chips))
            self.reached_chips = stop
            self.keep_from_chips = max(self.keep_from_chips, lane.reads_from_chips(stop, 1 << sf))
            # Several steady signals at once can slip past `screen`, which is less sensitive than excision.
            if stop > lane.search_until_chips and lane.excised.differs(stop - 1, stop):
                lane.loud_until_chips = lane.search_until_chips = stop
            lane.excised.forget_before(lane.oldest_chips())

    def _wait_for(self, stop_chips: int) -> Steps:
        """Most of what is loud is a frame. Waiting to subtract it is cheaper and better than excising it."""
        lane = self.lane
        needed = Excised.needs_chips(stop_chips)
        yield needed  # Even if that is long past, so that the alarms of the last step are followed up first.
        while lane.now_chips < needed:
            yield needed
        deadline = needed + lane.lock_time_chips()
        while True:
            waits = lane.claims_due_chips(stop_chips)
            if not waits and (
                lane.now_chips >= deadline or not lane.excised.differs(self.reached_chips, stop_chips)
            ):
                return
            yield max(lane.now_chips, min(waits, default=deadline - 1)) + 1


def search(lane: LaneState, start_chips: int, stop_chips: int, *, changed: bool = False) -> None:
    """See that every spreading factor is searched over a stretch: afresh, if its samples have `changed`."""
    lane.search_until_chips = max(lane.search_until_chips, stop_chips)
    floor_chips = lane.oldest_chips()
    for sf in lane.modes:
        running = lane.searches.get(sf)
        if running and changed and running.reached_chips > start_chips:
            running.steps.close()
        elif running:
            if changed:  # It may be waiting for this very subtraction.
                running.due_chips = min(running.due_chips, lane.now_chips)
            continue
        lane.searches[sf] = SecondSearch(lane, sf, start_chips, floor_chips)
