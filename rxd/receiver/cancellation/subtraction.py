"""Subtracting a decoded burst, so that a weaker one under it can be heard."""

import math

import numpy as np

from rxd.arrays import Ints, Samples
from rxd.dsp.chirps import phasors
from rxd.receiver.fine_sync.demodulator import Demodulator

# An echo or an unsteady carrier puts peaks this close to the burst's own, so those are no sign of another.
_OWN_BINS = 6
# Derived: the largest of M noise bins passes log(M) + x times their mean with a chance of exp(-x).
_SECOND_PEAK_NATS = 7.0
# A second peak below this share of the first (-37 dB) may be the burst's own distortion. Chosen by hand.
_OWN_SPUR_SHARE = 2e-4
# Symbols that must show a second peak. Fewer would spend a subtraction on noise more often. Chosen by hand.
_TELLING_SYMBOLS = 4


def hides_another(demodulator: Demodulator, values: Ints) -> bool:
    """Whether several symbols have a second peak that noise does not explain."""
    spectra, size = demodulator.spectra, demodulator.mode.size
    apart = np.abs((spectra.peaks - (values // demodulator.orders)[:, None] + size // 2) % size - size // 2)
    powers = np.abs(spectra.at(spectra.peaks)) ** 2
    floor = np.maximum(spectra.noise * (math.log(size) + _SECOND_PEAK_NATS), powers[:, 0] * _OWN_SPUR_SHARE)
    foreign = (powers > floor[:, None]) & (apart > _OWN_BINS)
    return int(np.count_nonzero(foreign.any(axis=1))) >= _TELLING_SYMBOLS


def subtract(demodulator: Demodulator, values: Ints, up_count: int, samples: Samples) -> None:
    """Rebuild the burst along its path and take it from `samples`, fitting each chirp's gain and phase.

    The model of chirp k is `heard = g[k] * sent + rest`, where `sent` follows the demodulator's delay and
    frequency. The least-squares gain is `g[k] = <sent, heard> / <sent, sent>`. The path covers the data
    symbols only, so it is carried back over the preamble by its slip and drift.
    """
    lock, path, size = demodulator.lock, demodulator.path, demodulator.mode.size
    burst = demodulator.mode.waveform.rebuild(values, demodulator.orders, up_count, lock.sync)
    stops = np.append(burst.origins[1:], burst.chips)
    middles = ((burst.origins + stops) / 2 - burst.data_start_chips) / size
    before = np.minimum(middles - 0.5, 0)  # symbols before the path begins, as a negative number
    delays = np.interp(middles, demodulator.times, path.delay_chips) + before * path.slip_chips
    frequencies = np.interp(middles, demodulator.times, path.frequency_bins) + before * path.drift_bins
    cfos = lock.ramp_bins + frequencies
    offsets = lock.start_chips - burst.data_start_chips + delays
    edges = np.ceil(2 * np.append(burst.origins + offsets, stops[-1] + offsets[-1])).astype(np.int64)
    edges = np.clip(edges, 0, len(samples))
    for i in np.flatnonzero(np.diff(edges) > 0):
        times = np.arange(edges[i], edges[i + 1]) / 2
        middle = (burst.origins[i] + stops[i]) / 2
        sent = burst.sample(middle + (times - offsets[i] - middle) / (1 + path.slip_chips / size))
        sent *= phasors(cfos[i] / size * times)
        heard = samples[edges[i] : edges[i + 1]]
        heard -= sent * (np.vdot(sent, heard) / (np.vdot(sent, sent).real + 1e-9))
