"""Rebuilding a decoded burst and subtracting it, so that a weaker one under it can be heard.

The burst is cut into pieces of a chirp or less, and the model of piece k is `heard = g[k] * sent + rest`,
where `sent` follows the demodulator's delay and frequency. The least-squares gain is `g[k] = <sent, heard> /
<sent, sent>`, so a subtraction never adds power.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from rxd.arrays import Floats, Ints, Samples
from rxd.dsp.chirps import Transmission, phasors
from rxd.receiver.attempt import LockedBurst
from rxd.receiver.channel_filter.inverse import response
from rxd.receiver.channel_filter.stream import Excerpt
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.receiver.report import Placement

# An echo or an unsteady carrier puts peaks this close to the burst's own, so those are no sign of another.
_OWN_BINS = 6
# Derived: the largest of M noise bins passes log(M) + x times their mean with a chance of exp(-x).
_SECOND_PEAK_NATS = 7.0
# A second peak below this share of the first (-37 dB) may be the burst's own distortion. Chosen by hand.
_OWN_SPUR_SHARE = 2e-4
# Symbols that must show a second peak. Fewer would spend a subtraction on noise more often. Chosen by hand.
_TELLING_SYMBOLS = 4
# Short pieces follow fading and phase noise, but each takes a little of what lies under it. So a chirp is cut
# only while each piece keeps this Es/N0 and this length. Chosen by hand.
_PIECE_ENERGY, _SHORTEST_PIECE_CHIPS = 100.0, 256
_BATCH_CHIPS = 8192  # rebuilt at once, which keeps the work in the cache
# On another channel, one gain serves this many chips, and the filter runs this far beyond a batch.
_OTHER_PIECE_CHIPS, _FILTER_MARGIN_CHIPS = 512, 64


def measured_energy(demodulator: Demodulator) -> float:
    """The preamble's Es/N0 against all else in the data symbols. The lock's own figure is capped."""
    return demodulator.lock.energy * demodulator.lock.noise / float(demodulator.spectra.noise.mean())


def hides_another(demodulator: Demodulator, values: Ints) -> bool:
    """Whether several symbols have a second peak that noise does not explain."""
    spectra, size = demodulator.spectra, demodulator.mode.size
    apart = np.abs((spectra.peaks - (values // demodulator.orders)[:, None] + size // 2) % size - size // 2)
    powers = np.abs(spectra.at(spectra.peaks)) ** 2
    floor = np.maximum(spectra.noise * (math.log(size) + _SECOND_PEAK_NATS), powers[:, 0] * _OWN_SPUR_SHARE)
    foreign = (powers > floor[:, None]) & (apart > _OWN_BINS)
    return int(np.count_nonzero(foreign.any(axis=1))) >= _TELLING_SYMBOLS


@dataclass(frozen=True, slots=True)
class Replica:
    """A decoded burst as its lane heard it. Piece `k` lasts from `edges_chips[k]` until the next edge."""

    sent: Transmission
    sent_edges_chips: Floats  # on the transmission's own clock
    edges_chips: Floats  # in the stream
    cycles_per_chip: Floats  # each piece's carrier
    gains: Samples  # at each piece's start

    @classmethod
    def of(cls, burst: LockedBurst, values: Ints, up_count: int) -> "Replica":
        """With gains of 1. The path covers the data only, and is carried back by its slip and drift."""
        demodulator = burst.demodulator
        lock, path, size = demodulator.lock, demodulator.path, demodulator.mode.size
        sent = demodulator.mode.waveform.rebuild(values, demodulator.orders, up_count, lock.sync)
        pieces = max(1, int(min(measured_energy(demodulator) / _PIECE_ENERGY, size / _SHORTEST_PIECE_CHIPS)))
        chirp_edges = np.append(sent.origins, sent.chips)
        edges = np.interp(
            np.arange(pieces * len(sent.origins) + 1) / pieces, range(len(chirp_edges)), chirp_edges
        )

        def along_path(track: Floats, slope: float, chips: Floats) -> Floats:
            symbols, times = (chips - sent.data_start_chips) / size, demodulator.times
            beyond = symbols - np.clip(symbols, times[0], times[-1])
            return np.asarray(np.interp(symbols, times, track) + beyond * slope)

        start = burst.excerpt.start_chips + lock.start_chips - sent.data_start_chips
        delays = along_path(path.delay_chips, path.slip_chips, edges)
        bins = lock.ramp_bins + along_path(path.frequency_bins, path.drift_bins, (edges[:-1] + edges[1:]) / 2)
        return cls(sent, edges, start + edges + delays, bins / size, np.ones(len(bins), np.complex64))

    @property
    def span_chips(self) -> tuple[int, int]:
        return math.floor(self.edges_chips[0]), math.ceil(self.edges_chips[-1])

    def sample(self, times_chips: Floats) -> Samples:
        """The burst at increasing times of the stream, and silence outside it."""
        firsts = np.searchsorted(times_chips, self.edges_chips)
        counts, inside = np.diff(firsts), times_chips[firsts[0] : firsts[-1]]
        cycles = (inside - np.repeat(self.edges_chips[:-1], counts)) * np.repeat(self.cycles_per_chip, counts)
        chirps = self.sent.sample(np.interp(inside, self.edges_chips, self.sent_edges_chips))
        samples = np.zeros(len(times_chips), np.complex64)
        samples[firsts[0] : firsts[-1]] = chirps * phasors(cycles) * np.repeat(self.gains, counts)
        return samples

    def fitted(self, excerpt: Excerpt, *, subtract: bool = False) -> "Replica":
        """With the gains that fit `excerpt` best. With `subtract`, that is also taken from the excerpt."""
        heard, gains = excerpt.samples(), np.zeros_like(self.gains)
        edges = np.ceil(2 * (self.edges_chips - excerpt.start_chips)).astype(np.int64).clip(0, len(heard))
        for pieces in _batches(edges):
            first, stop = edges[pieces[0]], edges[pieces[-1] + 1]
            sent = self.sample(excerpt.start_chips + np.arange(first, stop) / 2)
            gains[pieces] = _fit(sent, heard[first:stop], edges[pieces] - first, subtract=subtract)
        return replace(self, gains=gains * self.gains)


def _batches(edges: Ints) -> Iterator[Ints]:
    """The pieces that hold samples, a few at a time."""
    pieces = np.flatnonzero(np.diff(edges))
    if len(pieces):
        yield from np.split(pieces, np.flatnonzero(np.diff(edges[pieces] // (2 * _BATCH_CHIPS))) + 1)


def _fit(sent: Samples, heard: Samples, firsts: Ints, *, subtract: bool) -> Samples:
    """The gain of each piece that starts at one of `firsts`."""
    sent[heard == 0] = 0  # A blanked sample holds nothing of the burst either.
    energies = np.add.reduceat(np.abs(sent) ** 2, firsts)
    gains = np.asarray(
        np.add.reduceat(heard * sent.conj(), firsts) / np.maximum(energies, 1e-36), np.complex64
    )
    if subtract:
        heard -= sent * np.repeat(gains, np.diff(firsts, append=len(sent)))
    return gains


class _Translation(NamedTuple):
    """From one lane's stream to another's."""

    offset_hz: float  # of the first's centre, above the second's
    source: Placement
    target: Placement

    def hear(self, replica: Replica, start_chips: int, stop_chips: int) -> Samples:
        """The replica as the target's channel filter passes it, between two of the target's chips."""
        source, target = self.source, self.target
        target_hz, margin = target.channel.bandwidth_hz, 2 * _FILTER_MARGIN_CHIPS
        # It is rebuilt finely enough that none of it folds into the target's band.
        fineness = math.ceil(
            (abs(self.offset_hz) + source.channel.bandwidth_hz + target_hz) / (2 * target_hz)
        )
        count = scipy.fft.next_fast_len(2 * (stop_chips - start_chips) + 2 * margin)
        chips = (np.arange(fineness * count) / fineness - margin) / 2
        start = (target.sample_of(start_chips) - source.origin_sample) / source.samples_per_chip
        fine = replica.sample(start + chips * (target.samples_per_chip / source.samples_per_chip))
        fine = (fine.conj() if source.inverted else fine) * phasors(chips * (self.offset_hz / target_hz))
        bins = np.rint(np.fft.fftfreq(count, 1 / count)).astype(np.int64)
        gains = (response(bins / (count / 2), samples_per_chip=2) / fineness).astype(np.float32)
        heard: Samples = scipy.fft.ifft(scipy.fft.fft(fine)[bins] * gains)
        heard = heard[margin:][: 2 * (stop_chips - start_chips)]
        return heard.conj() if target.inverted else heard


def subtract_elsewhere(replica: Replica, source: Placement, target: Placement, excerpt: Excerpt) -> None:
    """Take a fitted replica from an excerpt of another lane, whose channel may have any bandwidth.

    Both lanes are linear views of the same samples, so the replica keeps its shape, and few gains mend the
    rest.
    """
    offset_hz = source.channel.frequency_hz + source.tuning_error_hz
    offset_hz -= target.channel.frequency_hz + target.tuning_error_hz
    translation, samples = _Translation(offset_hz, source, target), excerpt.samples()
    for first in range(0, len(samples), 2 * _BATCH_CHIPS):
        heard, start = samples[first : first + 2 * _BATCH_CHIPS], excerpt.start_chips + first // 2
        sent = translation.hear(replica, start, start + len(heard) // 2)
        _fit(sent, heard, np.arange(0, len(heard), 2 * _OTHER_PIECE_CHIPS), subtract=True)
