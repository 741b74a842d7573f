"""The gateway scene: 125 kHz channels 200 kHz apart, each about half filled with 16-byte frames at 0 dB."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from rxd.channel import SPREADING_FACTORS
from rxd.dsp.chirps import Transmission
from rxd.recordings import RecordingWriter
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render
from rxd.waveforms.lora import default_ldro

SPACING_HZ = 200e3
LEVEL = 0.02
KINDS = {
    "quiet": None,
    "lora": lambda payload, sf: lora_frame(payload, sf, ldro=default_ldro(sf, BANDWIDTH_HZ)),
    "psk-css": psk_css_frame,
    "fec": lambda payload, sf: psk_css_frame(payload, sf, coding="fec"),
}


@dataclass(frozen=True)
class Scene:
    path: Path
    config: Path
    seconds: float
    offsets_hz: list
    payloads: list  # in hex


@dataclass(frozen=True)
class Sent:
    start_s: float
    offset_hz: float
    bandwidth_hz: float
    power: float
    payload: bytes
    frame: Transmission
    annotated: bool = True


def _schedule(kind, offsets_hz, seconds, sfs, rng):
    """Whole rounds of every SF, in random order."""
    for offset_hz in offsets_hz if KINDS[kind] else ():
        round_s = sum(KINDS[kind](bytes(16), sf).chips for sf in sfs) / BANDWIDTH_HZ
        rounds = max(1, round(seconds / 2 / round_s))
        payloads = [(rng.bytes(16), sf) for sf in tuple(sfs) * rounds]
        frames, busy_s = [(payload, KINDS[kind](payload, sf)) for payload, sf in payloads], rounds * round_s
        gaps_s, now_s = rng.dirichlet(np.full(len(frames) + 1, 2.0)) * (seconds - busy_s - 0.01), 0.0
        for index, gap_s in zip(rng.permutation(len(frames)), gaps_s, strict=False):
            yield Sent(now_s + gap_s, offset_hz, BANDWIDTH_HZ, LEVEL**2, *frames[index])
            now_s += gap_s + frames[index][1].chips / BANDWIDTH_HZ


def write_air(path, sent, rate_hz, center_hz, seconds, noise_power, format, rng):
    """Frames in noise, each with its carrier and its clock up to 20 ppm off, as a SigMF recording."""
    waiting, step, total = sorted(sent, key=lambda each: -each.start_s), int(rate_hz), int(seconds * rate_hz)
    longest_s = max((each.frame.chips / each.bandwidth_hz for each in sent), default=0)
    air = np.zeros((int(longest_s) + 3) * step, np.complex64)
    with RecordingWriter(path, rate_hz, center_hz, format=format) as writer:
        for first in range(0, total, step):
            while waiting and (start := int(waiting[-1].start_s * rate_hz)) < first + step:
                each = waiting.pop()
                cfo_hz, ppm = rng.uniform(-20, 20) * 1e-6 * center_hz, rng.uniform(-20, 20)
                impairments = Impairments(each.offset_hz + cfo_hz, ppm)
                samples = render(each.frame, each.bandwidth_hz, rate_hz, impairments).samples
                air[start - first : start - first + len(samples)] += samples * np.float32(each.power**0.5)
                if each.annotated:
                    writer.annotate(start, len(samples), each.payload.hex())
            count = min(step, total - first)
            add_noise(air[:count], noise_power, rng)
            writer.write(air[:count])
            air = np.concatenate([air[step:], np.zeros(step, np.complex64)])


def _with_config(path, seconds, offsets_hz, payloads):
    blocks = (
        f"[[channel]]\nfrequency_hz = {CARRIER_HZ + offset_hz:.0f}\nbandwidth_hz = 125000\n"
        'waveform = ["psk-css", "lora"]\nsf = [7, 8, 9, 10, 11, 12]\n'
        for offset_hz in offsets_hz
    )
    path.with_suffix(".toml").write_text("\n".join(blocks))
    return Scene(path, path.with_suffix(".toml"), seconds, offsets_hz, payloads)


def write_scene(folder, kind, channels=8, rate_hz=2e6, seconds=30.0, seed=1, sfs=SPREADING_FACTORS):
    rng, stem = (
        np.random.default_rng(seed),
        Path(folder, f"{kind}-{channels}-{rate_hz:.0f}-{seconds * 1e3:.0f}"),
    )
    offsets_hz = ((np.arange(channels) - (channels - 1) / 2) * SPACING_HZ).tolist()
    sent = list(_schedule(kind, offsets_hz, seconds, sfs, rng))
    payloads, noise_power = [each.payload.hex() for each in sent], LEVEL**2 * rate_hz / BANDWIDTH_HZ
    write_air(
        stem.with_suffix(".sigmf-meta"), sent, rate_hz, CARRIER_HZ, seconds, noise_power, "cf32_le", rng
    )
    return _with_config(stem.with_suffix(".sigmf-meta"), seconds, offsets_hz, payloads)


def write_hard_scene(folder, seconds=37.0, seed=1):
    """Ten SF7 frames a second on one channel. The next has the longest coded frame, too weak to decode."""
    rng, path, rate_hz = np.random.default_rng(seed), Path(folder, "hard.sigmf-meta"), 500e3
    hard = psk_css_frame(rng.bytes(1023), 12, 8, "fec")
    sent = [Sent(0.01, -SPACING_HZ / 2, BANDWIDTH_HZ, LEVEL**2 * 10**-2.65, b"", hard, annotated=False)]
    payloads = [rng.bytes(16) for _ in range(int(10 * seconds) - 1)]
    for index, payload in enumerate(payloads):
        sent.append(
            Sent(0.01 + index / 10, SPACING_HZ / 2, BANDWIDTH_HZ, LEVEL**2, payload, lora_frame(payload, 7))
        )
    write_air(path, sent, rate_hz, CARRIER_HZ, seconds, LEVEL**2 * rate_hz / BANDWIDTH_HZ, "cf32_le", rng)
    return _with_config(path, seconds, [-SPACING_HZ / 2, SPACING_HZ / 2], [each.hex() for each in payloads])
