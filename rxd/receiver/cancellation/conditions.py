"""What a burst met on the air, and its own level once that is set aside."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rxd.arrays import Samples, Singles
from rxd.receiver.cancellation.excision import TILE_CHIPS, find_background, powers, spectrogram, weights
from rxd.receiver.cancellation.screening import RUN_CHIPS
from rxd.receiver.cancellation.subtraction import Replica
from rxd.receiver.channel_filter.stream import Excerpt
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.records import Burst

_MOST_PROBES = 12  # stretches of a burst that are measured. More would cost time for a steadier figure.
# A run with this many times the power that the burst and the noise explain holds another signal. Derived:
# noise alone stays below it by more than five standard deviations.
_EXCESS_RATIO = 2.0
# A burst can hold this many times the power of its strongest peak: when it fades within a symbol, or when a
# recording at one sample a chip shows its band twice. Chosen by hand.
_OWN_HEADROOM = 2.0


class Levels(NamedTuple):
    signal: float  # the burst's power
    noise: float  # in the channel's bandwidth


def _probes(excerpt: Excerpt) -> Iterator[tuple[int, Samples]]:
    """Stretches spread evenly over an excerpt, each with its first chip."""
    samples = excerpt.samples()
    chips = len(samples) // 2
    length = min(chips, TILE_CHIPS)
    for first in np.linspace(0, chips - length, min(_MOST_PROBES, math.ceil(chips / length))).astype(int):
        yield excerpt.start_chips + int(first), samples[2 * first : 2 * (first + length)]


def measure_levels(replica: Replica, excerpt: Excerpt) -> Levels:
    """A decoded burst's power and the noise, from the cells of the spectrogram that nothing else fills.

    The amplitude is the weighted least-squares fit `sum(w * conj(sent) * heard) / sum(w * |sent|^2)`. Only
    the phases of the replica's gains are used, since excision has changed their size. The weights come first
    from what was heard, and then from what the first fit leaves, so that a strong burst does not weigh itself
    down.
    """
    unit = replace(replica, gains=np.exp(1j * np.angle(replica.gains)).astype(np.complex64))
    amplitudes, noises = [], []
    for start, heard in _probes(excerpt):
        sent = unit.sample(start + np.arange(len(heard)) / 2) * (heard != 0)
        amplitude = 0.0
        for _ in range(2):
            rest = heard - np.float32(amplitude) * sent
            size, noise = find_background(rest)
            sent_cells, rest_cells = spectrogram(sent, size, 2), spectrogram(rest, size, 2)
            weighted = sent_cells * weights(rest_cells, noise) ** 2
            energy = float(np.vdot(weighted, sent_cells).real)
            amplitude += float(np.vdot(weighted, rest_cells).real) / max(energy, 1e-30)
        amplitudes.append(amplitude)
        noises.append(noise / 2)
    return Levels(float(np.mean(amplitudes)) ** 2, float(np.median(noises)))


def with_levels(record: Burst, replica: Replica, excerpt: Excerpt) -> Burst:
    signal, noise = measure_levels(replica, excerpt)
    if not (signal and noise):
        return record
    return replace(record, snr_db=10 * math.log10(signal / noise), rssi_dbfs=10 * math.log10(signal))


def _run_powers(samples: Samples) -> Singles:
    run = 2 * RUN_CHIPS
    return np.asarray(powers(samples[: len(samples) // run * run]).reshape(-1, run).mean(axis=1))


def holds_more_than(own_power: float, excerpt: Excerpt) -> bool:
    """Whether an excerpt anywhere holds more than a burst of this power explains."""
    return bool((_run_powers(excerpt.samples()) > _EXCESS_RATIO * own_power).any())


def with_conditions(
    record: Burst, demodulator: Demodulator, excerpt: Excerpt, others: Sequence[tuple[float, float]]
) -> Burst:
    """Add the shares of the burst's `excerpt` that were blanked, and that lay under another signal.

    Another signal shows as power that neither the noise nor the burst's strongest symbol explains. `others`
    are the spans, in chips, of those that are known anyway, some of which have been subtracted.
    """
    samples, spectra = excerpt.samples(), demodulator.spectra
    runs = _run_powers(samples)
    if not len(runs):
        return record
    strongest = float(np.abs(spectra.at(spectra.peaks[:, :1])).max()) ** 2 / demodulator.mode.size
    own_power = _OWN_HEADROOM * max(strongest, 10 ** (record.rssi_dbfs / 10))
    covered = runs > _EXCESS_RATIO * own_power
    if covered.any():
        noise = float(np.median([find_background(heard).noise for _, heard in _probes(excerpt)]))
        covered = runs > _EXCESS_RATIO * (own_power + noise)
    middles = excerpt.start_chips + (np.arange(len(runs)) + 0.5) * RUN_CHIPS
    for start, stop in others:
        covered |= (start < middles) & (middles < stop)
    blanked, interfered = float(np.mean(samples == 0)), float(covered.mean())
    return replace(
        record, conditions=replace(record.conditions, blanked_share=blanked, interfered_share=interfered)
    )
