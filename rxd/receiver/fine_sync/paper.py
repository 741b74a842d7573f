"""The paper's two receivers. Both are causal: each symbol is decided with what came before it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Samples
from rxd.dsp.peaks import peak_offset, peak_probability
from rxd.receiver.coarse_sync.lock import DELAY, DRIFT, FREQUENCY, SLIP, Lock
from rxd.receiver.fine_sync.demodulator import Demodulator, Path

# The paper has no drift or clock error. One is followed only if the preamble shows it by this many standard
# deviations, which noise does once in 2,000 bursts.
_SIGNIFICANT = 3.5
# The three-point timing detector's variance, in chips², at an Es/N0 of 1. It sets the timing loop's gain
# against the preamble's estimate, and `benchmarks.paper` shows the result beside its bound.
_TIMING_DETECTOR_VARIANCE = 0.22
# The paper leaves the oscillator's disturbances in a symbol to calibration. These are the phase's, and the
# rate's as a share of the usual drift, with its limit. More costs sensitivity. They were chosen by hand.
_PHASE_WANDER_RAD, _RATE_WANDER_SHARE, _MOST_RATE_WANDER_RAD = 0.01, 0.1, 0.03
# The phase loop starts from the first pilot and the coarse frequency, with these variances, which are wide.
_FIRST_PHASE_VARIANCE, _FIRST_RATE_VARIANCE = 1.0, 0.01
# However far off a peak's phase is, it keeps this density and this weight, so that a loop can pull back in.
_LEAST_DENSITY, _LEAST_TRUST = 0.01, 0.05
_LAW_SYMBOLS = 32  # After this many symbols, the phase law with the smallest errors so far is kept.
_NEGLIGIBLE_CONCENTRATION = 1e-4


class _Line(NamedTuple):
    level: float  # at time 0
    slope: float  # a symbol


def _if_significant(lock: Lock, level: int, slope: int) -> _Line:
    """Two fields of the course, with the slope held at zero unless the preamble clearly shows one."""
    course, cover = lock.course, lock.covariance
    if course[slope] ** 2 > _SIGNIFICANT**2 * cover[slope, slope]:
        return _Line(course[level], course[slope])
    return _Line(course[level] - cover[level, slope] / cover[slope, slope] * course[slope], 0.0)


class NonCoherent(Demodulator):
    """Coarse sync alone, and the largest magnitude."""

    has_phase = False

    def _track(self, first: int) -> None:
        frequency, drift = _if_significant(self.lock, FREQUENCY, DRIFT)
        delay, slip = _if_significant(self.lock, DELAY, SLIP)
        self.path = Path(frequency + drift * self.times, delay + slip * self.times, drift, slip)
        self._read_along(self.path)
        self._rescale()
        self._set_phase(2 * np.pi * np.cumsum(self.path.frequency_bins), np.zeros(len(self.orders)))


@dataclass(slots=True)
class Loop:
    """A second-order loop with Kalman gains. With no doubt about its rate, its gain is the paper's 1/s."""

    level: float
    rate: float
    level_variance: float
    covariance: float
    rate_variance: float
    level_wander: float = 0.0  # the variances that the two gain in a symbol
    rate_wander: float = 0.0
    bend: float = 0.0  # a known change of rate
    levels: list[float] = field(default_factory=list)  # these three are as predicted for each symbol
    rates: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def predict(self, time: float) -> None:
        self.level += (self.rate + self.bend * time / 2) * time
        self.rate += self.bend * time
        self.level_variance += (2 * self.covariance + self.rate_variance * time + self.level_wander) * time
        self.covariance += self.rate_variance * time
        self.rate_variance += self.rate_wander * time

    def correct(self, error: float, variance: float) -> None:
        self.levels.append(self.level)
        self.rates.append(self.rate)
        self.variances.append(self.level_variance)
        self.errors.append(error)
        total = self.level_variance + variance
        proportional, integral = self.level_variance / total, self.covariance / total
        self.level, self.rate = self.level + proportional * error, self.rate + integral * error
        self.rate_variance -= integral * self.covariance
        self.covariance -= proportional * self.covariance
        self.level_variance -= proportional * self.level_variance


