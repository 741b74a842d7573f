"""Bursts that share a band: collisions, other spreading factors and a loud neighbour.

python -m benchmarks.crowding
"""

import argparse

import numpy as np

from benchmarks.link import BANDWIDTH_HZ, crystals
from benchmarks.scene import KINDS
from rxd import Channel, decode
from rxd.transmit import Impairments, add_noise, render

RATE_HZ = 500e3


def air_of(kind, senders, rng, rate_hz=RATE_HZ):
    """Samples and payloads, for senders of (sf, SNR in dB, start in seconds, channel's offset in hertz)."""
    parts, payloads = [], []
    for sf, snr_db, start_s, offset_hz in senders:
        payloads.append(rng.bytes(16))
        errors = crystals(rng)
        impairments = Impairments(
            offset_hz + errors.offset_hz, errors.clock_offset_ppm, 0, errors.delay_samples
        )
        samples = render(KINDS[kind](payloads[-1], sf), BANDWIDTH_HZ, rate_hz, impairments).samples
        parts.append((round(start_s * rate_hz), samples * np.float32(10 ** (snr_db / 20))))
    air = np.zeros(max(start + len(samples) for start, samples in parts) + 2000, np.complex64)
    for start, samples in parts:
        air[start : start + len(samples)] += samples
    add_noise(air, rate_hz / BANDWIDTH_HZ, rng)
    return air, payloads


def collide(kind, sf, difference_db, trials, seed, weak_snr_db=0.0):
    """How often the stronger decodes, and both. Either starts first, by up to 25 symbols."""
    rng, stronger, both = np.random.default_rng(seed), 0, 0
    for _ in range(trials):
        lag_s = rng.uniform(-25, 25) * 2**sf / BANDWIDTH_HZ
        senders = [(sf, weak_snr_db + difference_db, max(lag_s, 0), 0), (sf, weak_snr_db, max(-lag_s, 0), 0)]
        air, (strong, weak) = air_of(kind, senders, rng)
        payloads = [
            burst.packet.payload for burst in decode(air, RATE_HZ, [Channel(sfs=(sf,))]) if burst.packet
        ]
        assert sorted(payloads) == sorted(set(payloads) & {strong, weak}), "a wrong or repeated packet"
        stronger += strong in payloads
        both += len(payloads) == 2
    return stronger, both


def other_sf(kind, trials, seed):
    """How often both decode when a frame at 0 dB lies under one of another SF that is 3 dB stronger."""
    rng, both = np.random.default_rng(seed), 0
    for _ in range(trials):
        weak_sf, strong_sf = rng.choice(np.arange(7, 13), 2, replace=False).tolist()
        lag_s = rng.uniform(0, 20) * 2 ** max(weak_sf, strong_sf) / BANDWIDTH_HZ
        senders = [
            (weak_sf, 0, lag_s * (weak_sf < strong_sf), 0),
            (strong_sf, 3, lag_s * (weak_sf > strong_sf), 0),
        ]
        air, sent = air_of(kind, senders, rng)
        both += sorted(burst.packet.payload for burst in decode(air, RATE_HZ) if burst.packet) == sorted(sent)
    return both


def neighbour(kind, trials, seed):
    """How often a frame at 0 dB and one 200 kHz away at 40 dB each come out once, on their own channels."""
    rng, right = np.random.default_rng(seed), 0
    for _ in range(trials):
        sf = int(rng.integers(7, 11))
        lag_s = rng.uniform(0, 10) * 2**sf / BANDWIDTH_HZ
        air, sent = air_of(kind, [(sf, 0, lag_s, -100e3), (sf, 40, 0, 100e3)], rng, 1e6)
        bursts = decode(air, 1e6, [Channel(-100e3), Channel(100e3)])
        right += sorted((b.channel_index, b.packet.payload) for b in bursts if b.packet) == list(
            enumerate(sent)
        )
    return right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials
    differences_db = (0, 1, 2, 3, 6, 10, 20, 30)
    print("| Power difference, dB | " + " | ".join(map(str, differences_db)) + " |")
    for kind in ("lora", "psk-css", "fec"):
        shares = [collide(kind, 8, difference_db, trials, 1) for difference_db in differences_db]
        for name, column in (("the stronger", 0), ("both", 1)):
            print(
                f"| {kind}: {name} | " + " | ".join(f"{100 * s[column] / trials:.0f}" for s in shares) + " |"
            )
    for kind in ("lora", "psk-css"):
        print(f"{kind}: under another SF {other_sf(kind, trials, 2)}/{trials}", end=", ")
        print(f"beside a loud neighbour {neighbour(kind, trials, 3)}/{trials}")


if __name__ == "__main__":
    main()
