"""From a finished attempt to the record that users see."""

import math
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Ints
from rxd.channel import Channel
from rxd.receiver.attempt import LockedBurst
from rxd.receiver.contract import Reading
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.receiver.mode import Mode
from rxd.records import Burst, Detail, Tracks
from rxd.waveforms.symbols import split_values


@dataclass(frozen=True, slots=True)
class Placement:
    """Where a lane's stream lies in the source's."""

    channel_index: int
    channel: Channel
    inverted: bool
    tuning_error_hz: float  # the stream's centre less the channel's frequency
    samples_per_chip: float
    origin_sample: int = 0

    def sample_of(self, chips: float) -> float:
        return self.origin_sample + chips * self.samples_per_chip


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


_OWN_NOISE: dict[tuple[str, int], float] = {}


def _own_noise(mode: Mode) -> float:
    """The share of a clean chirp's peak that lands in each other bin, since the filter clips its skirts."""
    key, size = (mode.waveform.name, mode.waveform.sf), mode.size
    if key not in _OWN_NOISE:
        shifts = np.arange(1, 2 * size, size // 4 + 1) * 5 % size
        burst = mode.waveform.rebuild(shifts, np.ones_like(shifts), 0, None)
        samples = burst.sample(burst.data_start_chips + np.arange(2 * size * len(shifts)) / 2)
        spectra = mode.reader.read(samples, size * np.arange(1.0, len(shifts) - 1), 0.0, 0.0)
        _OWN_NOISE[key] = float(spectra.noise.mean()) / size
    return _OWN_NOISE[key]


def _detail(demodulator: Demodulator, values: Ints, power: float, noise: float) -> Detail:
    shifts, size = split_values(values, demodulator.orders)[0], demodulator.mode.size
    mean = np.zeros(size, np.float32)
    for (re, im), shift in zip(demodulator.spectra.bins, shifts, strict=True):
        mean += np.roll(re * re + im * im, size // 2 - shift)
    peaks = demodulator.spectra.at(shifts[:, None])[:, 0] * demodulator.law[shifts].conj()
    points = peaks * np.exp(-1j * demodulator.phase_rad) / math.sqrt(power)
    spectrum_db = 10 * np.log10(np.maximum(mean / (len(shifts) * noise), 1e-9))
    return Detail(spectrum_db.astype(np.float32), points.astype(np.complex64))


def report(
    burst: LockedBurst,
    reading: Reading,
    up_count: int,
    place: Placement,
    *,
    detail: bool,
    error: str | None = None,
) -> Burst:
    demodulator, channel = burst.demodulator, place.channel
    lock, path, mode = demodulator.lock, demodulator.path, demodulator.mode
    size, shape, times = mode.size, mode.waveform.preamble, np.arange(len(path.delay_chips)) + 0.5
    bin_hz = (-1 if place.inverted else 1) / mode.symbol_s

    noise, power = float(np.mean(demodulator.spectra.noise[: len(times)])), lock.energy * lock.noise
    if reading.values is not None:
        power = max(float(np.mean(np.abs(demodulator.peaks_of(reading.values[:, None])) ** 2)) - noise, noise)
    own = power * _own_noise(mode)
    noise = max(noise - own, own / 10)
    extras = None
    if detail and not error:
        values = demodulator.likeliest(0, len(times))[0][:, 0] if reading.values is None else reading.values
        extras = _detail(demodulator, values, power, noise)

    delay = float(path.delay_chips[0]) - path.slip_chips / 2
    frequency = float(path.frequency_bins[0]) - path.drift_bins / 2
    start = burst.excerpt.start_chips + lock.start_chips + delay
    lead = max(up_count - shape.up_stop, -shape.down_start)
    return Burst(
        burst_id=-1,
        channel_index=place.channel_index,
        waveform=mode.waveform.name,
        frequency_hz=channel.frequency_hz,
        bandwidth_hz=channel.bandwidth_hz,
        sf=mode.waveform.sf,
        receiver=channel.receiver,
        inverted=place.inverted,
        outcome=reading.outcome,
        packet=reading.packet,
        start_sample=math.floor(place.sample_of(start - lead * (size + path.slip_chips))),
        data_start_sample=place.sample_of(start),
        stop_sample=math.ceil(place.sample_of(start + burst.symbol_count * (size + path.slip_chips))),
        preamble_symbols=up_count if shape.sync_count else round(lead),
        sync_word=lock.sync.word if lock.sync else None,
        snr_db=_decibels(power / (size * noise)),
        rssi_dbfs=_decibels(power / size),
        cfo_hz=(lock.ramp_bins + frequency) * bin_hz + place.tuning_error_hz,
        drift_hz_per_s=float(path.drift_bins * bin_hz / mode.symbol_s),
        clock_offset_ppm=float(-1e6 * path.slip_chips / size),
        coarse_start_sample=place.sample_of(burst.start_chips),
        coarse_cfo_hz=float(lock.ramp_bins + lock.course.frequency_bins) * bin_hz + place.tuning_error_hz,
        tracks=Tracks(
            timing_chips=path.delay_chips - delay,
            frequency_hz=(lock.ramp_bins + path.frequency_bins) * bin_hz + place.tuning_error_hz,
            phase_rad=(demodulator.phase_rad - 2 * np.pi * frequency * times) * math.copysign(1, bin_hz),
        ),
        detail=extras,
        error=error,
    )
