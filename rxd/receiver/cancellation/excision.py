"""A view of a channel with everything loud turned down, for signals that cannot be decoded and subtracted.

A chirp, a carrier, a pulse or an FSK burst fills few cells of a short-time spectrum, and a weaker chirp
crosses those cells only now and then. So each cell of power p, in units of the noise, is weighted by `min(1,
(3 / p)^0.75)`. Zeroing loud cells would be about 1 dB better for a frame under the noise, but would erase a
frame that is loud itself. This way such a frame comes out at about the level of the noise, and its spreading
gain does the rest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from rxd.arrays import Samples, Singles
from rxd.receiver.cancellation.screening import RUN_CHIPS, measure_envelope
from rxd.receiver.channel_filter.stream import Stream

# The stream is excised in tiles on a fixed grid. Longer tiles cost less, and make a burst wait longer.
TILE_CHIPS = 2048
# Derived: a chirp is sparsest in a window of sqrt(2^SF) chips, so these suit SF8 and SF12. Each tile takes
# the one in which it is sparser. The long one also suits carriers and narrow signals.
_WINDOW_CHIPS = (16, 64)
_MARGIN_CHIPS = max(_WINDOW_CHIPS)
REACH_CHIPS = TILE_CHIPS + _MARGIN_CHIPS  # how far outside a stretch the stream is read to excise it
_OVERLAP = 4  # windows over each sample. Two would halve the cost, and lose up to 1 dB under a fast chirp.
# Cells up to this many times the noise pass whole. Derived: 95 % of the cells of plain noise do.
_KNEE = 3.0
# As in `screening`, but more sensitive, since something loud is known to be near. Derived: noise stays inside
# both by five standard deviations, and up to three steady signals of equal power fall below the kurtosis.
_UNEVEN_RATIO, _STEADY_KURTOSIS = 4.0, 1.75
# Derived: the lower quartile of noise cells is -log(0.75) of their mean, and those below the knee average
# 0.843.
_QUARTILE_SHARE, _BELOW_KNEE_SHARE = 0.288, 0.843


class _Window(NamedTuple):
    analysis: Singles  # Hann, of unit energy, so that a cell of noise has the power of a sample
    synthesis: Singles
    in_band: np.ndarray[tuple[int], np.dtype[np.intp]]  # the bins that every channel filter passes whole


@cache
def _window(size: int) -> _Window:
    hann = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    hann /= np.linalg.norm(hann)
    in_band = np.flatnonzero(np.abs(np.fft.fftfreq(size, 0.5)) < 0.45)
    return _Window(hann.astype(np.float32), (hann * size / _OVERLAP).astype(np.float32), in_band)


def powers(values: Samples) -> Singles:
    return np.asarray(np.abs(values) ** 2)


def spectrogram(samples: Samples, size: int, overlap: int = _OVERLAP) -> Samples:
    """`[window, bin]`, for windows of `size` samples."""
    windows = sliding_window_view(samples, size)[:: size // overlap] * _window(size).analysis
    return np.asarray(scipy.fft.fft(windows, overwrite_x=True))


class Background(NamedTuple):
    """What lies under the loud cells of some samples."""

    window_samples: int  # of the spectrogram in which they are sparsest
    noise: float  # the power of a cell of noise, which is twice the noise in the channel's bandwidth


def find_background(samples: Samples) -> Background:
    """Sparsity is the mean logarithm of the cells' powers, whose plain mean is the same for any window."""
    cells = {}
    for size in (2 * chips for chips in _WINDOW_CHIPS):
        cells[size] = powers(spectrogram(samples, size, 1)[:, _window(size).in_band]) + np.float32(1e-37)
    size = min(cells, key=lambda size: float(np.log(cells[size]).mean()))
    whole = samples[: len(cells[size]) * size].reshape(-1, size).all(axis=1)  # Blanking lowers the others.
    usable = (cells[size][whole] if whole.any() else cells[size]).ravel()
    quartile = np.partition(usable, len(usable) // 4)[len(usable) // 4]
    quiet = usable[usable < _KNEE * quartile / _QUARTILE_SHARE]
    return Background(size, float(quiet.mean()) / _BELOW_KNEE_SHARE if len(quiet) else 0.0)


def weights(cells: Samples, noise: float) -> Singles:
    knee = np.float32(max(_KNEE * noise, 1e-37))
    share = knee / np.maximum(powers(cells), knee)
    return np.asarray(np.sqrt(share * np.sqrt(share)))


def _is_loud(samples: Samples) -> bool:
    envelope = measure_envelope(samples.real.copy(), samples.imag.copy(), 0, len(samples), 2 * RUN_CHIPS)
    return (
        envelope.kurtosis < _STEADY_KURTOSIS or envelope.loudest_run > _UNEVEN_RATIO * envelope.quietest_run
    )


def _excise(samples: Samples, background: Background) -> Samples:
    """Weight the cells and add the windows up again. One window's length at each end comes out tapered."""
    size = background.window_samples
    cells = spectrogram(samples, size)
    cells *= weights(cells, background.noise)
    windows = scipy.fft.ifft(cells, overwrite_x=True) * _window(size).synthesis
    excised = np.zeros_like(samples)
    for phase in range(_OVERLAP):
        abutting = windows[phase::_OVERLAP].ravel()
        excised[phase * size // _OVERLAP :][: len(abutting)] += abutting
    return excised


class Excised:
    """Stands in for a `Stream`. Tiles are excised when first viewed, and quiet ones are left as they are."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._loud: dict[int, bool] = {}  # by tile
        self._tiles: dict[int, Samples] = {}  # the loud ones, excised
        self.end_chips = np.inf  # What follows is padding, which must not be taken for the noise floor.

    @staticmethod
    def needs_chips(stop_chips: int) -> int:
        """How far the stream must reach for a view that stops at `stop_chips`."""
        return -(-stop_chips // TILE_CHIPS) * TILE_CHIPS + _MARGIN_CHIPS

    @staticmethod
    def ready_chips(stream_chips: int) -> int:
        """Where a view may stop, once the stream has reached `stream_chips`."""
        return (stream_chips - _MARGIN_CHIPS) // TILE_CHIPS * TILE_CHIPS

    def view(self, start_chips: int, stop_chips: int) -> Samples:
        samples = self._stream.view(start_chips, stop_chips)
        if loud := self._loud_tiles(start_chips, stop_chips):
            samples = samples.copy()
            for index in loud:
                if index not in self._tiles:
                    self._tiles[index] = self._excise_tile(index)
                first = 2 * (index * TILE_CHIPS - start_chips)
                target = samples[max(first, 0) : first + 2 * TILE_CHIPS]
                target[:] = self._tiles[index][max(-first, 0) :][: len(target)]
        return samples

    def differs(self, start_chips: int, stop_chips: int) -> bool:
        """Whether anything in this stretch is loud."""
        return bool(self._loud_tiles(start_chips, stop_chips))

    def forget(self, start_chips: int, stop_chips: int) -> None:
        """Drop the tiles that were made from this stretch, because its samples have changed."""
        for index in _tiles_of(start_chips - _MARGIN_CHIPS, stop_chips + _MARGIN_CHIPS):
            self._loud.pop(index, None)
            self._tiles.pop(index, None)

    def forget_before(self, chips: int) -> None:
        if self._loud and (first_chips := min(self._loud) * TILE_CHIPS) < chips - 2 * REACH_CHIPS:
            self.forget(first_chips, chips - REACH_CHIPS)

    def _loud_tiles(self, start_chips: int, stop_chips: int) -> list[int]:
        indices = _tiles_of(start_chips, stop_chips)
        for index in indices:
            if index not in self._loud:
                heard = self._unpadded(index)
                self._loud[index] = len(heard) >= 2 * _MARGIN_CHIPS and _is_loud(heard)
        return [index for index in indices if self._loud[index]]

    def _unpadded(self, index: int) -> Samples:
        start_chips = index * TILE_CHIPS
        stop_chips = int(min(start_chips + TILE_CHIPS, self.end_chips))
        return (
            self._stream.view(start_chips, stop_chips)
            if stop_chips > start_chips
            else np.zeros(0, np.complex64)
        )

    def _excise_tile(self, index: int) -> Samples:
        start_chips = index * TILE_CHIPS
        lead_chips = min(start_chips, _MARGIN_CHIPS)
        heard = self._stream.view(start_chips - lead_chips, start_chips + REACH_CHIPS)
        padded = np.zeros(2 * (_MARGIN_CHIPS + REACH_CHIPS), np.complex64)
        padded[2 * (_MARGIN_CHIPS - lead_chips) :][: len(heard)] = heard
        return _excise(padded, find_background(self._unpadded(index)))[2 * _MARGIN_CHIPS : -2 * _MARGIN_CHIPS]


def _tiles_of(start_chips: int, stop_chips: int) -> range:
    return range(max(start_chips, 0) // TILE_CHIPS, -(-stop_chips // TILE_CHIPS))
