"""The paper's two receivers. Both are causal: each symbol is decided with what came before it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rxd.arrays import Floats, Samples
from rxd.receiver.coarse_sync.guesses import peak_offset
from rxd.receiver.coarse_sync.preamble import Lock
from rxd.receiver.fine_sync.demodulator import Demodulator, Path
from rxd.receiver.fine_sync.refined.loops import peak_probability

_SIGNIFICANT = 3.5  # standard deviations
_TIMING_DETECTOR_VARIANCE = 0.22  # chips squared, at an Es/N0 of 1
_PHASE_WANDER_RAD = 0.01  # the oscillator's disturbances in a symbol, which the paper leaves to calibration
_MOST_RATE_WANDER_RAD = 0.03
_LEAST_TRUST = 0.05


def _if_significant(lock: Lock, slope: int) -> tuple[float, float]:
    """A level at time 0 and its slope, which stays zero unless the preamble clearly shows one."""
    state, cover, level = lock.state, lock.cover, slope - 1
    if state[slope] ** 2 > _SIGNIFICANT**2 * cover[slope, slope]:
        return state[level], state[slope]
    return state[level] - cover[level, slope] / cover[slope, slope] * state[slope], 0.0


class NonCoherent(Demodulator):
    """Coarse sync alone, and the largest magnitude."""

    has_phase = False

    def _track(self, first: int) -> None:
        (frequency, drift), (delay, slip) = _if_significant(self.lock, 1), _if_significant(self.lock, 3)
        self.path = Path(frequency + drift * self.times, delay + slip * self.times, drift, slip)
        self._read_along(self.path)
        self._rescale()
        self._set_phase(2 * np.pi * np.cumsum(self.path.frequency_bins), np.zeros(len(self.orders)))


@dataclass(slots=True)
class Loop:
    """A second-order loop with Kalman gains. With no doubt about its rate, its gain is the paper's 1/s."""

    level: float
    rate: float
    cover: tuple[float, float, float]  # level, both, rate
    wander: tuple[float, float] = (0.0, 0.0)
    bend: float = 0.0  # a known change of rate
    levels: list[float] = field(default_factory=list)  # as predicted for each symbol
    rates: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def predict(self, time: float) -> None:
        a, b, c = self.cover
        self.level += (self.rate + self.bend * time / 2) * time
        self.rate += self.bend * time
        self.cover = a + (2 * b + c * time + self.wander[0]) * time, b + c * time, c + self.wander[1] * time

    def correct(self, error: float, variance: float) -> None:
        a, b, c = self.cover
        for history, value in zip(
            (self.levels, self.rates, self.variances, self.errors),
            (self.level, self.rate, a, error),
            strict=True,
        ):
            history.append(value)
        proportional, integral = a / (a + variance), b / (a + variance)
        self.level, self.rate = self.level + proportional * error, self.rate + integral * error
        self.cover = a - proportional * a, b - proportional * b, c - integral * b


class Coherent(Demodulator):
    """A timing loop steers the Farrow interpolator, and a phase loop the mixer and the PSK decisions."""

    def __init__(self, lock: Lock, samples: Callable[[], Samples]) -> None:
        super().__init__(lock, samples)
        cover = lock.cover
        self.timing = Loop(lock.state[2], lock.state[3], (cover[2, 2], cover[2, 3], cover[3, 3]))
        self.timing.predict(0.5)
        self._phase_variance = 1 / (2 * lock.energy)
        laws = self.mode.waveform.phase_laws
        self._phase_loops = [self._lock_on_preamble() for _ in laws]
        self.phase = self._phase_loops[0]

    def _lock_on_preamble(self) -> Loop:
        lock, (frequency, drift) = self.lock, _if_significant(self.lock, 1)
        rate_wander = min(2 * math.pi * self.mode.usual_drift_bins / 10, _MOST_RATE_WANDER_RAD)
        rate = 2 * math.pi * (frequency + drift * lock.times[0])
        wander = (self.mode.unsteadiness * _PHASE_WANDER_RAD) ** 2, rate_wander**2
        loop = Loop(float(np.angle(lock.pilots[0])), rate, (1.0, 0.0, 0.01), wander, 2 * math.pi * drift)
        for pilot, time in zip(lock.pilots, np.diff(lock.times, append=0.5), strict=True):
            loop.correct(math.remainder(np.angle(pilot) - loop.level, 2 * math.pi), self._phase_variance)
            loop.predict(time)
        return Loop(loop.level, loop.rate, loop.cover, wander, loop.bend)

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
            if len(laws) > 1 and s < 32:
                best = min(range(len(laws)), key=lambda i: sum(e * e for e in self._phase_loops[i].errors))
                self.phase, self.law = self._phase_loops[best], laws[best]
        frequency = np.array(self.phase.rates) / (2 * np.pi)
        drift = (self.phase.rate / (2 * np.pi) - frequency[0]) / len(frequency)
        self.path = Path(frequency, np.array(timing.levels), drift, timing.rate)
        self._rescale()
        self._set_phase(np.array(self.phase.levels), 1 / np.array(self.phase.variances))

    def _correct_phase(self, loop: Loop, angle: float, step: float, sure: float) -> None:
        """A wrong peak has any phase, and at full weight can slip the loop by a PSK step for good."""
        error, spread = math.remainder(angle, step), loop.cover[0] + self._phase_variance
        right = sure * max(math.exp(-(error**2) / (2 * spread)) / math.sqrt(2 * math.pi * spread), 0.01)
        trust = max(right / (right + (1 - sure) / step), _LEAST_TRUST)
        loop.correct(error, spread / trust - loop.cover[0])

    def _decision_kappas(self) -> Floats:
        # With next to no weight on the phase, the largest bin gives the shift, and its angle the PSK bits.
        return np.where(self.orders > 1, 1e-4, self._kappas)
