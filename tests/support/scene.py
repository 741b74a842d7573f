"""A few seconds of known frames in noise, for a file or a stand-in radio to play."""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from rxd.recordings import RecordingWriter
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render

CENTER_HZ = 868e6
FREQUENCY_HZ = 868.05e6
BANDWIDTH_HZ = 125e3
CHANNEL = f'[[channel]]\nfrequency_hz = {FREQUENCY_HZ}\nwaveform = ["psk-css", "lora"]\nsf = [7, 8]\n'


def toml_table(name, values):
    return f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items())


def unix_time(message):
    return datetime.fromisoformat(message["time"]).timestamp()


@dataclass(frozen=True)
class Frame:
    payload: bytes
    start: int
    data_start: float
    stop: int


class Scene:
    """`count` frames on `CHANNEL`, one every `spacing_s`, through both waveforms at SF7 and SF8."""

    def __init__(self, count, rate_hz=300e3, spacing_s=0.15, snr_db=10, amplitude=0.1):
        self.rate_hz = rate_hz
        self.samples = np.zeros(round(count * spacing_s * rate_hz), np.complex64)
        self.frames = []
        for index in range(count):
            payload = f"no. {index}".encode()
            transmission = (psk_css_frame, lora_frame)[index % 2](payload, 7 + index // 2 % 2)
            impairments = Impairments(offset_hz=FREQUENCY_HZ - CENTER_HZ + 1000)
            burst = render(transmission, BANDWIDTH_HZ, rate_hz, impairments)
            start = round((index * spacing_s + 0.02) * rate_hz)
            stop = start + len(burst.samples)
            self.samples[start:stop] += amplitude * burst.samples
            self.frames.append(Frame(payload, start, start + burst.data_start_sample, stop))
        noise_power = amplitude**2 * rate_hz / BANDWIDTH_HZ / 10 ** (snr_db / 10)
        add_noise(self.samples, noise_power, np.random.default_rng(0))
        self.payloads = [frame.payload for frame in self.frames]

    def save(self, path, **options):
        with RecordingWriter(path, self.rate_hz, CENTER_HZ, **options) as writer:
            writer.write(self.samples)
            for frame in self.frames:
                writer.annotate(frame.start, frame.stop - frame.start, frame.payload.decode())
        return path

    def radio_config(self, radio):
        source = radio.source | {"sample_rate_hz": self.rate_hz, "center_hz": CENTER_HZ, "gain_db": 20}
        return toml_table("source", source) + CHANNEL

    def locate(self, packet, air):
        """For a packet heard on a looping `air`: the lap, the frame's index, and the error of its time."""
        index = self.payloads.index(bytes.fromhex(packet["payload"]))
        late_s = unix_time(packet) - air.time_of(self.frames[index].data_start)
        lap = round(late_s / air.period_s)
        return lap, index, late_s - lap * air.period_s
