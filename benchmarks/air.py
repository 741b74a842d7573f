"""Scenes of real air, and the yardstick that rxd is held to in them.

A scene sends single frames, each with its own payload, crystals, fading and noise. rxd and the yardstick
get the same samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from benchmarks.link import CARRIER_HZ
from rxd import Channel, decode
from rxd.dsp.chirps import Transmission, phasors
from rxd.dsp.fourier import up_chirp
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render
from rxd.waveforms.lora import default_ldro
from rxd.waveforms.symbols import HEADER_SYMBOLS

_PATHS = 32  # Scattered paths, enough for a gain that is Gaussian to the eye.
_KNOTS_A_CYCLE = 200  # The gain is interpolated between this many points in each cycle of the Doppler.
_YARDSTICK_SAMPLES_PER_CHIP = 8


@dataclass(frozen=True)
class Scene:
    name: str
    sf: int
    snr_db: float  # the mean, where the signal fades
    bandwidth_hz: float = 125e3
    samples_per_chip: float = 2.0
    psk_order: int | None = None  # None is LoRa
    coding: str = "none"  # of PSK-CSS
    lengths: tuple[int, int] = (20, 40)
    ldro: bool | None = None  # None follows the convention
    crc: bool = True
    offset_share: float | None = None  # the carrier's offset over the bandwidth, either way, or else ±20 ppm
    drift_hz_per_s: float = 0.0
    retune_s: float | None = None  # the radio is put back on the carrier this often
    doppler_hz: float = 0.0  # of Rayleigh fading
    interfere: Callable | None = None  # (trial, rng) adds to `trial.samples`, after the noise
    channels: tuple[Channel, ...] | None = None  # by default, this SF alone


@dataclass(frozen=True)
class Trial:
    """One frame of unit mean power in noise, and the truth about it."""

    scene: Scene
    payload: bytes
    frame: Transmission
    ldro: bool
    samples: np.ndarray
    rate_hz: float
    data_start_sample: float
    clock_offset_ppm: float
    carrier_cycles: np.ndarray  # at each sample

    def decode(self):
        scene = self.scene
        channels = scene.channels or Channel(bandwidth_hz=scene.bandwidth_hz, sfs=(scene.sf,))
        return decode(self.samples, self.rate_hz, channels)


def rayleigh_gains(count, rate_hz, doppler_hz, rng):
    """A gain of unit mean power with the classical Doppler spectrum: paths from all directions alike."""
    knots_s = np.arange(0, count / rate_hz + 1 / doppler_hz, 1 / (_KNOTS_A_CYCLE * doppler_hz))
    shifts_hz = doppler_hz * np.cos(rng.uniform(0, 2 * math.pi, _PATHS))
    gains = np.exp(2j * math.pi * (np.outer(knots_s, shifts_hz) + rng.random(_PATHS))).sum(axis=1)
    return np.interp(np.arange(count) / rate_hz, knots_s, gains / math.sqrt(_PATHS)).astype(np.complex64)


def _carrier_hz(scene, times_s, rng):
    if scene.offset_share is None:
        offset_hz = rng.uniform(-20, 20) * 1e-6 * CARRIER_HZ * min(1, scene.bandwidth_hz / 125e3)
    else:
        offset_hz = rng.choice([-1, 1]) * scene.offset_share * scene.bandwidth_hz
    if scene.retune_s:
        times_s = (times_s + rng.uniform(0, scene.retune_s)) % scene.retune_s
    return offset_hz + scene.drift_hz_per_s * times_s


def make_trial(scene, rng):
    payload = rng.bytes(rng.integers(scene.lengths[0], scene.lengths[1] + 1))
    ldro = default_ldro(scene.sf, scene.bandwidth_hz) if scene.ldro is None else scene.ldro
    if scene.psk_order:
        frame = psk_css_frame(payload, scene.sf, scene.psk_order, scene.coding)
    else:
        frame = lora_frame(payload, scene.sf, ldro=ldro, crc=scene.crc, chip_phase=bool(rng.integers(2)))
    rate_hz, symbol = scene.samples_per_chip * scene.bandwidth_hz, scene.samples_per_chip * 2**scene.sf
    lead = rng.uniform(3, 5) * symbol
    impairments = Impairments(clock_offset_ppm=rng.uniform(-20, 20), delay_samples=lead)
    rendered = render(frame, scene.bandwidth_hz, rate_hz, impairments)
    samples = np.pad(rendered.samples, (0, round(2 * symbol)))
    cycles = np.cumsum(_carrier_hz(scene, np.arange(len(samples)) / rate_hz, rng)) / rate_hz + rng.random()
    samples *= phasors(cycles)
    if scene.doppler_hz:
        samples *= rayleigh_gains(len(samples), rate_hz, scene.doppler_hz, rng)
    add_noise(samples, scene.samples_per_chip * 10 ** (-scene.snr_db / 10), rng)
    start, ppm = rendered.data_start_sample, impairments.clock_offset_ppm
    trial = Trial(scene, payload, frame, ldro, samples, rate_hz, start, ppm, cycles)
    if scene.interfere:
        scene.interfere(trial, rng)
    return trial


def yardstick_decodes(trial):
    """A textbook LoRa receiver that is told the timing and the carrier at every instant.

    It filters, de-chirps, takes the largest bin, and rounds that to a shift that the frame can use. It has
    no error correction, so every symbol but those of the parity must be right.
    """
    scene, size = trial.scene, 1 << trial.scene.sf
    chip_count = 60 * scipy.fft.next_fast_len(math.ceil(len(trial.samples) / scene.samples_per_chip / 60))
    spectrum = scipy.fft.fft(
        trial.samples * phasors(-trial.carrier_cycles), round(chip_count * scene.samples_per_chip)
    )
    band = np.zeros(chip_count * _YARDSTICK_SAMPLES_PER_CHIP, np.complex64)
    band[: chip_count // 2], band[-chip_count // 2 :] = (
        spectrum[: chip_count // 2],
        spectrum[-chip_count // 2 :],
    )
    sent = trial.frame.shifts[trial.frame.origins >= trial.frame.data_start_chips]
    first_chips = trial.data_start_sample / len(spectrum) * chip_count
    times_chips = first_chips + np.arange(len(sent) * size) / (1 + trial.clock_offset_ppm * 1e-6)
    chips = scipy.fft.ifft(band)[np.rint(times_chips * _YARDSTICK_SAMPLES_PER_CHIP).astype(int)]
    heard = np.abs(scipy.fft.fft(chips.reshape(-1, size) * up_chirp(size).conj())).argmax(axis=1)
    index = np.arange(len(sent))
    step = np.where((index < HEADER_SYMBOLS) | trial.ldro, 4, 1)
    is_data = np.where(index < HEADER_SYMBOLS, index, (index - HEADER_SYMBOLS) % 5) < 4
    return not ((heard - sent + (step - 1) // 2) % size // step)[is_data].any()


@dataclass
class Result:
    frames: int = 0
    lost: int = 0
    wrong: int = 0  # payloads published on the frame's channel and SF that were not sent
    yardstick_lost: int | None = None  # None for PSK-CSS
    snrs_db: list = field(default_factory=list)  # as rxd reported them for the frames that it decoded


def trials(scene, frames, seed):
    """Each has a generator of its own, so that one frame can be made again by itself."""
    return (make_trial(scene, np.random.default_rng([seed, index])) for index in range(frames))


def run(scene, frames, seed, *, yardstick=True):
    result = Result(frames, yardstick_lost=0 if yardstick and not scene.psk_order else None)
    for trial in trials(scene, frames, seed):
        heard = [
            b for b in trial.decode() if b.packet and (b.sf, b.bandwidth_hz) == (scene.sf, scene.bandwidth_hz)
        ]
        right = [burst for burst in heard if burst.packet.payload == trial.payload]
        result.lost += not right
        result.wrong += len(heard) - len(right)
        result.snrs_db += [burst.snr_db for burst in right]
        if result.yardstick_lost is not None:
            result.yardstick_lost += not yardstick_decodes(trial)
    return result


MOVING = (
    Scene("SF12, fading at 4 Hz", 12, 5, doppler_hz=4),
    Scene("SF12, fading at 20 Hz", 12, 5, doppler_hz=20),
    Scene("SF11 at 250 kHz, fading at 40 Hz", 11, 5, 250e3, doppler_hz=40),
    Scene("SF9, fading at 40 Hz", 9, 5, doppler_hz=40),
    Scene("SF7, fading at 20 Hz", 7, 5, doppler_hz=20),
    Scene("SF12, fading at 4 Hz, weak", 12, -10, doppler_hz=4),
    Scene("Uncoded QPSK SF7, fading at 40 Hz", 7, 25, psk_order=4, doppler_hz=40),
    Scene("Uncoded QPSK SF10, fading at 4 Hz", 10, 10, psk_order=4, doppler_hz=4),
    Scene("Coded QPSK SF9, fading at 10 Hz", 9, 0, psk_order=4, coding="fec", doppler_hz=10),
    Scene("PSK-CSS SF12 without phase bits, fading at 4 Hz", 12, 5, psk_order=1, doppler_hz=4),
    Scene(
        "SF10, LDRO, 100 bytes, −150 Hz/s, retuned every 1 s",
        10,
        -10,
        lengths=(100, 100),
        ldro=True,
        drift_hz_per_s=-150,
        retune_s=1,
    ),
    Scene(
        "SF10, 100 bytes, −150 Hz/s, retuned every 1 s",
        10,
        -10,
        lengths=(100, 100),
        drift_hz_per_s=-150,
        retune_s=1,
    ),
    Scene("SF12, −150 Hz/s, retuned every 0.25 s", 12, -15, drift_hz_per_s=-150, retune_s=0.25),
    Scene("SF12 at 62.5 kHz, drifting 157 Hz/s", 12, -17, 62.5e3, drift_hz_per_s=-157),
    Scene("SF12, drifting 700 Hz/s", 12, -17, drift_hz_per_s=700),
)
MISTUNED = (
    Scene("SF9, carrier off by 37 %", 9, 0, samples_per_chip=4, offset_share=0.37),
    Scene("SF7, carrier off by 40 %", 7, -6, samples_per_chip=4, offset_share=0.4),
    Scene("QPSK SF9, carrier off by 40 %", 9, -5, psk_order=4, samples_per_chip=4, offset_share=0.4),
    Scene("SF9 at 250 kHz, recorded at 250 kS/s", 9, 5, 250e3, samples_per_chip=1),
    Scene("SF9 at 250 kHz, recorded at 300 kS/s", 9, 5, 250e3, samples_per_chip=1.2),
)
