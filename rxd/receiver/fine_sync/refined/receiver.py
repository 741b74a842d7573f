"""The refined receiver: one pass of the loops, then timing, frequency and phase fitted to the whole burst."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Ints, Samples
from rxd.dsp.estimates import invert, solve_weighted
from rxd.dsp.peaks import MOST_ENERGY
from rxd.dsp.symbols import PEAKS
from rxd.receiver.coarse_sync.lock import DELAY, DRIFT, SLIP, Lock
from rxd.receiver.fine_sync.demodulator import Demodulator, Path
from rxd.receiver.fine_sync.refined import oscillators
from rxd.receiver.fine_sync.refined.loops import COVER_SHAPE, Leakage, Loops, measure_leakage, run_loops
from rxd.receiver.fine_sync.refined.phase import Evidence, PhaseTrack, fit_phase, narrow_prior
from rxd.waveforms.symbols import HEADER_SYMBOLS

# Above this Es/N0 (17 dB) the loops' own spectra nearly always decode, so the second reading is put off.
_STRONG_ENERGY = 50.0
# A phase law that fits this much worse than the best is not tried again, which halves the later fits.
_SETTLED_LAW_NATS = 15.0
# A transmitter's drift takes about this long to change by as much as itself, as it warms up. The loops allow
# at most this share of that change in a symbol. Wider loops cost sensitivity. Chosen by hand.
_DRIFT_LASTS_S, _MOST_DRIFT_CHANGE = 0.3, 0.1
# Wider loops are worth a pass only if the usual drift could move the peak this far within the burst.
_HARMFUL_DRIFT_BINS = 0.5
# The phase's rate replaces the loops' frequency only if the median phase is known to this concentration
# (0.6 rad), and the magnitudes object by less than this.
_STEADY_CONCENTRATION, _OBJECTION_NATS = 3, 12
# A crystal that pulls the carrier pulls the chip clock by the same share, which is largest at the lowest
# carrier in common use. The least bend, as a share of the usual drift's, only keeps the fit solvable.
_LOWEST_CARRIER_HZ, _LEAST_BEND_SHARE = 400e6, 1e-3
# The burst is read again at most this often, until the path moves by less than this, in bins and chips.
# Derived: an error of that size costs 0.004 dB.
_MOST_READINGS, _SETTLED_PATH = 3, 0.012
# This moves a course on by half a symbol, to the middle of the first.
_HALF_ON = np.array([[1, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0, 1]])


class _Beliefs(NamedTuple):
    """What the decoder believes of a run of symbols, as `[symbol, rank]`."""

    values: Ints
    probabilities: Floats


class Refined(Demodulator):
    def __init__(self, lock: Lock, samples: Callable[[], Samples]) -> None:
        super().__init__(lock, samples)
        self._laws = list(self.mode.waveform.phase_laws)
        self._beliefs: dict[int, _Beliefs] = {}  # by their first symbol
        self._phase = PhaseTrack(*np.zeros((len(PhaseTrack._fields), 0)))
        self._searches_drift = False
        self._phase_is_due = (
            False  # Magnitudes decide a strong burst without phase bits, so the fit can wait.
        )
        self._read_with = self.path
        # A weak burst cannot afford loops wide enough for a drift that the preamble does not show.
        self._loops = self._start_loops(
            min(1.0, (lock.energy / MOST_ENERGY) ** 2) * self.mode.usual_drift_bins
        )

    def _start_loops(self, unseen_drift_bins: float) -> Loops:
        lock, cover = self.lock, np.zeros(COVER_SHAPE)
        cover[: len(lock.course)] = _HALF_ON @ lock.covariance @ _HALF_ON.T
        change = min(self.mode.symbol_s / _DRIFT_LASTS_S, _MOST_DRIFT_CHANGE)
        drift_variance = ((lock.course.drift_bins / 2) ** 2 + unseen_drift_bins**2) * change
        return Loops(_HALF_ON @ lock.course, cover, lock.ramp_bins, lock.energy, drift_variance)

    def _track(self, first: int) -> None:
        frequency_bins, delay_chips = np.empty((2, len(self.orders)))
        frequency_bins[:first] = self._read_with.frequency_bins[:first]
        delay_chips[:first] = self._read_with.delay_chips[:first]
        samples, tools, loops = self._samples(), self.mode.reader.tools, self._loops
        run_loops(
            samples, tools, self.lock.start_chips, loops, first, self.spectra, frequency_bins, delay_chips
        )
        self.path = self._read_with = Path(frequency_bins, delay_chips, loops.state[DRIFT], loops.state[SLIP])
        self._phase_is_due = self.lock.energy > _STRONG_ENERGY and self.orders[-1] == 1
        if self._phase_is_due:
            self._rescale()
            self._set_phase(math.tau * np.cumsum(frequency_bins), np.zeros(len(self.orders)))
        else:
            self._fit_phase()

    def assume(self, start: int, values: Ints, probabilities: Floats) -> None:
        self._beliefs[start] = _Beliefs(values, probabilities)

    def passes(self) -> Iterator[None]:
        strong = self.lock.energy > _STRONG_ENERGY
        if strong:
            yield
        if self._phase_is_due:
            self._fit_phase()
        yield from self._refined_passes()
        if not strong and self.orders[-1] > 1:  # The phase may have slipped by a PSK step.
            self._forget_body()
            self._searches_drift = True
            self._fit_phase()
            yield from self._refined_passes()
            self._searches_drift = False
        if self.mode.usual_drift_bins * len(self.orders) > _HARMFUL_DRIFT_BINS:
            self._forget_body()
            self._loops = self._start_loops(self.mode.usual_drift_bins)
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

    def _forget_body(self) -> None:
        """Drop the decoder's beliefs about everything but the header."""
        self._beliefs = {start: beliefs for start, beliefs in self._beliefs.items() if start == 0}

    def settle(self, values: Ints | None) -> None:
        if values is not None:
            self._beliefs = {0: _Beliefs(values[:, None], np.ones((len(values), 1)))}
        if self._phase_is_due:
            if values is not None:
                self._laws = [self._smoothest_law(values)]
            self._fit_phase()
        if len(self.orders) > HEADER_SYMBOLS:
            self._fit_path()

    def _smoothest_law(self, shifts: Ints) -> Samples:
        """The law under which the known symbols' phases have the most constant second difference."""
        peaks = self.spectra.at(shifts[:, None])[:, 0]

        def smoothness(law: Samples) -> float:
            turned = peaks * law[shifts].conj()
            return float(abs(np.vdot(turned[1:-1] ** 2, turned[2:] * turned[:-2])))

        return max(self._laws, key=smoothness)

    def _evidence(self, law: Samples) -> Evidence:
        """The pilots, then each data symbol: its mean under the decoder's beliefs, or else its peaks."""
        lock, peaks, known = self.lock, self.spectra.peaks, len(self.lock.times)
        values = np.zeros((known + len(peaks), PEAKS), np.complex128)
        values[:known, 0] = lock.pilots * (2 * math.sqrt(lock.energy))
        values[known:] = self.spectra.at(peaks) * self._scales[:, None] * law[peaks].conj()
        counts = np.repeat([1, PEAKS], [known, len(peaks)])
        orders = np.concatenate([counts[:known], self.orders])
        for start, beliefs in self._beliefs.items():
            rows = slice(start, start + len(beliefs.values))
            turned = (
                self.peaks_of(beliefs.values, start) * law[beliefs.values // self.orders[rows, None]].conj()
            )
            values[known:][rows, 0] = (turned * beliefs.probabilities).sum(axis=1) * self._scales[rows]
            counts[known:][rows] = orders[known:][rows] = 1
        return Evidence(np.concatenate([lock.times, self.times]), values, counts, orders)

    def _fit_phase(self) -> None:
        """Fit the phase under each law that is still open, and keep the likeliest."""
        self._rescale()
        self._phase_is_due = False
        prior, fits = self.lock.phase_prior, []
        models = oscillators.ALL if len(self.orders) > HEADER_SYMBOLS else oscillators.FOR_HEADERS
        for law in self._laws:
            evidence = self._evidence(law)
            if self._searches_drift:
                fits.append((fit_phase(evidence, narrow_prior(evidence, prior), oscillators.STEADY), law))
            else:
                fits.append((fit_phase(evidence, prior, models), law))
        fit, self.law = max(fits, key=lambda pair: pair[0].log_evidence)
        self._laws = [law for other, law in fits if other.log_evidence > fit.log_evidence - _SETTLED_LAW_NATS]
        self._phase = PhaseTrack._make(field[len(self.lock.times) :] for field in fit.track)
        self._set_phase(self._phase.phase_rad, self._phase.concentration)

    def _decided(self) -> tuple[Ints, Floats]:
        """Each symbol's shift, and how likely it is to be right."""
        if 0 in self._beliefs and len(self._beliefs[0].values) == len(self.orders):
            values, trust = self._beliefs[0].values[:, 0], np.ones(len(self.orders))
        else:
            likeliest, deficits = self.likeliest(0, len(self.orders))
            values, trust = likeliest[:, 0].copy(), 1 / np.exp(-deficits).sum(axis=1)
            for start, beliefs in self._beliefs.items():
                rows = slice(start, start + len(beliefs.values))
                values[rows], trust[rows] = beliefs.values[:, 0], beliefs.probabilities[:, 0]
        return values // self.orders, trust

    def _fit_path(self) -> None:
        """Take the frequency from the phase's rate, and fit a parabola to the delays in the leakage."""
        lock, times, read_with = self.lock, self.times, self._read_with
        shifts, trust = self._decided()
        leaks = np.empty((len(Leakage._fields), len(times)))
        measure_leakage(self.spectra.bins, shifts, self._noises(), leaks)
        by_frequency, by_delay, ff, fd, dd = leaks * trust
        change_bins = self._phase.rate_rad / math.tau - read_with.frequency_bins
        drift_bins = float(self._phase.curvature_rad.mean()) / math.tau
        unsteady = np.sort(self._kappas)[len(times) // 2] < _STEADY_CONCENTRATION
        if unsteady or np.sum(change_bins * (by_frequency - ff * change_bins / 2)) < -_OBJECTION_NATS:
            change_bins, drift_bins = np.zeros(len(times)), self.path.drift_bins

        pull_bins = max(abs(drift_bins), _LEAST_BEND_SHARE * self.mode.usual_drift_bins)
        usual_bend_chips = pull_bins * self.mode.bandwidth_hz / _LOWEST_CARRIER_HZ
        basis = np.array([np.ones(len(times)), times, usual_bend_chips * times**2 / 2])
        prior, fitted = np.zeros((4, 3)), np.empty(3)
        prior[:2, :2], prior[2, 2] = lock.covariance[DELAY:, DELAY:], 1
        invert(prior[:3])
        prior[3] = (lock.course.delay_chips, lock.course.slip_chips) @ prior[:2]
        solve_weighted(basis, dd, dd * read_with.delay_chips + by_delay - fd * change_bins, prior, fitted)
        _, first_slip_chips, bends = fitted.tolist()
        slip_chips = first_slip_chips + bends * usual_bend_chips * len(times) / 2
        self.path = Path(read_with.frequency_bins + change_bins, fitted @ basis, drift_bins, slip_chips)

    def _refit(self) -> None:
        """Read the burst again along the fitted path, until that stops moving."""
        for repeat in range(_MOST_READINGS):
            self._fit_path()
            path, last = self.path, self._read_with
            moves = (path.frequency_bins - last.frequency_bins, path.delay_chips - last.delay_chips)
            if repeat and np.mean(np.square(moves)) < _SETTLED_PATH**2:
                return
            self._read_along(path)
            self._read_with = path
            self._fit_phase()
