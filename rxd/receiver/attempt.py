"""One burst's way through the stages: an `Attempt` to lock, and then a `LockedBurst` to read.

Both are driven as generators. Each step yields the chip up to which it needs the stream, and sees no further
however much has arrived. That is why results do not depend on how the stream is cut into blocks.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from rxd.channel import ReceiverName
from rxd.dsp.symbols import MARGIN_CHIPS
from rxd.receiver.channel_filter.stream import Excerpt
from rxd.receiver.coarse_sync.guesses import guess_bursts, windows_needed
from rxd.receiver.coarse_sync.preamble import fit_preamble
from rxd.receiver.contract import Header, Reading, Task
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
# Once one lock has a header, a lock that scores this much below the best is not tried. A wider margin costs
# time for each burst, and a narrower one can miss the true lock. Chosen by hand.
_RIVAL_NATS = 12.0
# A raw burst has no header or CRC that could expose a false lock, so its preamble must score this much.
# Derived: over sixteen chirps that is an Es/N0 of about 5, where half of the symbols would be wrong anyway.
_UNCHECKED_NATS = 85.0
# Derived: the longest preamble that coarse sync fits has sixteen chirps, and a lock can be two more off.
_PREAMBLE_REACH_SYMBOLS = 18
# Derived: half a preamble. A lock that is further off than this has no up-chirp in common with the true one.
_SLIPPED_LOCK_SYMBOLS = 8
# Two locks closer than this, in chips of delay and in bins of frequency, are one burst. Chosen by hand.
_SAME_PLACE = 4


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
        apart_chips, size = abs(self.start_chips - other.start_chips), self.mode.size
        if not other.has_header:  # It may have mixed this burst's preamble with the tail of the last frame.
            return size == other.mode.size and apart_chips < _PREAMBLE_REACH_SYMBOLS * size
        if not other.checked and apart_chips < _SLIPPED_LOCK_SYMBOLS * size:
            # With no header to fail, it may have locked a whole number of symbols off.
            apart_chips = abs(math.remainder(apart_chips, size))
        same_place = max(apart_chips, abs(self.cfo_bins - other.cfo_bins)) < _SAME_PLACE
        return self.has_header and self.mode is other.mode and same_place


class LockedBurst:
    """A burst whose preamble has been fitted and whose header has been tried."""

    def __init__(self, excerpt: Excerpt, demodulator: Demodulator, header: Header) -> None:
        self.excerpt, self.demodulator, self._header = excerpt, demodulator, header
        self.has_header = header.body is not None
        self.symbol_count = len(demodulator.orders)  # of the frame, as far as is known

    @property
    def start_chips(self) -> float:
        """Where the data starts in the stream."""
        lock = self.demodulator.lock
        return self.excerpt.start_chips + lock.start_chips + lock.course.delay_chips

    @property
    def stop_chips(self) -> float:
        symbol_chips = self.demodulator.mode.size + self.demodulator.path.slip_chips
        return self.start_chips + self.symbol_count * symbol_chips

    @property
    def span_chips(self) -> tuple[float, float]:
        """From the first known chirp to the end."""
        return self.start_chips + self.demodulator.lock.times[0] * self.demodulator.mode.size, self.stop_chips

    def sighting(self) -> Sighting:
        lock = self.demodulator.lock
        return Sighting(
            mode=lock.mode,
            start_chips=self.start_chips,
            cfo_bins=lock.ramp_bins + lock.course.frequency_bins,
            power=lock.energy * lock.noise,
            has_header=self.has_header,
            checked=self.has_header and self._header.checked,
        )

    def read(self) -> Generator[int, None, Reading]:
        """Wait for the rest of the frame and decode it."""
        demodulator, body = self.demodulator, self._header.body
        if body is None:
            return Reading(Outcome.BAD_HEADER)
        if demodulator.lock.sync and not demodulator.lock.sync.wanted:
            return Reading(Outcome.WRONG_SYNC_WORD)
        while True:
            try:
                orders = next(body)
            except StopIteration as finished:
                reading: Reading = finished.value
                demodulator.settle(reading.values)
                return reading
            if isinstance(orders, Task):  # the reader runs it when it is resumed
                continue
            self.symbol_count += len(orders)
            yield self.excerpt.start_chips + demodulator.reach_chips(self.symbol_count)
            demodulator.extend(np.asarray(orders, np.int64))


@dataclass(frozen=True, slots=True)
class Attempt:
    """An alarm that may turn out to be a burst, with the part of the stream that it may see."""

    alarm: Alarm
    excerpt: Excerpt

    def synchronise(
        self, modes: Sequence[Mode], receiver: ReceiverName
    ) -> Generator[int, None, LockedBurst | None]:
        """Lock to the preamble and read the header. Gives None if the alarm was false."""
        excerpt = self.excerpt
        yield (self.alarm.window + windows_needed(modes)) * modes[0].size + MARGIN_CHIPS
        samples = excerpt.samples()
        guesses = guess_bursts(modes, samples, self.alarm, excerpt.start_chips)
        locks = sorted((fit_preamble(guess, samples) for guess in guesses), key=lambda lock: -lock.score)
        tried: list[tuple[Demodulator, Header]] = []
        for lock in locks:
            far_behind = lock.score < locks[0].score - max(_RIVAL_NATS, lock.energy)
            if far_behind and any(header.body for _, header in tried):
                break
            demodulator = DEMODULATORS[receiver](lock, excerpt.samples)
            orders = lock.mode.waveform.first_orders
            yield excerpt.start_chips + demodulator.reach_chips(len(orders))
            demodulator.extend(orders)
            header = lock.mode.waveform.read_header(demodulator)
            convincing = lock.convincing and (header.checked or lock.score > _UNCHECKED_NATS)
            if convincing or (header.body and header.checked):
                tried.append((demodulator, header))
        if not tried:
            return None
        demodulator, header = max(
            tried, key=lambda pair: (pair[1].body is not None, pair[0].lock.score + pair[1].log_likelihood)
        )
        return LockedBurst(excerpt, demodulator, header)
