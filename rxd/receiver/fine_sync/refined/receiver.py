"""The refined receiver: one pass of the loops, then timing, frequency and phase fitted to the whole burst."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rxd.arrays import Floats, Ints, Samples
from rxd.dsp.estimates import invert, solve_weighted
from rxd.dsp.symbols import PEAKS
from rxd.receiver.coarse_sync.preamble import Lock
from rxd.receiver.fine_sync.demodulator import Demodulator, Path
from rxd.receiver.fine_sync.refined.loops import measure_leakage, run_loops
from rxd.receiver.fine_sync.refined.phase import Evidence, PhaseFit, fit_phase, narrow_prior
from rxd.waveforms.symbols import HEADER_SYMBOLS

# Oscillators, from steady to hopeless: the variance that phase and curvature gain in a symbol, and a
# penalty in nats. The last one leaves magnitudes alone.
_MODELS = np.array(
    [
        [1e-6, 0, 0],
        [1.5e-2, 0, 3],
        [1e-2, 2e-2, 5],
        [30, 0, 4],
        [2e-3, 0, 2],
        [1e-1, 0, 4],
        [1e-3, 3e-4, 4],
        [1e-4, 3e-6, 3],
        [1e-5, 1e-8, 2],
    ]
)
_HEADER_MODELS = _MODELS[:4]
_STRONG_ENERGY = 50.0  # Es/N0 above which the loops' own spectra are tried first
_SETTLED_LAW_NATS = 15.0
_DRIFT_LASTS_S = 0.3  # how long a transmitter's drift takes to change by as much as itself
_LOWEST_CARRIER_HZ = 400e6


class Refined(Demodulator):
    def __init__(self, lock: Lock, samples: Callable[[], Samples]) -> None:
        super().__init__(lock, samples)
        self._laws = list(self.mode.waveform.phase_laws)
        self._beliefs: dict[int, tuple[Ints, Floats]] = {}
        self._fit: PhaseFit | None = None
        self._steady = False  # the oscillator is taken to be, and its drift is searched for
        # A weak burst cannot afford loops wide enough for a drift that the preamble does not show.
        self._start_loops(min(1.0, (lock.energy / 200) ** 2) * self.mode.usual_drift_bins)

    def _start_loops(self, unseen_drift_bins: float) -> None:
        lock, half_on = self.lock, np.array([[1, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0, 1]])
        self._state, self._cover = half_on @ lock.state, np.zeros((6, 4))
        self._cover[:4] = half_on @ lock.cover @ half_on.T
        change = min(self.mode.symbol_s / _DRIFT_LASTS_S, 0.1)
        self._wander = (lock.state[1] ** 2 / 4 + unseen_drift_bins**2) * change
        self._read_with: Floats = np.zeros((0, 2))

    def _track(self, first: int) -> None:
        lock, spectra = self.lock, self.spectra
        path = np.empty((len(self.orders) - first, 2))
        rest = (spectra.bins[first:], spectra.noise[first:], spectra.peaks[first:])
        start, tools = lock.start_chips + first * self.mode.size, self.mode.reader.tools
        run_loops(
            self._samples(),
            tools,
            start,
            lock.ramp_bins,
            lock.energy,
            self._wander,
            self._state,
            self._cover,
            rest,
            path,
        )
        self._read_with = np.concatenate([self._read_with, path])
        self.path = Path(self._read_with[:, 0], self._read_with[:, 1], self._state[1], self._state[3])
        self._fit_phase()

    def assume(self, start: int, values: Ints, probabilities: Floats) -> None:
        self._beliefs[start] = values, probabilities

    def passes(self) -> Iterator[None]:
        strong = self.lock.energy > _STRONG_ENERGY
        if strong:
            yield
        yield from self._refined_passes()
        if not strong and self.orders[-1] > 1:  # the phase may have slipped by a PSK step
            self._forget_advice()
            self._steady = True
            self._fit_phase()
            yield from self._refined_passes()
            self._steady = False
        if self.mode.usual_drift_bins * len(self.orders) > 0.5:  # the drift may have changed under the loops
            self._forget_advice()
            self._start_loops(self.mode.usual_drift_bins)
            self._track(0)
            self._refit()
            yield

    def _refined_passes(self) -> Iterator[None]:
        """One pass, and a second if the decoder's failure has left beliefs about the body."""
        self._refit()
        yield
        if self._beliefs.keys() - {0}:
            self._fit_phase()
            self._refit()
            yield

    def _forget_advice(self) -> None:
        self._beliefs = {start: beliefs for start, beliefs in self._beliefs.items() if start == 0}

    def settle(self, values: Ints | None) -> None:
        if values is not None:
            self._beliefs = {0: (values[:, None], np.ones((len(values), 1)))}
        if len(self.orders) > HEADER_SYMBOLS:
            self._fit_path()

    def _fit_phase(self) -> None:
        lock, peaks, known = self.lock, self.spectra.peaks, len(self.lock.times)
        self._rescale()
        values = np.zeros((known + len(peaks), PEAKS), np.complex128)
        counts = np.repeat([1, PEAKS], [known, len(peaks)])
        evidence = Evidence(
            np.concatenate([lock.times, self.times]),
            values,
            counts,
            np.concatenate([counts[:known], self.orders]),
        )
        values[:known, 0] = lock.pilots * (2 * math.sqrt(lock.energy))
        blind = self.spectra.at(peaks) * self._scales[:, None]
        models = _MODELS if len(peaks) > HEADER_SYMBOLS else _HEADER_MODELS
        fits = []
        for law in self._laws:
            values[known:] = blind * law[peaks].conj()
            for start, (believed, probabilities) in self._beliefs.items():
                rows = slice(start, start + len(believed))
                turned = self.peaks_of(believed, start) * law[believed // self.orders[rows, None]].conj()
                values[known:][rows, 0] = (turned * probabilities).sum(axis=1) * self._scales[rows]
                counts[known:][rows] = evidence.orders[known:][rows] = 1
            if self._steady:
                fits.append((fit_phase(evidence, narrow_prior(evidence, lock.phase_prior), models[:1]), law))
            else:
                fits.append((fit_phase(evidence, lock.phase_prior, models), law))
        fit, self.law = max(fits, key=lambda pair: pair[0].log_evidence)
        self._laws = [law for other, law in fits if other.log_evidence > fit.log_evidence - _SETTLED_LAW_NATS]
        self._fit = fit
        self._set_phase(fit.phase_rad[known:], fit.concentration[known:])

    def _decided(self) -> tuple[Ints, Floats]:
        """Each symbol's shift, and how likely it is to be right."""
        if 0 in self._beliefs and len(self._beliefs[0][0]) == len(self.orders):
            values, trust = self._beliefs[0][0][:, 0], np.ones(len(self.orders))
        else:
            likeliest, deficits = self.likeliest(0, len(self.orders))
            values, trust = likeliest[:, 0].copy(), 1 / np.exp(-deficits).sum(axis=1)
            for start, (believed, probabilities) in self._beliefs.items():
                values[start : start + len(believed)] = believed[:, 0]
                trust[start : start + len(believed)] = probabilities[:, 0]
        return values // self.orders, trust

    def _fit_path(self) -> None:
        """A smooth path through what the symbols' leakage says, with the frequency from the phase's rate."""
        lock, times, (frequency, delay) = self.lock, self.times, self._read_with.T
        shifts, trust = self._decided()
        leaks = np.empty((5, len(times)))
        measure_leakage(self.spectra.bins, shifts, self._noises(), leaks)
        slope_f, slope_d, ff, fd, dd = leaks * trust
        assert self._fit is not None
        turning = self._fit.rate_rad[len(lock.times) :] / (2 * np.pi)
        change, drift = (
            turning - frequency,
            float(self._fit.curvature_rad[len(lock.times) :].mean()) / (2 * np.pi),
        )
        # Without a steady phase, or where the magnitudes contradict it, the loops' frequency stands.
        if np.sort(self._kappas)[len(times) // 2] < 3 or np.sum(change * (slope_f - ff * change / 2)) < -12:
            change, drift = np.zeros(len(times)), self.path.drift_bins

        # A crystal that pulls the carrier pulls the chip clock too, which bends a long burst's delay.
        bend = (
            max(abs(drift), 1e-3 * self.mode.usual_drift_bins) * self.mode.bandwidth_hz / _LOWEST_CARRIER_HZ
        )
        basis = np.array([np.ones(len(times)), times, bend * times**2 / 2])
        prior, line = np.zeros((4, 3)), np.empty(3)
        prior[:2, :2], prior[2, 2] = lock.cover[2:, 2:], 1
        invert(prior[:3])
        prior[3] = lock.state[2:] @ prior[:2]
        solve_weighted(basis, dd, dd * delay + slope_d - fd * change, prior, line)
        self.path = Path(frequency + change, line @ basis, drift, line[1] + line[2] * bend * len(times) / 2)

    def _refit(self) -> None:
        """Read the burst again along the fitted path, until that stops moving."""
        for repeat in range(3):
            self._fit_path()
            path = np.column_stack([self.path.frequency_bins, self.path.delay_chips])
            if repeat and np.mean((path - self._read_with) ** 2) < 0.012**2:
                return
            self._read_along(self.path)
            self._read_with = path
            self._fit_phase()
