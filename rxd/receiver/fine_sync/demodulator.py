"""What the three receivers share: a burst's spectra, and the likelihoods that frame decoders read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles
from rxd.dsp.decisions import SoftSymbols, fill_likeliest, fill_metrics
from rxd.dsp.peaks import MOST_ENERGY
from rxd.dsp.symbols import MARGIN_CHIPS, Spectra
from rxd.receiver.coarse_sync.lock import Lock
from rxd.waveforms.symbols import split_values

LIKELIEST = 4  # A decoder that tries runners-up is offered this many values of each symbol.
_CLOCK_DEVIATIONS = 4  # The stream is awaited for a clock this many times as far off as the usual one.
# A symbol keeps its own noise estimate if that exceeds the burst's by this many standard deviations.
_NOISE_DEVIATIONS = 3
_MOST_CONCENTRATION = 2000.0  # Above this the decisions are fully coherent, and single precision suffers.
_NO_PHASE_CONCENTRATION = 0.16  # Derived: 1/2π makes the metrics' offset right with no phase at all.
# The signal counts as lost once a run of symbols is this much likelier without it. No symbol counts for more
# than the second number, so that the strong ones cannot hide a gap. Both were chosen by hand.
_LOST_NATS, _MOST_PRESENCE_NATS = 16, 5.0
# The signal looked for has half the preamble's amplitude, within this range of energy: from just enough to
# decode, which is this much over ln(size), to a level that is plain in every symbol.
_DECODABLE_EXCESS, _PLAIN_ENERGY = 3, 30.0


@dataclass(frozen=True, slots=True)
class Path:
    """A burst's course, at the middle of each data symbol, counted from the lock's ramp and start."""

    frequency_bins: Floats
    delay_chips: Floats
    drift_bins: float  # a symbol
    slip_chips: float  # a symbol


class Demodulator(ABC):
    """Implements `Symbols`. A subclass supplies fine synchronisation."""

    has_phase = True

    def __init__(self, lock: Lock, samples: Callable[[], Samples]) -> None:
        self.lock, self.mode, self._samples = lock, lock.mode, samples
        self.orders: Ints = np.zeros(0, np.int64)
        self.spectra = Spectra.empty(0, self.mode.size)
        self.path = Path(np.zeros(0), np.zeros(0), lock.course.drift_bins, lock.course.slip_chips)
        self.phase_rad: Floats = np.zeros(0)
        self.law = self.mode.waveform.phase_laws[0]
        self.jump_bins = 0.0  # the carrier's largest step between two symbols
        self._kappas: Floats = np.zeros(0)
        self._scales: Floats = np.zeros(0)
        self._gains: Complexes = np.zeros(0, np.complex128)
        self._likeliest: tuple[Ints, Floats] | None = None

    def reach_chips(self, count: int) -> int:
        """The chip before which the first `count` symbols end, wherever the clock takes them."""
        lock, size = self.lock, self.mode.size
        slack = MARGIN_CHIPS + count * _CLOCK_DEVIATIONS * self.mode.usual_slip_chips
        return math.ceil(lock.start_chips + count * size + slack)

    def extend(self, orders: Ints) -> None:
        """Demodulate further symbols, of these PSK orders."""
        done = len(self.orders)
        if len(orders):
            self.orders = np.concatenate([self.orders, orders])
            grown = Spectra.empty(len(self.orders), self.mode.size)
            grown.paste(0, self.spectra, done)
            self.spectra = grown
            self._track(done)

    @abstractmethod
    def _track(self, first: int) -> None:
        """Fill `spectra` from symbol `first` on, then set the path and call `_set_phase`."""

    def assume(self, start: int, values: Ints, probabilities: Floats) -> None:  # noqa: B027
        """The paper's receivers take no advice from the decoder."""

    def reconsider(self) -> bool:
        """After a header has failed, move to another account of the first symbols, if there is one."""
        return False

    def passes(self) -> Iterator[None]:
        yield

    def settle(self, values: Ints | None) -> None:  # noqa: B027
        """Make the last estimates, knowing the symbols if the frame decoded."""

    @property
    def times(self) -> Floats:
        return np.arange(0.5, len(self.orders), dtype=np.float64)

    def _read_along(self, path: Path) -> None:
        lock, size = self.lock, self.mode.size
        positions = lock.start_chips + (self.times - 0.5) * size + path.delay_chips - path.slip_chips / 2
        cfo, stretch = lock.ramp_bins + path.frequency_bins, 1 + path.slip_chips / size
        self.mode.reader.read(
            self._samples(), positions, cfo, lock.ramp_bins, stretch=stretch, out=self.spectra
        )

    def _own_noises(self) -> Floats:
        """Each symbol's noise: the burst's, unless its own differs by more than chance."""
        own = self.spectra.noise
        usual = np.sort(own)[len(own) // 2]
        return np.where(own > usual * (1 + _NOISE_DEVIATIONS / math.sqrt(self.mode.size)), own, usual)

    def _noises(self) -> Floats:
        return np.maximum(self._own_noises(), self.lock.energy * self.lock.noise / MOST_ENERGY)

    def _rescale(self) -> None:
        self._scales = 2 * math.sqrt(self.lock.energy * self.lock.noise) / self._noises()

    def _set_phase(self, phase_rad: Floats, kappas: Floats) -> None:
        self.phase_rad, self._kappas, self._likeliest = (
            phase_rad,
            np.minimum(kappas, _MOST_CONCENTRATION),
            None,
        )
        self._gains = self._scales * np.exp(-1j * phase_rad)

    def _soft(self, start: int, stop: int, kappas: Floats) -> SoftSymbols:
        return SoftSymbols(
            self.spectra.bins[start:stop], self._gains[start:stop], kappas[start:stop], self.law
        )

    def _decision_kappas(self) -> Floats:
        return self._kappas

    def metrics(self, start: int, stop: int) -> Singles:
        """The offsets turn the kernel's `|v + kappa| - kappa` into a ratio against noise."""
        energies = self._scales[start:stop] * (math.sqrt(self.lock.energy * self.lock.noise) / 2)
        offsets = energies + 0.5 * np.log1p(
            2 * energies / (self._kappas[start:stop] + _NO_PHASE_CONCENTRATION)
        )
        out = np.empty((stop - start, self.mode.size, self.orders[start]), np.float32)
        fill_metrics(self._soft(start, stop, self._kappas), offsets, out)
        return out.reshape(stop - start, -1)

    def _find_likeliest(self) -> tuple[Ints, Floats]:
        """`[symbol, rank]`: the likeliest values, and their log-likelihoods."""
        count = len(self.orders)
        values, metrics = np.empty((count, LIKELIEST), np.int64), np.empty((count, LIKELIEST))
        fill_likeliest(self._soft(0, count, self._decision_kappas()), self.orders, values, metrics)
        return values, metrics

    def likeliest(self, start: int, stop: int) -> tuple[Ints, Floats]:
        if self._likeliest is None:
            values, metrics = self._find_likeliest()
            self._likeliest = values, metrics[:, :1] - metrics
        return self._likeliest[0][start:stop], self._likeliest[1][start:stop]

    def peaks_of(self, values: Ints, start: int = 0) -> Complexes:
        """The bins of `values[symbol, :]`, turned back by their PSK phase but not by the waveform's."""
        shifts, cycles = split_values(values, self.orders[start : start + len(values), None])
        return np.asarray(self.spectra.at(shifts, start) * np.exp(-2j * np.pi * cycles))

    def is_present(self) -> bool:
        """A sequential test of each symbol's largest bin, for a signal of unknown shift against noise."""
        size = self.mode.size
        energy = max(math.log(size) + _DECODABLE_EXCESS, min(self.lock.energy / 4, _PLAIN_ENERGY))
        levels = 2 * math.sqrt(energy) * np.abs(self.spectra.at(self.spectra.peaks[:, :1])[:, 0])
        levels /= np.sqrt(np.maximum(self.spectra.noise, self.lock.noise / 4))
        scores = np.logaddexp(
            levels - 0.5 * np.log1p(2 * np.pi * levels) - energy - math.log(size), -energy / 4
        )
        totals = np.cumsum(np.concatenate([[0], np.minimum(scores, _MOST_PRESENCE_NATS)]))
        return bool((np.maximum.accumulate(totals) - totals).max() < _LOST_NATS)
