"""One burst's way from an alarm to an outcome."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from rxd.channel import ReceiverName
from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.channel_filter.stream import Excerpt, Stream
from rxd.receiver.coarse_sync.guesses import guess_bursts, windows_needed
from rxd.receiver.coarse_sync.preamble import fit_preamble
from rxd.receiver.contract import BodyReader, Header, Reading
from rxd.receiver.detection.detector import Alarm
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.receiver.fine_sync.paper import Coherent, NonCoherent
from rxd.receiver.fine_sync.refined.receiver import Refined
from rxd.receiver.mode import Mode
from rxd.records import Outcome

DEMODULATORS: dict[ReceiverName, type[Demodulator]] = {
    "refined": Refined,
    "coherent": Coherent,
    "non-coherent": NonCoherent,
}
_RIVAL_NATS = 12.0
# Only its preamble vouches for a raw burst. Below this score, half its symbols would be wrong.
_UNCHECKED_NATS = 85.0

# Each step yields the chip up to which it needs the stream. It sees no further, however much has arrived,
# which is why results do not depend on how the stream is cut.
Steps = Generator[int, None, bool]


@dataclass(frozen=True, slots=True)
class Sighting:
    """Enough of a burst to know it again."""

    mode: Mode
    start_chips: float
    cfo_bins: float
    power: float
    has_header: bool
    checked: bool  # its header could have failed, and did not

    def explains(self, other: "Sighting") -> bool:
        """Whether `other` is this burst again, or a worse view of it."""
        apart, size = abs(self.start_chips - other.start_chips), self.mode.size
        if not other.has_header:  # such as the last frame's tail, followed by this one's down-chirps
            return size == other.mode.size and apart < 18 * size
        if not other.checked and apart < 8 * size:  # with no header to fail, it can lock whole symbols off
            apart = abs(math.remainder(apart, size))
        same_place = max(apart, abs(self.cfo_bins - other.cfo_bins)) < 4
        return self.has_header and self.mode is other.mode and same_place


class Attempt:
    def __init__(self, alarm: Alarm, stream: Stream, first_chip: int, now_chips: int) -> None:
        self.alarm, self.first_chip = alarm, first_chip
        self.excerpt = Excerpt(stream, first_chip, now_chips)
        # Not a method of this class: the demodulator keeps it, and a cycle would leave the burst's spectra
        # to the garbage collector.
        self.samples = self.excerpt.samples
        self.demodulator: Demodulator | None = None
        self.has_header = self._checked = False
        self.symbol_count = 0  # of the frame, as far as is known
        self._body: BodyReader | None = None

    @property
    def start_chips(self) -> float:
        """Where the data starts in the stream."""
        assert self.demodulator
        return self.first_chip + self.demodulator.lock.start_chips + float(self.demodulator.lock.state[2])

    @property
    def stop_chips(self) -> float:
        assert self.demodulator
        return self.start_chips + self.symbol_count * (
            self.demodulator.mode.size + self.demodulator.path.slip_chips
        )

    @property
    def span_chips(self) -> tuple[float, float]:
        """From the first known chirp to the end."""
        assert self.demodulator
        return self.start_chips + self.demodulator.lock.times[0] * self.demodulator.mode.size, self.stop_chips

    def sighting(self) -> Sighting:
        assert self.demodulator
        lock = self.demodulator.lock
        cfo_bins = lock.ramp_bins + lock.state[0]
        return Sighting(
            lock.mode, self.start_chips, cfo_bins, lock.energy * lock.noise, self.has_header, self._checked
        )

    def synchronise(self, modes: Sequence[Mode], receiver: ReceiverName) -> Steps:
        """Lock to the preamble and read the header. False if the alarm was nothing."""
        yield (self.alarm.window + windows_needed(modes)) * modes[0].size + MARGIN_CHIPS
        samples = self.samples()
        locks = [
            fit_preamble(guess, samples)
            for guess in guess_bursts(modes, samples, self.alarm, self.first_chip)
        ]
        locks.sort(key=lambda lock: -lock.score)
        tried: list[tuple[Demodulator, Header]] = []
        for lock in locks:
            if lock.score < locks[0].score - max(_RIVAL_NATS, lock.energy) and any(h.body for _, h in tried):
                break
            demodulator, orders = DEMODULATORS[receiver](lock, self.samples), lock.mode.waveform.first_orders
            yield self.first_chip + demodulator.reach_chips(len(orders))
            demodulator.extend(orders)
            header = lock.mode.waveform.read_header(demodulator)
            convincing = lock.convincing and (header.checked or lock.score > _UNCHECKED_NATS)
            if convincing or (header.body and header.checked):
                tried.append((demodulator, header))
        if not tried:
            return False
        self.demodulator, header = max(
            tried, key=lambda pair: (pair[1].body is not None, pair[0].lock.score + pair[1].log_likelihood)
        )
        self._body, self.has_header = header.body, header.body is not None
        self._checked = self.has_header and header.checked
        self.symbol_count = len(self.demodulator.orders)
        return True

    def read(self) -> Generator[int, None, Reading]:
        """Wait for the rest of the frame and decode it."""
        demodulator = self.demodulator
        assert demodulator
        if self._body is None:
            return Reading(Outcome.BAD_HEADER)
        if demodulator.lock.sync and not demodulator.lock.sync.wanted:
            return Reading(Outcome.WRONG_SYNC_WORD)
        while True:
            try:
                orders = next(self._body)
            except StopIteration as finished:
                reading: Reading = finished.value
                demodulator.settle(reading.values)
                return reading
            self.symbol_count += len(orders)
            yield self.first_chip + demodulator.reach_chips(self.symbol_count)
            demodulator.extend(np.asarray(orders, np.int64))
