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
from rxd.receiver.coarse_sync.lock import Guess, Lock
from rxd.receiver.coarse_sync.preamble import fit_preamble
from rxd.receiver.coarse_sync.unsteady_preamble import UnsteadyLock, fit_unsteady_preambles
from rxd.receiver.coarse_sync.up_chirps import find_up_chirps
from rxd.receiver.coarse_sync.wide_search import search_widely
from rxd.receiver.contract import Header, Reading, Task
from rxd.receiver.detection.detector import Alarm
from rxd.receiver.effort import Effort
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.receiver.fine_sync.paper import Coherent, NonCoherent
from rxd.receiver.fine_sync.refined.receiver import Refined
from rxd.receiver.fine_sync.unsteady.receiver import Unsteady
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
# Derived: for a strong burst the first search reaches 27 % of the bandwidth, and is less sure from here.
_MISTUNED_SHARE = 0.2
# Derived: a lock whose delay and frequency are both off by up to half a symbol can still read the header.
_MOST_SLIDE = 0.6
# After these outcomes, another model of the channel may still decode the frame.
_FAULTS_OF_THE_CHANNEL = (Outcome.BAD_CRC, Outcome.UNRELIABLE, Outcome.SIGNAL_LOST)
# That model is tried if this share of the symbols have a peak this far above the noise's usual largest,
# ln(size). A frame that fails from noise alone has fewer, and would only cost time. Chosen by hand.
_PLAIN_SHARE, _PLAIN_EXCESS = 0.4, 8.0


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

    def __init__(self, attempt: "Attempt", demodulator: Demodulator, header: Header) -> None:
        self._attempt, self.excerpt = attempt, attempt.excerpt
        self.demodulator, self.header = demodulator, header
        self.symbol_count = len(demodulator.orders)  # of the frame, as far as is known

    @property
    def has_header(self) -> bool:
        return self.header.body is not None

    @property
    def confirmed(self) -> bool:
        """Whether its header could have failed, and did not."""
        return self.has_header and self.header.checked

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
            checked=self.confirmed,
        )

    def read(self) -> Generator[int | Task, None, Reading]:
        """Wait for the rest of the frame and decode it. That may replace `demodulator`."""
        reading = yield from self._read_body()
        if reading.outcome not in _FAULTS_OF_THE_CHANNEL or self._attempt.effort is Effort.GLANCE:
            return reading
        if not _may_be_unsteady(self.demodulator):
            return reading
        for lock in self._unsteady_locks():
            second = yield from self._attempt.open(Unsteady(lock, self.excerpt.samples))
            if second.has_header:
                self.demodulator, self.header = second.demodulator, second.header
                self.symbol_count = second.symbol_count
                return (yield from self._read_body())
        return reading

    def _unsteady_locks(self) -> list[UnsteadyLock]:
        """The preamble is searched again, since a steady lock misjudges a large drift or offset."""
        samples, steady = self.excerpt.samples(), self.demodulator.lock.as_guess()
        wide = search_widely([steady.mode], samples, self._attempt.alarm, self.excerpt.start_chips)
        reach_chips = _MOST_SLIDE * steady.mode.size
        near = [guess for guess in wide if abs(guess.start_chips - steady.start_chips) < reach_chips]
        return fit_unsteady_preambles([*near, steady], samples)

    def _read_body(self) -> Generator[int | Task, None, Reading]:
        demodulator, body = self.demodulator, self.header.body
        if body is None or (demodulator.lock.sync and not demodulator.lock.sync.wanted):
            demodulator.settle(None)
            return Reading(Outcome.BAD_HEADER if body is None else Outcome.WRONG_SYNC_WORD)
        while True:
            try:
                orders = next(body)
            except StopIteration as finished:
                reading: Reading = finished.value
                demodulator.settle(reading.values)
                return reading
            if isinstance(orders, Task):  # A live receiver may run it on another thread.
                yield orders
                continue
            self.symbol_count += len(orders)
            yield self.excerpt.start_chips + demodulator.reach_chips(self.symbol_count)
            demodulator.extend(np.asarray(orders, np.int64))


def _may_be_unsteady(demodulator: Demodulator) -> bool:
    """Whether the steady model failed on a burst with enough strong symbols for the unsteady one."""
    spectra = demodulator.spectra
    energies = np.abs(spectra.at(spectra.peaks[:, :1])[:, 0]) ** 2 / spectra.noise
    plain = energies > math.log(demodulator.mode.size) + _PLAIN_EXCESS
    return isinstance(demodulator, Refined) and plain.mean() > _PLAIN_SHARE


