"""A simulated link through the whole pipeline, for the error-rate benchmarks and their quick tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.fft

from rxd.api import ArrayRecording
from rxd.channel import Channel, RawFormat
from rxd.recordings import Hints, open_recording
from rxd.service.pipeline import decode_recording
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, raw_burst, render
from rxd.waveforms.lora import default_ldro
from rxd.waveforms.psk_css.coding import raw_length

CARRIER_HZ = 915e6
BANDWIDTH_HZ = 125e3
RATE_HZ = 2 * BANDWIDTH_HZ


@dataclass(frozen=True)
class Sent:
    """A burst of unit power at two samples a chip."""

    payload: bytes
    samples: np.ndarray
    data_start_sample: float
    impairments: Impairments | None = None


@dataclass(frozen=True)
class Link:
    channel: Channel
    send: Callable  # a random generator -> Sent
    disturb: Callable | None = None  # (samples, rng) -> samples, before the noise
    distort: Callable | None = None  # the same, after it


@dataclass
class Tally:
    pairs: list = field(default_factory=list)  # (Sent without samples, Burst or None)
    extra: int = 0  # packets where none was sent

    @property
    def frames(self):
        return len(self.pairs)

    @property
    def lost(self):
        return sum(not (b and b.packet and b.packet.payload == sent.payload) for sent, b in self.pairs)

    @property
    def wrong(self):
        return self.extra + sum(bool(b and b.packet and b.packet.payload != s.payload) for s, b in self.pairs)

    def bit_errors(self, skip_bytes=0):
        """Each burst's wrong bits, and the bits in a burst. All the bits of a missed burst are wrong."""
        bits = 8 * (len(self.pairs[0][0].payload) - skip_bytes)
        errors = [
            (
                int.from_bytes(sent.payload[skip_bytes:]) ^ int.from_bytes(b.packet.payload[skip_bytes:])
            ).bit_count()
            if b and b.packet
            else bits
            for sent, b in self.pairs
        ]
        return np.array(errors), bits


def crystals(rng, ppm=20.0, drift_hz_per_s=0.0):
    """Carrier and clock errors, independent and uniform, with any arrival time and phase."""
    return Impairments(
        offset_hz=rng.uniform(-ppm, ppm) * 1e-6 * CARRIER_HZ,
        clock_offset_ppm=rng.uniform(-ppm, ppm),
        drift_hz_per_s=drift_hz_per_s * rng.choice([-1, 1]),
        delay_samples=rng.uniform(0, 2),
        phase_rad=rng.uniform(0, 2 * math.pi),
    )


def _sender(modulate, length, impair):
    def send(rng):
        payload, impairments = rng.bytes(length), impair(rng)
        rendered = render(modulate(payload), BANDWIDTH_HZ, RATE_HZ, impairments)
        return Sent(payload, rendered.samples, rendered.data_start_sample, impairments)

    return send


def lora_link(sf, length=16, impair=crystals, chip_phase=True, **options):
    modulate = partial(
        lora_frame, sf=sf, ldro=default_ldro(sf, BANDWIDTH_HZ), chip_phase=chip_phase, **options
    )
    return Link(Channel(sfs=(sf,)), _sender(modulate, length, impair))


def psk_link(sf, length=16, coding="none", impair=crystals, psk_order=4):
    modulate = partial(psk_css_frame, sf=sf, psk_order=psk_order, coding=coding)
    return Link(Channel(sfs=(sf,)), _sender(modulate, length, impair))


def raw_link(sf, psk_order, receiver="refined", impair=crystals, symbols=256):
    raw = RawFormat(symbols, min(symbols, 16), psk_order)
    channel = Channel(waveforms=("psk-css",), sfs=(sf,), receiver=receiver, raw=raw)
    return Link(channel, _sender(partial(raw_burst, sf=sf, raw=raw), raw_length(sf, raw), impair))


def recorded_link(path, sample_rate_hz, bandwidth_hz, sf):
    """A real frame at unit power. Its own noise, 14 dB down or more, counts as signal: 0.2 dB against rxd."""
    with open_recording(str(path), flags=Hints(sample_rate_hz=sample_rate_hz)) as recording:
        samples = np.concatenate([block.samples.copy() for block in recording.blocks(1 << 20)])
    channel = Channel(bandwidth_hz=bandwidth_hz, sfs=(sf,))
    (burst,) = decode_recording(ArrayRecording([samples], sample_rate_hz), [channel])
    ratio = sample_rate_hz / (2 * bandwidth_hz)
    spectrum = scipy.fft.fft(samples, -(-len(samples) // 480) * 480)
    half = round(len(spectrum) / ratio) // 2
    narrow = scipy.fft.ifft(np.concatenate([spectrum[:half], spectrum[-half:]]))
    narrow /= np.sqrt(
        np.mean(
            np.abs(narrow[max(0, round(burst.start_sample / ratio)) : round(burst.stop_sample / ratio)]) ** 2
        )
    )
    return Link(channel, lambda _: Sent(burst.packet.payload, narrow, burst.data_start_sample / ratio))


def run(link, snr_db, frames, seed, fresh=None):
    """Send frames with random gaps. With `fresh`, only that many differ, which saves time on long ones."""
    rng, channel, sent = np.random.default_rng(seed), link.channel, []
    symbol = 2 << channel.sfs[0]

    def arrays():
        position, pool = 0, []
        for index in range(frames):
            burst = pool[index % fresh] if fresh and index >= fresh else link.send(rng)
            if fresh and index < fresh:
                pool.append(burst)
            gap = int(rng.integers(2 * symbol, 5 * symbol))
            samples = np.concatenate(
                [np.zeros(gap, np.complex64), burst.samples, np.zeros(symbol, np.complex64)]
            )
            samples = link.disturb(samples, rng) if link.disturb else samples
            add_noise(samples, 2 * 10 ** (-snr_db / 10), rng)
            sent.append(
                Sent(burst.payload, None, position + gap + burst.data_start_sample, burst.impairments)
            )
            position += len(samples)
            yield link.distort(samples, rng) if link.distort else samples

    bursts = list(decode_recording(ArrayRecording(arrays(), 2 * channel.bandwidth_hz), [channel]))
    starts, heard, tally = np.array([each.data_start_sample for each in sent]), {}, Tally()
    for burst in sorted(bursts, key=lambda burst: burst.packet is None):
        index = int(np.abs(starts - burst.data_start_sample).argmin())
        if index in heard or abs(starts[index] - burst.data_start_sample) > 2 * symbol:
            tally.extra += burst.packet is not None
        else:
            heard[index] = burst
    tally.pairs = [(each, heard.get(index)) for index, each in enumerate(sent)]
    return tally
