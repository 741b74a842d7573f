"""The whole-band scene: every Meshtastic slot in 10 MS/s of 8-bit samples, with four weak frames a second."""

from pathlib import Path

import numpy as np

from benchmarks.scene import Scene, Sent, write_air
from rxd.config.plans import find_plan
from rxd.config.plans.band import Lineup
from rxd.transmit import lora_frame
from rxd.waveforms.lora import default_ldro

RATE_HZ, CENTER_HZ = 10e6, 907e6
SFS = {125e3: (11, 12), 250e3: (7, 8, 9, 10, 11), 500e3: (7, 11)}
FRAMES_PER_S, PAYLOAD_BYTES, PREAMBLE_CHIRPS, SYNC_WORD = 4, 40, 16, 0x2B
NOISE_POWER = 0.02  # of the whole band, which leaves 13 steps of an 8-bit converter in each of I and Q
OVER_THRESHOLD_DB = 2.0


def threshold_db(sf):
    """Where a tenth of the frames are lost, on the line through the figures of docs/sensitivity.md."""
    return -12.0 - 2.8 * (sf - 7)


def band_channels():
    """(frequency, bandwidth) of each slot."""
    lineup = Lineup([], [find_plan("meshtastic-us-all")], None, RATE_HZ, CENTER_HZ)
    return [(channel.frequency_hz, channel.bandwidth_hz) for channel in lineup.channels()]


def _schedule(seconds, rng, sfs):
    """Each preset takes its turn, on a random slot. Frames that would outlast the scene start earlier."""
    channels, presets = band_channels(), [(hz, sf) for hz in SFS for sf in SFS[hz] if sf in sfs]
    for index in range(max(1, round(FRAMES_PER_S * seconds))):
        (bandwidth_hz, sf), payload = presets[index % len(presets)], rng.bytes(PAYLOAD_BYTES)
        ldro = default_ldro(sf, bandwidth_hz)
        frame = lora_frame(payload, sf, ldro=ldro, sync_word=SYNC_WORD, preamble_symbols=PREAMBLE_CHIRPS)
        frequency_hz = rng.choice([hz for hz, width_hz in channels if width_hz == bandwidth_hz])
        power = 10 ** ((threshold_db(sf) + OVER_THRESHOLD_DB) / 10) * NOISE_POWER * bandwidth_hz / RATE_HZ
        start_s = rng.uniform(0.005, seconds - frame.chips / bandwidth_hz - 0.01)
        yield Sent(start_s, frequency_hz - CENTER_HZ, bandwidth_hz, power, payload, frame)


def write_band(folder, seconds=10.0, seed=1, sfs=range(7, 13)):
    rng, path = np.random.default_rng(seed), Path(folder, f"band-{seconds * 1e3:.0f}.sigmf-meta")
    sent = list(_schedule(seconds, rng, sfs))
    write_air(path, sent, RATE_HZ, CENTER_HZ, seconds, NOISE_POWER, "ci8", rng)
    blocks = (
        f'[[channel]]\nfrequency_hz = {hz:.0f}\nbandwidth_hz = {bandwidth_hz:.0f}\nwaveform = "lora"\n'
        f"sf = {list(SFS[bandwidth_hz])}\n"
        for hz, bandwidth_hz in band_channels()
    )
    path.with_suffix(".toml").write_text("\n".join(blocks))
    return Scene(path, path.with_suffix(".toml"), seconds, [], [each.payload.hex() for each in sent])