def _is_alias(lock: Lock, wide_locks: Sequence[Lock]) -> bool:
    """Whether the wide search puts a smeared lock's burst half the bandwidth away."""
    apart_bins = [abs(lock.ramp_bins - other.ramp_bins) for other in wide_locks]
    return lock.smeared and bool(apart_bins) and min(apart_bins) > lock.mode.size / 4


def _likeliest(bursts: list[LockedBurst]) -> LockedBurst | None:
    def merit(burst: LockedBurst) -> tuple[bool, float]:
        return burst.has_header, burst.demodulator.lock.score + burst.header.log_likelihood

    return max(bursts, key=merit, default=None)


@dataclass(frozen=True, slots=True)
class Attempt:
    """An alarm that may turn out to be a burst, with the part of the stream that it may see."""

    alarm: Alarm
    excerpt: Excerpt
    effort: Effort

    def synchronise(
        self, modes: Sequence[Mode], receiver: ReceiverName
    ) -> Generator[int, None, LockedBurst | None]:
        """Lock to the preamble and read the header. Gives None if the alarm was false.

        The steady model comes first, since it reaches furthest under the noise and costs least.
        """
        excerpt, steady_only = self.excerpt, self.effort is Effort.GLANCE
        yield (self.alarm.window + windows_needed(modes)) * modes[0].size + MARGIN_CHIPS
        samples = excerpt.samples()
        run = find_up_chirps(modes[0], samples, self.alarm, excerpt.start_chips)
        guesses = guess_bursts(modes, samples, run.steady, far=steady_only) if run.steady else []
        bursts = yield from self._open_steady(guesses, receiver)
        settled = any(burst.has_header and not burst.demodulator.lock.smeared for burst in bursts)
        if settled or steady_only or not run.visible:
            return _likeliest(bursts)

        samples = excerpt.samples()
        wide = search_widely(modes, samples, self.alarm, excerpt.start_chips)
        locks = fit_unsteady_preambles(wide, samples)
        bursts = [burst for burst in bursts if not _is_alias(burst.demodulator.lock, locks)]
        mistuned = [
            lock.as_guess() for lock in locks if abs(lock.ramp_bins) > _MISTUNED_SHARE * lock.mode.size
        ]
        untried = [guess for guess in mistuned if not any(map(guess.leads_to_same_lock, guesses))]
        bursts += yield from self._open_steady(untried, receiver)
        if any(burst.confirmed for burst in bursts) or receiver != "refined":
            return _likeliest(bursts)

        unconfirmed = []
        for lock in locks:
            burst = yield from self.open(Unsteady(lock, excerpt.samples))
            if burst.confirmed:
                return burst
            if lock.convincing and burst.header.checked:
                unconfirmed.append(burst)
        return _likeliest(bursts or unconfirmed)

    def open(self, demodulator: Demodulator) -> Generator[int, None, LockedBurst]:
        """Wait for the first symbols, and try them as a header."""
        waveform = demodulator.mode.waveform
        yield self.excerpt.start_chips + demodulator.reach_chips(len(waveform.first_orders))
        demodulator.extend(waveform.first_orders)
        header = waveform.read_header(demodulator)
        while header.body is None and demodulator.reconsider():
            header = waveform.read_header(demodulator)
        return LockedBurst(self, demodulator, header)

    def _open_steady(
        self, guesses: list[Guess], receiver: ReceiverName
    ) -> Generator[int, None, list[LockedBurst]]:
        """The guesses that prove to be bursts, by their header or by their preamble alone."""
        samples = self.excerpt.samples()
        locks = sorted((fit_preamble(guess, samples) for guess in guesses), key=lambda lock: -lock.score)
        bursts: list[LockedBurst] = []
        for lock in locks:
            far_behind = lock.score < locks[0].score - max(_RIVAL_NATS, lock.energy)
            if far_behind and any(burst.has_header for burst in bursts):
                break
            burst = yield from self.open(DEMODULATORS[receiver](lock, self.excerpt.samples))
            convincing = lock.convincing and (burst.header.checked or lock.score > _UNCHECKED_NATS)
            if convincing or burst.confirmed:
                bursts.append(burst)
        return bursts
