"""The demodulator for a burst whose gain or carrier does not hold still.

It finds the timing from the steps at the chirps' wraps, then the carrier from the peaks' places, and then
the fading gain that explains what is left. Each step reads the burst along the path that the last one gave.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.dsp.chirps import phasors
from rxd.dsp.smeared import fit_delay_line, peak_places
from rxd.dsp.symbols import PEAK_BINS
from rxd.receiver.coarse_sync.pilots import PEAK_CURVATURE
from rxd.receiver.coarse_sync.unsteady_preamble import KNOWN_STEP_BINS, UnsteadyLock, measure_wraps
from rxd.receiver.fine_sync.demodulator import LIKELIEST, Demodulator, Path
from rxd.receiver.fine_sync.unsteady import fading
from rxd.receiver.fine_sync.unsteady.carrier import JUMP_REACH_BINS, Sightings, track_carrier
from rxd.receiver.fine_sync.unsteady.fading import Expectations, Fading, predictor
from rxd.receiver.fine_sync.unsteady.retuning import frequency_tracks
from rxd.receiver.fine_sync.unsteady.sequence import Candidates, Sequence, likeliest_sequence

_CHUNK_CHIPS = 1 << 15  # Symbols are expanded this many chips at a time, which bounds the work space.
# The delay may bend away from a line over about this many symbols, as a satellite's does. Fewer add noise.
_BEND_SYMBOLS = 24
# How far fading moves a peak of average strength, in bins: each of these is tried.
_PLACE_SPREADS_BINS = (0.03, 0.12, 0.3, 0.6)
# The drift changes by this share of the usual drift in a symbol: a steady transmitter, and one warming up.
_DRIFT_CHANGES = (0.005, 0.1)
_MOST_WEAKNESS = 30  # A weaker peak moves further, in proportion to its weakness, up to this.
_LEAST_DOUBT = 0.01  # Even a strong peak is this often out of place, in a deep fade or at a jump.
# The Doppler spreads that are tried, in bins. One that is too wide by a step costs about 2 dB of prediction.
_DOPPLERS_BINS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.1)
# The energies up to which the model is trusted: a real transmitter's, and a clean one's.
_ENERGY_LIMITS = (256.0, 4096.0)
# The models are compared with this many survivors, and the best is searched with this many.
_CHOOSING_WIDTH, _FINAL_WIDTH = 2, 16
# Once in exp(this), a symbol does not follow its neighbours, and is judged alone with at least this spread.
_OUTLIER_NATS, _OUTLIER_DOPPLER_BINS = 10.0, 0.4
# A symbol with a jump in it keeps this Es/N0, which lets the frame's parity overrule it.
_JUMPED_ENERGY = 12.0
_TRACKED_DRIFT_BINS = 0.02  # A slower drift gives no jump of several bins, even if retuned every few seconds.
_AROUND_BINS, _OTHER_PEAKS = np.array([0, -1, 1, -2, 2]), 3  # More candidates cost time in each search.


class _Reading(NamedTuple):
    """One way to take the peaks' places."""

    seen: Sightings
    whole_chips: int  # added to the lock's delay
    shift_offset: int  # the frame's shifts are this plus multiples of each symbol's step


class _Choice(NamedTuple):
    """One explanation of the symbols' shapes."""

    law: int  # an index of the waveform's phase laws
    noise: float
    fading: Fading
    coherent: bool


