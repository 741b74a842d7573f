"""The gateway scene: 125 kHz channels 200 kHz apart, each about half filled with 16-byte frames at 0 dB."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from rxd.channel import SPREADING_FACTORS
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


def _schedule(kind, offsets_hz, seconds, sfs, rng):
    """(start in seconds, channel offset, payload, frame): whole rounds of every SF, in random order."""
    for offset_hz in offsets_hz if KINDS[kind] else ():
        round_s = sum(KINDS[kind](bytes(16), sf).chips for sf in sfs) / BANDWIDTH_HZ
        rounds = max(1, round(seconds / 2 / round_s))
        payloads = [(rng.bytes(16), sf) for sf in tuple(sfs) * rounds]
        frames, busy_s = [(payload, KINDS[kind](payload, sf)) for payload, sf in payloads], rounds * round_s
        gaps_s, now_s = rng.dirichlet(np.full(len(frames) + 1, 2.0)) * (seconds - busy_s - 0.01), 0.0
        for index, gap_s in zip(rng.permutation(len(frames)), gaps_s, strict=False):
            yield now_s + gap_s, offset_hz, *frames[index]
            now_s += gap_s + frames[index][1].chips / BANDWIDTH_HZ


def write_scene(folder, kind, channels=8, rate_hz=2e6, seconds=30.0, seed=1, sfs=SPREADING_FACTORS):
    rng, stem = (
        np.random.default_rng(seed),
        Path(folder, f"{kind}-{channels}-{rate_hz:.0f}-{seconds * 1e3:.0f}"),
    )
    offsets_hz = ((np.arange(channels) - (channels - 1) / 2) * SPACING_HZ).tolist()
    plan = sorted(_schedule(kind, offsets_hz, seconds, sfs, rng), key=lambda entry: -entry[0])
    payloads = [payload.hex() for _, _, payload, _ in plan]
    step, total = int(rate_hz), int(seconds * rate_hz)
    air = np.zeros(3 * step, np.complex64)  # no frame lasts two seconds
    with RecordingWriter(stem.with_suffix(".sigmf-meta"), rate_hz, CARRIER_HZ, format="cf32_le") as writer:
        for first in range(0, total, step):
            while plan and (start := int(plan[-1][0] * rate_hz)) < first + step:
                _, offset_hz, payload, frame = plan.pop()
                cfo_hz, ppm = rng.uniform(-20, 20) * 1e-6 * CARRIER_HZ, rng.uniform(-20, 20)
                samples = render(frame, BANDWIDTH_HZ, rate_hz, Impairments(offset_hz + cfo_hz, ppm)).samples
                air[start - first : start - first + len(samples)] += samples
                writer.annotate(start, len(samples), payload.hex())
            add_noise(air[:step], rate_hz / BANDWIDTH_HZ, rng)
            writer.write(air[: min(step, total - first)] * np.float32(LEVEL))
            air = np.concatenate([air[step:], np.zeros(step, np.complex64)])
    blocks = (
        f"[[channel]]\nfrequency_hz = {CARRIER_HZ + offset_hz:.0f}\nbandwidth_hz = 125000\n"
        'waveform = ["psk-css", "lora"]\nsf = [7, 8, 9, 10, 11, 12]\n'
        for offset_hz in offsets_hz
    )
    stem.with_suffix(".toml").write_text("\n".join(blocks))
    return Scene(stem.with_suffix(".sigmf-meta"), stem.with_suffix(".toml"), seconds, offsets_hz, payloads)
