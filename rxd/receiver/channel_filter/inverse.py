"""The channel filter's second half: from the shared spectra to one channel's samples, a block at a time.

A channel takes the bins within one bandwidth of its centre. It comes out at exactly one sample a chip for the
detector, or two for a burst, whatever the ratio of rates. Chip `n` lies at input sample `n *
samples_per_chip`.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Samples, Singles
from rxd.compiler.jit import inline, kernel
from rxd.dsp.fourier import Plan, can_transform, fft, fft_plan, fft_work, planar
from rxd.dsp.pulse import halfband_taps
from rxd.dsp.simd import HALF, LANES, aligned_zeros, splat_half, total
from rxd.dsp.simd_complex import (
    conjugate,
    load_complex,
    load_pairs,
    power,
    splat_complex,
    store_complex,
    store_samples,
)
from rxd.receiver.cancellation.screening import screen
from rxd.receiver.channel_filter.channelizer import Band, Channelizer, History
from rxd.receiver.channel_filter.grid import MARGIN_CHIPS, Grid, next_fft_size
from rxd.receiver.channel_filter.tones import cancel_tones

# The passband's edge, in bandwidths. Derived: a chirp whose carrier is 40 % off reaches 0.9, where the slope
# has taken 0.9 dB. A steeper slope would need longer margins.
_FLAT_TO = 0.875
_REBUILT_CHIPS = 1 << 13  # in one call. More would leave the second-level cache.

# Where a channel lies: its centre bin, the history's column of its lowest bin, and whether it is mirrored.
TUNING = np.dtype([("centre", "i8"), ("column", "i8"), ("inverted", "?")], align=True)
# What one block of one channel held: its mean power, and what `screen` found.
FINDING = np.dtype([("power", "f8"), ("blanked", "i8"), ("loud", "?")], align=True)
Records = NDArray[Any]


class _Tables(NamedTuple):
    """An inverse FFT, or Bluestein's chirp-z transform where a block is no whole number of chips."""

    samples_per_chip: int
    margin: int  # in samples
    response: Singles  # for each bin of the band, lowest first
    plan: Plan
    chirp_spectrum: Singles  # what Bluestein's convolves with; empty for an inverse FFT
    after: Singles  # the turn of each output sample


class _Work(NamedTuple):
    band: Singles
    bins: Singles
    samples: Singles
    fft: Singles


def response(frequencies: Floats, samples_per_chip: int) -> Floats:
    """The filter's gain at frequencies in bandwidths. For the detector it includes the half-band filter."""
    gains = np.cos(np.pi / 2 * np.clip((np.abs(frequencies) - _FLAT_TO) / (1 - _FLAT_TO), 0, 1)) ** 2
    if samples_per_chip == 1:
        times_chips = np.arange(LANES) - (LANES - 1) / 2
        gains *= 0.5 + np.cos(2 * np.pi * np.outer(frequencies, times_chips)) @ halfband_taps()
    return np.asarray(gains)


@lru_cache(maxsize=16)
def _tables(grid: Grid, multiple: int, samples_per_chip: int) -> _Tables:
    chips = multiple * grid.block_chips
    bins, times = np.arange(2 * chips), np.arange(samples_per_chip * chips)
    period = float(samples_per_chip * multiple * grid.period_chips)
    gains = response(bins / chips - 1, samples_per_chip) + 0j
    after = np.exp(-2j * np.pi * times * chips / period)  # This moves the middle of the band to zero.
    size, chirp_spectrum = len(times), np.zeros(0, np.complex128)
    if grid.period_chips != grid.block_chips or not can_transform(size):
        size = next_fft_size(len(bins) + len(times))
        chirp = np.exp(1j * np.pi * ((np.arange(size) + len(bins)) % size - len(bins)) ** 2 / period)
        gains *= np.exp(1j * np.pi * bins**2 / period)
        after *= chirp[times]
        chirp_spectrum = np.fft.fft(chirp) / size
    margin = samples_per_chip * multiple * MARGIN_CHIPS
    return _Tables(
        samples_per_chip, margin, planar(gains), fft_plan(size), planar(chirp_spectrum), planar(after)
    )


@inline
def _transform_band(tables: _Tables, work: _Work) -> None:
    """Filter `work.band`, and leave the conjugate of its inverse transform in `work.samples`."""
    size, width = tables.plan.size, tables.response.shape[1]
    for k in range(0, size, HALF):
        value = splat_complex(0.0, 0.0)
        for alias in range(k, width, size):  # At one sample a chip, two bins fall on each.
            value += load_complex(work.band, alias) * load_complex(tables.response, alias)
        store_complex(work.bins, k, conjugate(value))
    fft(work.bins, 0, tables.plan, work.fft, work.samples)
    if tables.chirp_spectrum.size:
        for k in range(0, size, HALF):
            product = load_complex(work.samples, k) * load_complex(tables.chirp_spectrum, k)
            store_complex(work.bins, k, conjugate(product))
        fft(work.bins, 0, tables.plan, work.fft, work.samples)
        for n in range(0, size, HALF):
            store_complex(work.samples, n, conjugate(load_complex(work.samples, n)))