class Unsteady(Demodulator):
    lock: UnsteadyLock

    def __init__(self, lock: UnsteadyLock, samples: Callable[[], Samples]) -> None:
        super().__init__(lock, samples)
        self._other_frequencies: list[Floats] = []  # the path's, if the carrier's jumps are of another size
        self._shift_offset, self._shift_steps = 0, np.zeros(0, np.int64)
        self._unseen_jump_bins = 0.0
        self._jumps: Ints = np.zeros(0, np.int64)  # the symbols that follow one
        self._whole_chips: tuple[int, ...] = (0, -1, 1)  # what the lock's delay may lack, until the header
        self._carrier_cycles: Floats = np.zeros(0)
        self._choice = _Choice(0, lock.noise, Fading(_DOPPLERS_BINS[-1], lock.energy), coherent=False)
        self._tempers: Singles = np.zeros(0, np.float32)
        self._expected = Expectations(np.zeros(0), np.zeros(0, complex), np.zeros(0))

    def _track(self, first: int) -> None:
        known_delays_chips = self._fit_timing()
        self._fit_carrier(known_delays_chips)
        self._fit_gain()

    def reconsider(self) -> bool:
        """A retuning just before the down-chirps passes for a delay, and leaves the header a step off."""
        step_bins, drift_bins = int(self._shift_steps[0]), self.path.drift_bins
        if self._unseen_jump_bins or step_bins > JUMP_REACH_BINS or abs(drift_bins) < _TRACKED_DRIFT_BINS:
            return False
        self._unseen_jump_bins = -math.copysign(step_bins, drift_bins)
        self._track(0)
        return True

    def passes(self) -> Iterator[None]:
        yield
        for frequency_bins in self._other_frequencies:
            self._follow(replace(self.path, frequency_bins=frequency_bins))
            self._fit_gain()
            yield

    def _follow(self, path: Path) -> None:
        self.path = path
        self._read_along(path)

    def _chunks(self, start: int, stop: int) -> Iterator[slice]:
        step = max(1, _CHUNK_CHIPS // self.mode.size)
        return (slice(first, min(first + step, stop)) for first in range(start, stop, step))

    def _fit_timing(self) -> Floats:
        """Follow the delay that the wraps show. Returns the known chirps' delays."""
        lock, course, chunks = self.lock, self.lock.course, self._chunks(0, len(self.orders))
        wraps = [measure_wraps(lock.origin, course, self._samples(), self.times[rows]) for rows in chunks]
        times, steps = np.concatenate([lock.wrap_times, self.times]), np.concatenate([lock.wraps, *wraps])
        delay_chips, slip_chips = fit_delay_line(times, steps, self.mode.usual_slip_chips)
        middle = float(lock.wrap_times.mean())
        delay_chips += round(lock.course.delay_at(middle) - delay_chips - slip_chips * middle)
        delays_chips = delay_chips + slip_chips * times
        nearness = np.exp(-0.5 * (np.arange(-3 * _BEND_SYMBOLS, 3 * _BEND_SYMBOLS + 1) / _BEND_SYMBOLS) ** 2)
        local = np.convolve(steps * phasors(-delays_chips), nearness)[3 * _BEND_SYMBOLS : -3 * _BEND_SYMBOLS]
        delays_chips = (delays_chips + np.unwrap(np.angle(local)) / math.tau)[len(lock.wraps) :]
        # The frequency moves with the delay, which keeps the peaks where they were.
        frequency_bins = course.frequency_at(self.times) + delays_chips - course.delay_at(self.times)
        self._follow(Path(frequency_bins, delays_chips, course.drift_bins, slip_chips))
        return delay_chips + slip_chips * lock.chirps.times

    def _sightings(self, known_delays_chips: Floats) -> Iterator[_Reading]:
        """The peaks' places under each spacing of shifts, degree of fading and whole part of the delay."""
        mode, chirps, noises = self.mode, self.lock.chirps, self.spectra.noise
        places, known = peak_places(self.spectra, self.spectra.peaks[:, 0]), len(chirps.times)
        powers = np.concatenate([chirps.powers, places.powers]) + 1e-36
        energies = powers / np.concatenate([np.full(known, np.median(noises)), noises])
        # Noise peaks this high somewhere among the places searched, which are about four to a bin.
        searched = 4 * np.repeat([KNOWN_STEP_BINS, mode.size], [known, len(noises)])
        doubts = np.clip(searched * np.exp(-np.minimum(energies, 50)), _LEAST_DOUBT, 1 - _LEAST_DOUBT)
        times, weakness = (
            np.concatenate([chirps.times, self.times]),
            np.minimum(powers.mean() / powers, _MOST_WEAKNESS),
        )
        in_header = np.arange(len(noises)) < len(mode.waveform.first_orders)
        grid_choices = mode.waveform.shift_grids[: 1 if in_header.all() else None]
        for grids, whole_chips, spread_bins in product(grid_choices, self._whole_chips, _PLACE_SPREADS_BINS):
            # A whole chip more of delay and a whole bin more of frequency move only the down-chirps' peaks.
            known_bins = (
                chirps.places_bins + chirps.directions * (known_delays_chips + whole_chips) - whole_chips
            )
            places_bins = np.concatenate([known_bins, self.path.frequency_bins + places.bins - grids.offset])
            data_steps = np.minimum(np.where(in_header, grids.header_step, grids.body_step), KNOWN_STEP_BINS)
            variances = 1 / (PEAK_CURVATURE * energies) + spread_bins**2 * weakness
            steps_bins = np.concatenate([chirps.steps_bins, data_steps])
            yield _Reading(
                Sightings(times, places_bins, steps_bins, variances, doubts), whole_chips, grids.offset
            )

    def _fit_carrier(self, known_delays_chips: Floats) -> None:
        """Track the carrier under each reading of the peaks, and follow the likeliest track."""
        course, known = self.lock.course, len(known_delays_chips)
        usual_bins = max(self.mode.usual_drift_bins, abs(course.drift_bins) / 2)
        first_bins = course.frequency_at(float(self.lock.chirps.times[0]))
        tracks = [
            (track_carrier(reading.seen, first_bins, usual_bins, (change * usual_bins) ** 2), reading)
            for reading in self._sightings(known_delays_chips)
            for change in _DRIFT_CHANGES
        ]
        track, reading = max(tracks, key=lambda pair: pair[0].log_evidence - abs(pair[1].whole_chips))
        seen, whole_chips, self._shift_offset = reading
        self._shift_steps = seen.steps_bins[known:].astype(np.int64)
        self._whole_chips, self._jumps = (whole_chips,), np.flatnonzero(track.jumps_bins[known:])
        likeliest, *others = frequency_tracks(track, seen)
        raised_bins = whole_chips + self._unseen_jump_bins
        self._other_frequencies = [each[known:] + raised_bins for each in others]
        added_bins = np.diff(likeliest - track.frequency_bins, prepend=0)
        self.jump_bins = float(np.abs(track.jumps_bins + added_bins).max())
        delay_chips, drift_bins = self.path.delay_chips + whole_chips, float(track.drift_bins[known:].mean())
        self._follow(Path(likeliest[known:] + raised_bins, delay_chips, drift_bins, self.path.slip_chips))

    def _candidate_shifts(self) -> Ints:
        """The bins around the largest, since fading can empty the true one, and then other peaks."""
        peaks, size = self.spectra.peaks, self.mode.size
        is_near = (peaks - peaks[:, :1] + PEAK_BINS // 2) % size < PEAK_BINS
        others = np.where(is_near, peaks + size // 2, peaks)
        others = np.take_along_axis(others, is_near.argsort(axis=1, kind="stable")[:, :_OTHER_PEAKS], axis=1)
        return np.asarray(np.hstack([peaks[:, :1] + _AROUND_BINS, others]) % size)

    def _is_usable(self, shifts: Ints, rows: slice) -> NDArray[np.bool_]:
        """Whether the frame can have these shifts, as `[symbol, any]`, going by where its peaks lie."""
        return np.asarray((shifts - self._shift_offset) & (self._shift_steps[rows, None] - 1) == 0)

    def _shapes(self, rows: slice) -> Samples:
        """`[symbol, term, shift]`, with the carrier's turn and its drift within each symbol taken out."""
        within = (np.arange(self.mode.size) + 0.5) / self.mode.size - 0.5
        chips = fading.dechirped(self.spectra.bins[rows]) * phasors(-self.path.drift_bins / 2 * within**2)
        return fading.shapes_at_all_shifts(chips * phasors(-self._carrier_cycles[rows, None]))

    def _fit_gain(self) -> None:
        """Choose the fading that explains the burst best, and work out what it expects of each symbol."""
        laws, peaks, frequency_bins = (
            self.mode.waveform.phase_laws,
            self._candidate_shifts(),
            self.path.frequency_bins,
        )
        self._carrier_cycles = np.cumsum(frequency_bins) - frequency_bins / 2
        chunks = self._chunks(0, len(self.orders))
        picked = np.concatenate(
            [np.take_along_axis(self._shapes(rows), peaks[rows, None], axis=2) for rows in chunks]
        )
        picked = picked.transpose(0, 2, 1).astype(complex, order="C")
        at_peaks = np.abs(picked[:, 0]) ** 2
        picked[~self._is_usable(peaks, slice(None))] = 0
        usual_noise = float(np.median(self.spectra.noise))
        power = max(float(at_peaks.sum(axis=1).mean()) - fading.TERMS * usual_noise, usual_noise)
        noises = sorted({max(usual_noise, power / limit) for limit in _ENERGY_LIMITS})
        candidates = {
            (law, noise): Candidates(
                picked * laws[law][peaks, None].conj() / math.sqrt(noise), self.orders, self.mode.size
            )
            for law in range(len(laws))
            for noise in noises
        }

        def search(choice: _Choice, width: int) -> Sequence:
            seen = candidates[choice.law, choice.noise]
            return likeliest_sequence(predictor(choice.fading), seen, width, coherent=choice.coherent)

        # The energy is rounded to a power of two, so that bursts can share their predictors.
        choices = [
            _Choice(law, noise, Fading(doppler_bins, 2.0 ** round(math.log2(power / noise))), coherent)
            for law, noise in candidates
            for doppler_bins in _DOPPLERS_BINS
            for coherent in ((True, False) if law == 0 else (True,))
        ]

        # Less noise raises every likelihood by the signal's own energy, which says nothing of the fit.
        def evidence(choice: _Choice) -> float:
            against_noise = float(at_peaks.sum()) / choice.noise + len(at_peaks) * fading.TERMS * math.log(
                choice.noise
            )
            return search(choice, _CHOOSING_WIDTH).log_evidence - against_noise

        self._choice = choice = max(choices, key=evidence)
        best = search(choice, _FINAL_WIDTH)
        self._expected = fading.expect_from_others(predictor(choice.fading), best.shapes, best.ages)
        self.law, self._likeliest = laws[choice.law], None
        self._tempers = self._find_tempers(choice.noise)
        self.phase_rad = np.unwrap(np.angle(best.shapes[:, 0])) + math.tau * self._carrier_cycles

    def _find_tempers(self, noise: float) -> Singles:
        """The share of its evidence that each symbol keeps: less under interference, or with a jump in it."""
        tempers = np.minimum(noise / self._own_noises(), 1)
        energies = np.abs(self.spectra.at(self.spectra.peaks[:, :1])[:, 0]) ** 2 / noise + 1e-9
        for after in self._jumps.tolist():  # Of the two symbols beside a jump, the one with it peaks lower.
            split = min(max(after - 1, 0), after, key=energies.item)
            tempers[split] *= min(_JUMPED_ENERGY / energies[split], 1)
        return np.asarray(tempers, np.float32)

    def _metrics_of(self, rows: slice, order: int) -> Singles:
        choice = self._choice
        shapes = self._shapes(rows) * (self.law.conj() * np.float32(choice.noise**-0.5))
        metrics = fading.expected_metrics(
            Expectations._make(field[rows] for field in self._expected), shapes, order
        )
        outlier = choice.fading._replace(doppler_bins=max(choice.fading.doppler_bins, _OUTLIER_DOPPLER_BINS))
        alone = fading.lone_metrics(predictor(outlier), shapes) - np.float32(_OUTLIER_NATS)
        metrics = np.maximum(metrics, alone[:, :, None])
        if self._shift_steps[rows].max() > 1:  # A peak that fading has moved beside its shift is no rival.
            usable = self._is_usable(np.arange(self.mode.size), rows)[:, :, None]
            best = metrics.max(axis=(1, 2), keepdims=True, where=usable, initial=-np.inf)
            np.minimum(metrics, best - np.float32(_OUTLIER_NATS), out=metrics, where=~usable)
        return np.asarray(metrics.reshape(len(shapes), -1) * self._tempers[rows, None])

    def metrics(self, start: int, stop: int) -> Singles:
        order = int(self.orders[start])
        return np.concatenate([self._metrics_of(rows, order) for rows in self._chunks(start, stop)])

    def _find_likeliest(self) -> tuple[Ints, Floats]:
        count = len(self.orders)
        values, metrics = np.empty((count, LIKELIEST), np.int64), np.empty((count, LIKELIEST))
        edges = [0, *(np.flatnonzero(np.diff(self.orders)) + 1).tolist(), count]
        for rows in (rows for start, stop in pairwise(edges) for rows in self._chunks(start, stop)):
            every = self._metrics_of(rows, int(self.orders[rows.start]))
            for rank in range(LIKELIEST):
                values[rows, rank], metrics[rows, rank] = every.argmax(axis=1), every.max(axis=1)
                every[np.arange(len(every)), values[rows, rank]] = -np.inf
        return values, metrics
