"""Gives a live stream's samples their numbers, across gaps whose length the source cannot tell."""

from dataclasses import dataclass, field

from rxd.arrays import Samples
from rxd.blocks import Block
from rxd.service.clock import SampleClock
from rxd.service.ring import Ring

# These were chosen against the stand-in radios, and benchmarks/soak.py checks the times that they give.
_MAX_HOLD_S = 1.0  # longer would size a gap better, and delay the packets after it
_CONFIRMATIONS = 3  # reads that had to wait, before the source's queue is taken to be empty
_IMPROVEMENT_S = 0.005  # an arrival that tightens the bound by more shows that the queue is still draining
_JITTER_S = 0.02  # arrivals on a busy host scatter this much with nothing lost
_WAITED_SHARE = 0.25  # a read that took this share of its block's length found the queue empty
_SUSPECT_PAUSE_S = 0.1  # a block this much later than the one before may follow a loss that was not reported
_CERTAIN_LOSS_S = 0.25  # a delay this long that the source never makes up is counted as a gap


@dataclass(slots=True)
class _Hold:
    """Samples that wait for their numbers."""

    reported: bool  # the source said that there was a gap
    blocks: list[Samples] = field(default_factory=list)
    count: int = 0
    first_sample_s: float = float("inf")  # the tightest bound so far on the time of the first
    confirmations: int = 0


class Timeline:
    """Writes a live source's blocks to the ring, and keeps the clock.

    The blocks just after a gap often come from the driver's queue, already old, so their arrival would make
    the gap seem too long. They are held until reads have to wait again, and only then is the gap sized.
    """

    def __init__(self, ring: Ring, sample_rate_hz: float, max_hold_s: float = _MAX_HOLD_S) -> None:
        self.clock = SampleClock(sample_rate_hz)
        self.samples_lost = 0
        self.unreported_gaps = 0
        self._ring = ring
        self._rate_hz = sample_rate_hz
        self._max_hold = min(max_hold_s, _MAX_HOLD_S) * sample_rate_hz
        self._hold: _Hold | None = None
        self._last_arrival_s: float | None = None

    def add(self, block: Block, asked_s: float, arrival_s: float) -> None:
        """Take the result of a read that began at `asked_s` and returned at `arrival_s` (monotonic)."""
        if block.lost_before is None:
            self.interrupt()
        elif block.lost_before:
            self.flush()
            self._lose(block.lost_before)
        if len(block.samples) == 0:
            return
        length_s = len(block.samples) / self._rate_hz
        paused = self._last_arrival_s and arrival_s - self._last_arrival_s - length_s > _SUSPECT_PAUSE_S
        self._last_arrival_s = arrival_s
        if paused and self._hold is None:
            self._hold = _Hold(reported=False)
        if self._hold is None:
            self.clock.observe(self._ring.head + len(block.samples), arrival_s)
            self._ring.write(block.samples)
            return

        hold = self._hold
        hold.blocks.append(block.samples.copy())
        hold.count += len(block.samples)
        first_sample_s = arrival_s - hold.count / self._rate_hz
        if first_sample_s < hold.first_sample_s - _IMPROVEMENT_S:
            hold.confirmations = 0
        elif (
            first_sample_s < hold.first_sample_s + _JITTER_S
            and arrival_s - asked_s > _WAITED_SHARE * length_s
        ):
            hold.confirmations += 1
        hold.first_sample_s = min(hold.first_sample_s, first_sample_s)
        caught_up = not hold.reported and self._excess_s(hold) < _JITTER_S
        if caught_up or hold.confirmations >= _CONFIRMATIONS or hold.count >= self._max_hold:
            self.flush()

    def interrupt(self) -> None:
        """The stream broke here. One sample is lost at once, so that the receiver gives up what it holds."""
        self.flush()
        if self._hold is None and self._last_arrival_s is not None:
            self._lose(1)
            self._hold = _Hold(reported=True)

    def flush(self) -> None:
        """Number the held samples by what is known so far."""
        hold = self._hold
        if hold is None or hold.count == 0:
            return
        self._hold = None
        excess_s = self._excess_s(hold)
        settled = hold.confirmations >= _CONFIRMATIONS
        unreported = not hold.reported and settled and excess_s > _CERTAIN_LOSS_S
        if hold.reported or unreported:
            self.unreported_gaps += unreported
            self._lose(max(round(excess_s * self._rate_hz), 0))
        if hold.reported or (settled and excess_s > _JITTER_S):
            self.clock.restart(self._ring.head, hold.first_sample_s - self._ring.head / self._rate_hz)
        self.clock.observe(self._ring.head + hold.count, hold.first_sample_s + hold.count / self._rate_hz)
        for samples in hold.blocks:
            self._ring.write(samples)

    def _excess_s(self, hold: _Hold) -> float:
        """How much later the first held sample was taken than the next sample was due."""
        origin_s = self.clock.origin_s(self._ring.head)
        assert origin_s is not None  # nothing is held before the first arrival
        return hold.first_sample_s - origin_s - self._ring.head / self._rate_hz

    def _lose(self, count: int) -> None:
        self.samples_lost += count
        self._ring.skip(count)
