"""What coarse sync hands on. Times are in symbols, and time 0 is the start of the first data symbol."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from rxd.arrays import Complexes, Floats
from rxd.receiver.contract import Sync
from rxd.receiver.mode import Mode

Time = TypeVar("Time", float, Floats)
# Derived: the preamble fit reaches 1.25 chips to either side of a guess.
_SAME_START_CHIPS = 0.8


@dataclass(frozen=True, slots=True)
class Guess:
    """Where a burst may be, to within a chip or two."""

    mode: Mode
    start_chips: float  # of the data
    cfo_bins: float
    score: float  # log-likelihood ratio against noise
    drift_bins: float = 0.0  # a symbol, where the search measured it

    def leads_to_same_lock(self, other: "Guess") -> bool:
        return self.mode is other.mode and abs(self.start_chips - other.start_chips) < _SAME_START_CHIPS


class Course(NamedTuple):
    """A burst's frequency and delay at time 0, and how much each changes in a symbol."""

    frequency_bins: float
    drift_bins: float
    delay_chips: float
    slip_chips: float

    def frequency_at(self, time: Time) -> Time:
        return self.frequency_bins + self.drift_bins * time

    def delay_at(self, time: Time) -> Time:
        return self.delay_chips + self.slip_chips * time


# Where each field of a course lies in a Kalman state, and in the rows and columns of its covariance.
FREQUENCY, DRIFT, DELAY, SLIP = range(4)


class PhasePrior(NamedTuple):
    """Independent Gaussian beliefs about the carrier's phase and its first two derivatives."""

    phase_rad: float
    rate_rad: float  # per symbol
    curvature_rad: float  # per symbol squared
    phase_variance: float
    rate_variance: float
    curvature_variance: float


@dataclass(frozen=True, slots=True)
class Lock:
    """What the preamble says of a burst."""

    mode: Mode
    start_chips: float  # the course's delay counts from here
    ramp_bins: float  # the course's frequency counts from here, and phases from a carrier at this frequency
    course: Course
    covariance: Floats  # of the course
    times: Floats  # of the known chirps' middles, in order
    pilots: Complexes  # their peaks, over the noise's amplitude
    phase_prior: PhasePrior  # at the first of them
    energy: float  # Es/N0
    noise: float  # the power in one bin
    score: float  # log-likelihood ratio against noise
    convincing: bool  # noise, or the other waveform, would not look like this
    # The peaks are too wide. The burst may fade fast, or this may be its alias: a lock that is half a symbol
    # and half the bandwidth off sees half of each chirp, and can even read the header.
    smeared: bool
    up_count: int  # how many of the last eight up-chirps are there
    sync: Sync | None

    @property
    def origin(self) -> Guess:
        """The place from which the course counts."""
        return Guess(self.mode, self.start_chips, self.ramp_bins, self.score)

    def as_guess(self) -> Guess:
        """The place that the course gives for time 0."""
        start_chips, cfo_bins = (
            self.start_chips + self.course.delay_chips,
            self.ramp_bins + self.course.frequency_bins,
        )
        return Guess(self.mode, start_chips, cfo_bins, self.score, self.course.drift_bins)
