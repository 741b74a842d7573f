"""Clearing a decoded burst away: from its own lane, and from each lane whose channel it overlaps."""

from typing import TYPE_CHECKING

from rxd.receiver.attempt import LockedBurst
from rxd.receiver.cancellation.subtraction import Replica, subtract_elsewhere
from rxd.scheduling.lane_state import Claim, LaneState, Span
from rxd.scheduling.second_search import search

if TYPE_CHECKING:
    from rxd.scheduling.reception import Reception


def claim(reception: "Reception", burst: LockedBurst) -> None:
    """Until a dominant burst ends, the lanes that hear it keep their history and pause their searches."""
    home, channel = reception.lane, reception.lane.place.channel
    offset_hz = burst.sighting().cfo_bins / burst.demodulator.mode.symbol_s
    carrier_hz = channel.frequency_hz + (-offset_hz if home.place.inverted else offset_hz)
    for lane in (home, *home.neighbours):
        other = lane.place.channel
        if abs(carrier_hz - other.frequency_hz) < (channel.bandwidth_hz + other.bandwidth_hz) / 2:
            start = lane.chips_of(home, burst.span_chips[0])
            kept = lane.oldest_chips(max(lane.now_chips, lane.chips_of(home, home.now_chips)))
            wanted = lane.reads_from_chips(start, lane.longest_symbol_chips)
            lane.claims.append(Claim(reception, start, max(kept, wanted)))


def has_claim(reception: "Reception", lane: LaneState) -> bool:
    return any(each.reception is reception for each in lane.claims)


def release(reception: "Reception") -> None:
    """End its claims. A search that was waiting for the burst's end need wait no longer."""
    home = reception.lane
    for lane in (home, *home.neighbours):
        if has_claim(reception, lane):
            lane.claims = [each for each in lane.claims if each.reception is not reception]
            for waiting in lane.searches.values():
                waiting.due_chips = min(waiting.due_chips, lane.chips_of(home, home.now_chips) + 1)


def subtract(reception: "Reception", burst: LockedBurst, replica: Replica) -> None:
    """Take the burst from its lane, and from each claimed neighbour in which something was loud."""
    home = reception.lane
    replica = replica.fitted(burst.excerpt, subtract=True)
    _listen_again(home, *replica.span_chips)
    for lane in home.neighbours:
        start, stop = (lane.chips_of(home, chips) for chips in replica.span_chips)
        if has_claim(reception, lane) and lane.loud_until_chips > start and not _hears_too(lane, home, burst):
            lane.now_chips = max(lane.now_chips, lane.chips_of(home, home.now_chips))
            subtract_elsewhere(replica, home.place, lane.place, lane.excerpt(start, stop))
            _listen_again(lane, start, stop)


def _hears_too(lane: LaneState, home: LaneState, burst: LockedBurst) -> bool:
    """Whether a neighbour has the same burst itself. The merger then chooses between the two."""
    mode, start = burst.demodulator.mode, lane.chips_of(home, burst.start_chips)
    reading = [each.burst.sighting() for each in lane.receptions if each.burst and not each.failure]
    return lane.place.inverted == home.place.inverted and any(
        seen.has_header
        and (seen.mode.size, seen.mode.bandwidth_hz) == (mode.size, mode.bandwidth_hz)
        and abs(seen.start_chips - start) < mode.size
        for seen in (*reading, *lane.published)
    )


def _listen_again(lane: LaneState, start_chips: int, stop_chips: int) -> None:
    """After a subtraction, search the stretch, and let attempts under it start afresh should they fail."""
    lane.subtracted.append(Span(start_chips, stop_chips))
    lane.excised.forget(start_chips, stop_chips)
    for reception in lane.receptions:
        ended_before = reception.burst is not None and reception.burst.stop_chips <= start_chips
        reception.stale |= reception.keep_from_chips < stop_chips and not ended_before
    search(lane, start_chips, stop_chips, changed=True)
