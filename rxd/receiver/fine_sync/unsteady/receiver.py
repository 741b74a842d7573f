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

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.dsp.chirps import phasors
from rxd.dsp.smeared import fit_delay_line, peak_places
from rxd.dsp.symbols import PEAK_BINS
from rxd.receiver.coarse_sync.pilots import PEAK_CURVATURE
from rxd.receiver.coarse_sync.unsteady_preamble import KNOWN_STEP_BINS, UnsteadyLock, measure_wraps
from rxd.receiver.fine_sync.demodulator import LIKELIEST, Demodulator, Path
from rxd.receiver.fine_sync.unsteady import fading
from rxd.receiver.fine_sync.unsteady.carrier import Sightings, track_carrier
from rxd.receiver.fine_sync.unsteady.fading import Expectations, Fading, predictor
from rxd.receiver.fine_sync.unsteady.sequence import Candidates, Sequence, likeliest_sequence

_CHUNK_CHIPS = 1 << 15  # Symbols are expanded this many chips at a time, which bounds the work space.
# The delay may bend away from a line over about this many symbols, as a satellite's does. Fewer add noise.
_BEND_SYMBOLS = 24
# How far fading moves a peak of average strength, in bins: each of these is tried.
_PLACE_SPREADS_BINS = (0.03, 0.12, 0.35)
# The drift changes by this share of the usual drift in a symbol: a steady transmitter, and one warming up.
_DRIFT_CHANGES = (0.005, 0.1)
_MOST_WEAKNESS = 30  # A weaker peak moves further, in proportion to its weakness, up to this.
_LEAST_DOUBT = 0.01  # Even a strong peak is this often out of place, in a deep fade or at a jump.
# The Doppler spreads that are tried, in bins. One that is too wide by a step costs about 2 dB of prediction.
_DOPPLERS_BINS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
# The energies up to which the model is trusted: a real transmitter's, and a clean one's.
_ENERGY_LIMITS = (256.0, 4096.0)
# The models are compared with this many survivors, and the best is searched with this many.
_CHOOSING_WIDTH, _FINAL_WIDTH = 2, 16
# Once in exp(this), a symbol does not follow its neighbours, and is judged alone with at least this spread.
_OUTLIER_NATS, _OUTLIER_DOPPLER_BINS = 10.0, 0.4
# A jump between single shifts is known only up to whole bins. These are added in turn, against the drift.
_JUMP_ALIASES_BINS = (1, 2, -1, 3)
_AROUND_BINS, _OTHER_PEAKS = np.array([0, -1, 1, -2, 2]), 3  # More candidates cost time in each search.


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
        self._ambiguous_jumps: Floats = np.zeros(0)  # at each symbol, how many lie before it
        self._whole_chips: tuple[int, ...] = (0, -1, 1)  # what the lock's delay may lack, until the header
        self._carrier_cycles: Floats = np.zeros(0)
        self._choice = _Choice(0, lock.noise, Fading(_DOPPLERS_BINS[-1], lock.energy), coherent=False)
        self._expected = Expectations(np.zeros(0), np.zeros(0, complex), np.zeros(0))

    def _track(self, first: int) -> None:
        known_delays_chips = self._fit_timing()
        self._fit_carrier(known_delays_chips)
        self._fit_gain()

    def passes(self) -> Iterator[None]:
        yield
        if self._ambiguous_jumps.any():
            path = self.path
            for alias_bins in _JUMP_ALIASES_BINS:
                added_bins = -math.copysign(1, path.drift_bins) * alias_bins * self._ambiguous_jumps
                self._follow(replace(path, frequency_bins=path.frequency_bins + added_bins))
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

    def _sightings(self, known_delays_chips: Floats) -> Iterator[tuple[int, Sightings]]:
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
            yield whole_chips, Sightings(times, places_bins, steps_bins, variances, doubts)

    def _fit_carrier(self, known_delays_chips: Floats) -> None:
        """Track the carrier under each reading of the peaks, and follow the likeliest track."""
        course, known = self.lock.course, len(known_delays_chips)
        usual_bins = max(self.mode.usual_drift_bins, abs(course.drift_bins) / 2)
        first_bins = course.frequency_at(float(self.lock.chirps.times[0]))
        tracks = [
            (track_carrier(seen, first_bins, usual_bins, (change * usual_bins) ** 2), whole_chips, seen)
            for whole_chips, seen in self._sightings(known_delays_chips)
            for change in _DRIFT_CHANGES
        ]
        track, whole_chips, seen = max(tracks, key=lambda tried: tried[0].log_evidence - abs(tried[1]))
        self._whole_chips, self.jump_bins = (whole_chips,), float(np.abs(track.jumps_bins).max())
        self._ambiguous_jumps = np.cumsum((track.jumps_bins != 0) & (seen.steps_bins == 1))[known:]
        frequency_bins, drift_bins = (
            track.frequency_bins[known:] + whole_chips,
            float(track.drift_bins[known:].mean()),
        )
        self._follow(
            Path(frequency_bins, self.path.delay_chips + whole_chips, drift_bins, self.path.slip_chips)
        )

    def _candidate_shifts(self) -> Ints:
        """The bins around the largest, since fading can empty the true one, and then other peaks."""
        peaks, size = self.spectra.peaks, self.mode.size
        is_near = (peaks - peaks[:, :1] + PEAK_BINS // 2) % size < PEAK_BINS
        others = np.where(is_near, peaks + size // 2, peaks)
        others = np.take_along_axis(others, is_near.argsort(axis=1, kind="stable")[:, :_OTHER_PEAKS], axis=1)
        return np.asarray(np.hstack([peaks[:, :1] + _AROUND_BINS, others]) % size)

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
        usual_noise = float(np.median(self.spectra.noise))
        power = max(
            float((np.abs(picked[:, 0]) ** 2).sum(axis=1).mean()) - fading.TERMS * usual_noise, usual_noise
        )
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
            own = candidates[choice.law, choice.noise].shapes[:, 0]
            against_noise = float((np.abs(own) ** 2).sum()) + own.size * math.log(choice.noise)
            return search(choice, _CHOOSING_WIDTH).log_evidence - against_noise

        self._choice = choice = max(choices, key=evidence)
        best = search(choice, _FINAL_WIDTH)
        self._expected = fading.expect_from_others(predictor(choice.fading), best.shapes, best.ages)
        self.law, self._likeliest = laws[choice.law], None
        self.phase_rad = np.unwrap(np.angle(best.shapes[:, 0])) + math.tau * self._carrier_cycles

    def _metrics_of(self, rows: slice, order: int) -> Singles:
        choice = self._choice
        shapes = self._shapes(rows) * (self.law.conj() * np.float32(choice.noise**-0.5))
        metrics = fading.expected_metrics(
            Expectations._make(field[rows] for field in self._expected), shapes, order
        )
        outlier = choice.fading._replace(doppler_bins=max(choice.fading.doppler_bins, _OUTLIER_DOPPLER_BINS))
        alone = fading.lone_metrics(predictor(outlier), shapes) - np.float32(_OUTLIER_NATS)
        # A symbol with more noise than the rest, from interference, says that much less.
        tempers = np.minimum(choice.noise / self._own_noises()[rows], 1).astype(np.float32)
        return np.asarray(np.maximum(metrics, alone[:, :, None]).reshape(len(shapes), -1) * tempers[:, None])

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