class Coherent(Demodulator):
    """A timing loop steers the Farrow interpolator, and a phase loop the mixer and the PSK decisions."""

    def __init__(self, lock: Lock, samples: Callable[[], Samples]) -> None:
        super().__init__(lock, samples)
        course, cover = lock.course, lock.covariance
        self.timing = Loop(
            course.delay_chips, course.slip_chips, cover[DELAY, DELAY], cover[DELAY, SLIP], cover[SLIP, SLIP]
        )
        self.timing.predict(0.5)
        self._phase_variance = 1 / (2 * lock.energy)
        laws = self.mode.waveform.phase_laws
        self._phase_loops = [self._lock_on_preamble() for _ in laws]
        self.phase = self._phase_loops[0]

    def _lock_on_preamble(self) -> Loop:
        """A phase loop that has run over the known chirps, which seeds its variances."""
        lock, frequency = self.lock, _if_significant(self.lock, FREQUENCY, DRIFT)
        loop = Loop(
            level=float(np.angle(lock.pilots[0])),
            rate=math.tau * (frequency.level + frequency.slope * lock.times[0]),
            level_variance=_FIRST_PHASE_VARIANCE,
            covariance=0.0,
            rate_variance=_FIRST_RATE_VARIANCE,
            level_wander=(self.mode.unsteadiness * _PHASE_WANDER_RAD) ** 2,
            rate_wander=min(math.tau * self.mode.usual_drift_bins * _RATE_WANDER_SHARE, _MOST_RATE_WANDER_RAD)
            ** 2,
            bend=math.tau * frequency.slope,
        )
        for pilot, time in zip(lock.pilots, np.diff(lock.times, append=0.5), strict=True):
            loop.correct(math.remainder(np.angle(pilot) - loop.level, 2 * math.pi), self._phase_variance)
            loop.predict(time)
        return replace(loop, levels=[], rates=[], variances=[], errors=[])

    def _track(self, first: int) -> None:
        lock, size, samples, laws = self.lock, self.mode.size, self._samples(), self.mode.waveform.phase_laws
        timing = self.timing
        for s in range(first, len(self.orders)):
            position = lock.start_chips + s * size + timing.level - timing.rate / 2
            cfo = lock.ramp_bins + self.phase.rate / (2 * math.pi)
            # The second branch is half a chip later, which shows it the peak's two sides.
            read = self.mode.reader.read(
                samples, position + np.array([0, 0.5]), cfo, lock.ramp_bins, stretch=1 + timing.rate / size
            )
            self.spectra.paste(s, read, 1)
            shift = int(read.peaks[0, 0])
            peak = complex(*read.bins[0, :, shift])
            later, earlier = (
                math.hypot(*read.bins[1, :, (shift + 1) % size]),
                math.hypot(*read.bins[1, :, shift]),
            )
            timing.correct(peak_offset(later, abs(peak), earlier), _TIMING_DETECTOR_VARIANCE / lock.energy)
            timing.predict(1)
            sure = peak_probability(read.bins[0], read.peaks[0], read.noise[0], lock.energy)
            for loop, law in zip(self._phase_loops, laws, strict=True):
                angle = float(np.angle(peak * law[shift].conjugate())) - loop.level
                self._correct_phase(loop, angle, 2 * math.pi / self.orders[s], sure)
                loop.predict(1)
            if len(laws) > 1 and s < _LAW_SYMBOLS:
                best = min(range(len(laws)), key=lambda i: sum(e * e for e in self._phase_loops[i].errors))
                self.phase, self.law = self._phase_loops[best], laws[best]
        frequency = np.array(self.phase.rates) / (2 * np.pi)
        drift = (self.phase.rate / (2 * np.pi) - frequency[0]) / len(frequency)
        self.path = Path(frequency, np.array(timing.levels), drift, timing.rate)
        self._rescale()
        self._set_phase(np.array(self.phase.levels), 1 / np.array(self.phase.variances))

    def _correct_phase(self, loop: Loop, angle: float, step: float, sure: float) -> None:
        """Weigh the error by the chance that its peak is the symbol, given its size (`sure`) and its phase.

        A wrong peak has any phase, and at full weight it can slip the loop by a PSK step for good.
        """
        error, spread = math.remainder(angle, step), loop.level_variance + self._phase_variance
        right = sure * max(
            math.exp(-(error**2) / (2 * spread)) / math.sqrt(2 * math.pi * spread), _LEAST_DENSITY
        )
        trust = max(right / (right + (1 - sure) / step), _LEAST_TRUST)
        loop.correct(error, spread / trust - loop.level_variance)

    def _decision_kappas(self) -> Floats:
        # With next to no weight on the phase, the largest bin gives the shift, and its angle the PSK bits.
        return np.where(self.orders > 1, _NEGLIGIBLE_CONCENTRATION, self._kappas)
