"""Chooses the gains to try, and keeps count of the frames at each.

A link goes from losing every frame to losing none within about 3 dB, and a transmitter's gain spans 60 or
more. So the ladder first climbs to the limit in long steps of few frames. The SNR that it measures on the
way says where the threshold lies, and it then goes back there with short steps of many frames.
"""

import math
import random
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from rxd.errors import InputError
from rxd.linktest.link import Link
from rxd.linktest.theory import Theory
from rxd.records import Burst, Outcome
from rxd.sources.limits import checked_gain_db

MIN_LENGTH = 4  # bytes: a frame's number
OVERLOADED_SHARE = 0.01  # of a frame's samples clipping; less may be a stray impulse in a long wait
_LONG_STEP_DB, _LONG_STEP_FRAMES = 10, 3
_SHORT_STEP_DB = 1  # the finest that every radio has
_MOST_SHORT_STEPS = 8  # each way
# Below the radio's lowest gain the samples are scaled down, by as much as an 8-bit converter bears.
_MOST_SCALING_DB = 20
_CLEAN_LOSS = 0.1  # the short steps go up until they lose no more than this


@dataclass(frozen=True, slots=True)
class Step:
    """All the frames at one gain. The measurements are medians over those that arrived."""

    gain_db: float
    sent: int  # not counting those that did not go out whole
    lost: int
    snr_db: float | None
    snr_is_measured: bool  # otherwise too few frames arrived, and it follows from the gain of another step
    cfo_hz: float | None
    clock_offset_ppm: float | None
    clipped_share: float
    samples_dropped: int

    @property
    def loss(self) -> float:
        return self.lost / self.sent if self.sent else 1.0

    @property
    def overloaded(self) -> bool:
        return self.clipped_share > OVERLOADED_SHARE


@dataclass(slots=True)
class _Sent:
    payloads: list[bytes] = field(default_factory=list)
    clipped_share: float = 0.0
    samples_dropped: int = 0


class Ladder:
    """`on_step` is told of each step as it is made. `steps` is valid at any time, even after an error."""

    def __init__(
        self,
        link: Link,
        theory: Theory,
        *,
        length: int,
        frames: int,
        first_number: int = 0,
        on_step: Callable[[Step], None] = lambda _: None,
    ) -> None:
        self._link = link
        self._theory = theory
        self._length = length
        self._frames = frames
        self._next_number = first_number
        self._on_step = on_step
        self._sent: dict[float, _Sent] = {}
        self._heard: dict[bytes, Burst] = {}  # a frame that comes late still counts for its own step
        self.outcomes: Counter[Outcome] = Counter()
        self.damaged = 0

    def run(self, min_gain_db: float | None, max_gain_db: float) -> None:
        span = self._link.gains_db
        limit_db = checked_gain_db("--max-gain", max_gain_db, span)
        if span.low < span.high:
            first_db, lowest_db = span.low, float(math.ceil(span.low) - _MOST_SCALING_DB)
            if min_gain_db is not None:
                first_db = lowest_db = min(max(min_gain_db, lowest_db), limit_db)
        elif min_gain_db is not None:
            first_db = lowest_db = min_gain_db
        else:
            raise InputError("this radio does not say what gains it takes: give --min-gain")
        highest_db = self._climb(first_db, limit_db)
        if (near_db := self._expected_threshold_db()) is not None:
            self.cross_threshold(near_db, lowest_db, highest_db)

    def _climb(self, first_db: float, limit_db: float) -> float:
        """Long steps up to the limit, or until the receiver overloads. Returns the last gain."""
        below_limit = range(math.ceil(first_db), math.ceil(limit_db), _LONG_STEP_DB)
        for gain_db in (*map(float, below_limit), limit_db):
            if self._try(gain_db, min(_LONG_STEP_FRAMES, self._frames)).overloaded:
                break
        return gain_db

    def _expected_threshold_db(self) -> float | None:
        """The gain that gives the SNR of theory's threshold. None if too little has been heard."""
        heard = next((step for step in self.steps() if step.snr_is_measured), None)
        if heard is None or heard.snr_db is None:
            return None
        return heard.gain_db + self._theory.threshold_db - heard.snr_db

    def cross_threshold(self, near_db: float, lowest_db: float, highest_db: float) -> None:
        """Short steps from `near_db`: up until few frames are lost, and down until most are."""
        start_db = min(max(float(math.ceil(near_db)), lowest_db), highest_db)
        first = step = self._try(start_db, self._frames)
        for _ in range(_MOST_SHORT_STEPS):
            if step.loss <= _CLEAN_LOSS or step.overloaded or step.gain_db + _SHORT_STEP_DB > highest_db:
                break
            step = self._try(step.gain_db + _SHORT_STEP_DB, self._frames)
        step = first
        for _ in range(_MOST_SHORT_STEPS):
            if step.loss > 0.5 or step.gain_db - _SHORT_STEP_DB < lowest_db:
                break
            step = self._try(step.gain_db - _SHORT_STEP_DB, self._frames)

    def steps(self) -> list[Step]:
        """By rising gain."""
        steps = [self._measured(gain_db) for gain_db in sorted(self._sent)]
        known = [step for step in steps if step.snr_is_measured]
        return [
            step if step.snr_is_measured or not known else _with_inferred_snr(step, known) for step in steps
        ]

    def _try(self, gain_db: float, frames: int) -> Step:
        payloads = [self._next_payload() for _ in range(frames)]
        exchange = self._link.exchange(gain_db, payloads)
        sent = self._sent.setdefault(gain_db, _Sent())
        sent.payloads += [payload for payload in payloads if payload not in exchange.damaged]
        sent.clipped_share = max(sent.clipped_share, exchange.clipped_share)
        sent.samples_dropped += exchange.samples_dropped
        self.damaged += len(exchange.damaged)
        self.outcomes.update(burst.outcome for burst in exchange.bursts)
        self._heard |= {burst.packet.payload: burst for burst in exchange.bursts if burst.packet}
        step = self._measured(gain_db)
        self._on_step(step)
        return step

    def _next_payload(self) -> bytes:
        """Its number, and then bytes that follow from the number. Only an exact copy counts as heard."""
        number = self._next_number % (1 << 8 * MIN_LENGTH)
        self._next_number += 1
        return number.to_bytes(MIN_LENGTH, "big") + random.Random(number).randbytes(self._length - MIN_LENGTH)

    def _measured(self, gain_db: float) -> Step:
        sent = self._sent[gain_db]
        heard = [self._heard[payload] for payload in sent.payloads if payload in self._heard]
        # The few frames that survive a weak step are those that the noise favoured, so they read high.
        most_arrived = bool(heard) and 2 * len(heard) >= len(sent.payloads)
        return Step(
            gain_db=gain_db,
            sent=len(sent.payloads),
            lost=len(sent.payloads) - len(heard),
            snr_db=statistics.median(burst.snr_db for burst in heard) if heard else None,
            snr_is_measured=most_arrived,
            cfo_hz=statistics.median(burst.cfo_hz for burst in heard) if heard else None,
            clock_offset_ppm=statistics.median(burst.clock_offset_ppm for burst in heard) if heard else None,
            clipped_share=sent.clipped_share,
            samples_dropped=sent.samples_dropped,
        )


def _with_inferred_snr(step: Step, known: list[Step]) -> Step:
    """The SNR follows the gain decibel for decibel, from the nearest step at which it was measured."""
    nearest = min(known, key=lambda other: abs(other.gain_db - step.gain_db))
    return replace(step, snr_db=(nearest.snr_db or 0.0) + step.gain_db - nearest.gain_db)
