"""Simulated transmitters in noise, in real time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Samples
from rxd.channel import SPREADING_FACTORS, Channel, WaveformName
from rxd.sources.base import Block, StreamInfo
from rxd.sources.pacing import Pacer
from rxd.transmit import Impairments, Transmission, add_noise, lora_frame, psk_css_frame, raw_burst, render
from rxd.waveforms.lora import default_ldro
from rxd.waveforms.psk_css.coding import raw_length

_LEVEL = 0.1  # the rms of the noise or of a signal, whichever is stronger
_CRYSTAL_PPM = 10.0  # the largest error of a transmitter's crystal, as in cheap nodes
_FIRST_FRAME_S = 0.2  # lets the receiver measure the noise first
_LEAST_SILENCE_S = 0.02  # between frames that are longer than their interval
_MOST_CARRIER_ERROR = (
    1 / 8
)  # of the bandwidth, so that narrow channels stay well within the receiver's search


@dataclass(frozen=True, slots=True)
class Emission:
    """One frame on the simulated air."""

    start_s: float
    channel: Channel
    transmission: Transmission
    snr_db: float
    crystal_ppm: float = 0.0  # moves the carrier and the chip clock alike

    @property
    def stop_s(self) -> float:
        return self.start_s + self.transmission.chips / self.channel.bandwidth_hz


def frame_for(channel: Channel, waveform: WaveformName, sf: int, payload: bytes) -> Transmission:
    """A frame that `channel` is set to receive. The payload is cut or padded where its length is agreed."""
    if waveform == "psk-css":
        if channel.raw is None:
            return psk_css_frame(payload, sf)
        return raw_burst(payload[: raw_length(sf, channel.raw)], sf, channel.raw)
    options, header = channel.lora, channel.lora.implicit
    return lora_frame(
        payload.ljust(header.length, b"\0")[: header.length] if header else payload,
        sf,
        coding_rate=header.coding_rate if header else 1,
        crc=header.crc if header else True,
        implicit=header is not None,
        ldro=default_ldro(sf, channel.bandwidth_hz) if options.ldro is None else options.ldro,
        sync_word=options.sync_words[0] if options.sync_words else 0x12,
        invert_iq=options.invert_iq,
    )


def endless_traffic(
    channels: Sequence[Channel], snr_db: float, interval_s: float, rng: np.random.Generator
) -> Iterator[Emission]:
    """Numbered frames, one at a time, through every spreading factor, channel and waveform in turn."""
    kinds = [
        (sf, channel, waveform)
        for sf in sorted({sf for channel in channels for sf in channel.sfs})
        for channel in channels
        for waveform in channel.waveforms
        if sf in channel.sfs and (waveform == "lora" or sf in SPREADING_FACTORS)
    ]
    start_s = _FIRST_FRAME_S
    for number, (sf, channel, waveform) in enumerate(itertools.cycle(kinds)):
        frame = frame_for(channel, waveform, sf, f"frame {number}".encode())
        emission = Emission(start_s, channel, frame, snr_db, rng.uniform(-_CRYSTAL_PPM, _CRYSTAL_PPM))
        yield emission
        start_s = max(start_s + interval_s, emission.stop_s + _LEAST_SILENCE_S)


class SimulatedSource:
    """Plays `emissions`, which come in order of their start, and ends after `duration_s`."""

    def __init__(
        self,
        emissions: Iterable[Emission],
        sample_rate_hz: float,
        center_hz: float,
        rng: np.random.Generator,
        *,
        noise_power: float,
        duration_s: float = math.inf,
    ) -> None:
        self._info = StreamInfo(sample_rate_hz, center_hz, "simulated transmitters")
        self._emissions = iter(emissions)
        self._upcoming = next(self._emissions, None)
        self._on_air: list[tuple[int, Samples]] = []
        self._rng = rng
        self._noise_power = noise_power
        self._length = duration_s * sample_rate_hz
        self._position = 0
        self._pacer = Pacer(sample_rate_hz)

    @staticmethod
    def noise_power_for(strongest_snr_db: float, bandwidth_hz: float, sample_rate_hz: float) -> float:
        """The noise power at which neither the noise nor the strongest signal clips."""
        return _LEVEL**2 / max(1.0, math.pow(10, strongest_snr_db / 10) * bandwidth_hz / sample_rate_hz)

    def open(self) -> StreamInfo:
        if self._upcoming:  # the first may have to wait for the compiler, so not once time is running
            self._admit(self._upcoming)
        self._pacer = Pacer(self._info.sample_rate_hz)
        return self._info

    def read(self) -> Block | None:
        if self._position >= self._length:
            return None
        start, stop = self._position, self._position + self._pacer.block_samples
        while self._upcoming and self._upcoming.start_s * self._info.sample_rate_hz < stop:
            self._admit(self._upcoming)
        samples = np.zeros(stop - start, np.complex64)
        for first, burst in self._on_air:
            piece = burst[max(start - first, 0) : max(stop - first, 0)]
            offset = max(first - start, 0)
            samples[offset : offset + len(piece)] += piece
        self._on_air = [(first, burst) for first, burst in self._on_air if first + len(burst) > stop]
        add_noise(samples, self._noise_power, self._rng)
        self._position = stop
        self._pacer.wait(len(samples))
        return Block(samples)

    def close(self) -> None:
        """There is nothing to release."""

    def _admit(self, emission: Emission) -> None:
        self._on_air.append((round(emission.start_s * self._info.sample_rate_hz), self._render(emission)))
        self._upcoming = next(self._emissions, None)

    def _render(self, emission: Emission) -> Samples:
        rate_hz, channel = self._info.sample_rate_hz, emission.channel
        reach_hz = channel.bandwidth_hz * _MOST_CARRIER_ERROR
        error_hz = min(max(channel.frequency_hz * emission.crystal_ppm * 1e-6, -reach_hz), reach_hz)
        impairments = Impairments(
            offset_hz=channel.frequency_hz - self._info.center_hz + error_hz,
            clock_offset_ppm=emission.crystal_ppm,
            delay_samples=self._rng.uniform(),
            phase_rad=self._rng.uniform(0, math.tau),
        )
        samples = render(emission.transmission, channel.bandwidth_hz, rate_hz, impairments).samples
        samples *= math.sqrt(
            10 ** (emission.snr_db / 10) * self._noise_power * channel.bandwidth_hz / rate_hz
        )
        return samples