@inline
def _keep_middle(
    samples: Singles, angle: float, inverted: bool, tables: _Tables, out: Singles, at: int
) -> float:
    """Turn the samples between the margins into `out[:, at:]`. Returns their energy."""
    turn, energy = splat_complex(math.cos(angle), math.sin(angle)), splat_half(0.0)
    for n in range(tables.margin, tables.after.shape[1] - tables.margin, HALF):
        value = conjugate(load_complex(samples, n)) * load_complex(tables.after, n) * turn
        store_complex(out, at + n - tables.margin, conjugate(value) if inverted else value)
        energy += power(value)
    return float(total(energy))


@kernel
def _filter_blocks(
    history: History,
    first_block: int,
    tunings: Records,
    tables: _Tables,
    work: _Work,
    out: Singles,
    at: int,
    findings: Records,
) -> int:
    width, length = tables.response.shape[1], tables.after.shape[1]
    hop, disturbed = length - 2 * tables.margin, 0
    for lane in range(len(tunings)):
        tuning = tunings[lane]
        for block in range(findings.shape[1]):
            row, finding = (first_block + block) % len(history.bins), findings[lane, block]
            first = row * history.bins.shape[1] + tuning["column"]
            for k in range(0, width, HALF):
                store_complex(work.band, k, load_pairs(history.bins, first + k))
            cancel_tones(work.band, width)
            _transform_band(tables, work)
            re, im = work.samples[0, :length], work.samples[1, :length]
            finding["blanked"], finding["loud"] = screen(re, im, tables.margin, tables.samples_per_chip)
            angle = -2 * math.pi * (tuning["centre"] * history.origins[row] % 1)
            energy = _keep_middle(
                work.samples, angle, tuning["inverted"], tables, out[lane], at + block * hop
            )
            finding["power"] = energy / hop
            disturbed += finding["blanked"] > 0 or finding["loud"]
    return disturbed


@kernel
def _interleave(planes: Singles, out: Samples) -> None:
    for n in range(0, len(out), HALF):
        store_samples(out, 2 * n, load_complex(planes, n))


class Inverse:
    """The filters of one bandwidth's channels. Its work space is for one thread at a time."""

    def __init__(self, channelizer: Channelizer, bandwidth_hz: float) -> None:
        self.channelizer, grid = channelizer, channelizer.grid
        multiple = round(bandwidth_hz / channelizer.bandwidth_hz)
        self.hop_chips, self._block_chips = multiple * grid.hop_chips, multiple * grid.block_chips
        self._for_detector, self._for_bursts = _tables(grid, multiple, 1), _tables(grid, multiple, 2)
        planes = (aligned_zeros(2, self._for_bursts.plan.size + LANES) for _ in range(3))
        self._work = _Work(next(planes), next(planes), next(planes), fft_work())
        blocks = max(1, _REBUILT_CHIPS // self.hop_chips)
        self._planes = aligned_zeros(1, 2, 2 * blocks * self.hop_chips)
        self._findings = np.zeros((1, blocks), FINDING)
        # The share of white noise in a bandwidth that the detector's filter passes.
        self.noise_gain = float(np.sum(self._for_detector.response**2)) / self._block_chips

    def tune(self, offset_hz: float) -> tuple[int, float]:
        """Have the channelizer keep a channel. Returns its centre bin, and that bin's error in hertz."""
        centre = round(offset_hz / self.channelizer.bin_hz)
        self.channelizer.need(Band(centre - self._block_chips, centre + self._block_chips))
        return centre, centre * self.channelizer.bin_hz - offset_hz

    def tuning(self, centre: int, *, inverted: bool) -> Records:
        """One `TUNING`, once the channelizer has reserved its history."""
        return np.array([(centre, self.channelizer.column_of(centre - self._block_chips), inverted)], TUNING)

    def fill_chips(self, tunings: Records, first_block: int, out: Singles, at: int, findings: Records) -> int:
        """Write blocks at one sample a chip to `out[channel, re/im, at:]`, one for each column of `findings`.

        Returns how many of the findings are of a disturbance.
        """
        history = self.channelizer.history
        return _filter_blocks(
            history, first_block, tunings, self._for_detector, self._work, out, at, findings
        )

    def rebuild(self, tuning: Records, first_block: int, out: Samples) -> None:
        """Write blocks of one channel at two samples a chip, one to each row of `out`."""
        history, tables = self.channelizer.history, self._for_bursts
        for done in range(0, len(out), self._findings.shape[1]):
            findings = self._findings[:, : len(out) - done]
            _filter_blocks(history, first_block + done, tuning, tables, self._work, self._planes, 0, findings)
            _interleave(self._planes, out[done : done + findings.shape[1]].ravel())
