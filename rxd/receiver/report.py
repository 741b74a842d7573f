"""From a finished attempt to the record that users see."""

import math
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Ints, Samples
from rxd.channel import Channel
from rxd.receiver.attempt import LockedBurst
from rxd.receiver.contract import Reading
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.receiver.levels import measure_levels
from rxd.records import Burst, Conditions, Detail, Tracks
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


def _detail(demodulator: Demodulator, values: Ints, noise: float, constellation: Samples) -> Detail:
    shifts, size = split_values(values, demodulator.orders)[0], demodulator.mode.size
    mean = np.zeros(size, np.float32)
    for (re, im), shift in zip(demodulator.spectra.bins, shifts, strict=True):
        mean += np.roll(re * re + im * im, size // 2 - shift)
    spectrum_db = 10 * np.log10(np.maximum(mean / (len(shifts) * noise), 1e-9))
    return Detail(spectrum_db.astype(np.float32), constellation)


def _constellation(demodulator: Demodulator, values: Ints, power: float) -> Samples:
    shifts = values // demodulator.orders
    peaks = demodulator.spectra.at(shifts[:, None])[:, 0] * demodulator.law[shifts].conj()
    return np.asarray(peaks * np.exp(-1j * demodulator.phase_rad) / math.sqrt(power), np.complex64)


def report(
    burst: LockedBurst,
    reading: Reading,
    up_count: int,
    place: Placement,
    *,
    detail: bool,
    error: str | None = None,
) -> Burst:
    """`error` is the traceback of a fault, after which the demodulator may be half way through a step."""
    demodulator, channel = burst.demodulator, place.channel
    lock, path, mode = demodulator.lock, demodulator.path, demodulator.mode
    size, shape, times = mode.size, mode.waveform.preamble, np.arange(len(path.delay_chips)) + 0.5
    bin_hz = (-1 if place.inverted else 1) / mode.symbol_s

    spectra = demodulator.spectra.rows(slice(len(times)))
    shifts = None if reading.values is None else reading.values // demodulator.orders
    levels = measure_levels(lock, spectra, shifts, burst.excerpt.samples())
    power, noise = levels.power, levels.noise
    extras = constellation = None
    if (detail or mode.waveform.name == "psk-css") and not error:
        values = demodulator.likeliest(0, len(times))[0][:, 0] if reading.values is None else reading.values
        constellation = _constellation(demodulator, values, power)
        extras = _detail(demodulator, values, noise, constellation) if detail else None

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
            gain_db=levels.gain_db,
        ),
        detail=extras,
        error=error,
        conditions=Conditions(levels.fade_depth_db, demodulator.jump_bins / mode.symbol_s),
        damaged=reading.damaged,
        constellation=constellation if mode.waveform.name == "psk-css" else None,
    )
