"""How many of the LoRa payloads that rxd publishes are wrong.

python -m benchmarks.wrong_payloads [noise] [cut] [moving] [interfered] [no-crc] [--effort 1.0] [--only TEXT]

Each scene gets the same number of samples, so most frames are of a low spreading factor. A payload is wrong
if nobody sent it. The intervals are exact, at 95 %.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks import air, interference, theory
from rxd import Channel, decode

_BATCH_SAMPLES = 1 << 20  # trials are decoded as one stream of about this length, which saves set-up time
_SCENE_SAMPLES = 60e6  # at an effort of 1: some 3,000 frames at SF7


@dataclass(frozen=True)
class Case:
    name: str
    channels: list[Channel]
    rate_hz: float
    send: Callable  # a random generator -> (samples, the payloads in them)
    share: float = 1.0  # of the samples that a scene usually gets
    alone: bool = False  # its payloads are too short to tell apart in one stream


def threshold_db(sf):
    """About where white noise takes a tenth of the frames: see docs/sensitivity.md."""
    return -12.2 - 2.8 * (sf - 7)


def _from_air(scene, *, down_to_db=None, **options):
    """With `down_to_db`, each frame's level is drawn from between that and the scene's own."""

    def send(rng):
        snr_db = scene.snr_db if down_to_db is None else rng.uniform(*sorted((down_to_db, scene.snr_db)))
        trial = air.make_trial(replace(scene, snr_db=snr_db), rng)
        return trial.samples, [trial.payload]

    channels = list(scene.channels or [Channel(bandwidth_hz=scene.bandwidth_hz, sfs=(scene.sf,))])
    return Case(scene.name, channels, scene.samples_per_chip * scene.bandwidth_hz, send, **options)


def _from_interference(name, scene):
    """Each wanted frame's level is drawn from between the threshold and the scene's own."""

    def send(rng):
        snr_db = rng.uniform(*sorted((threshold_db(scene.wanted.sf), scene.wanted.snr_db)))
        return replace(scene, wanted=replace(scene.wanted, snr_db=snr_db)).air("lora", rng)

    return Case(name, scene.channels, scene.sample_rate_hz, send, share=0.15)


def cut_samples(trial, rng, last_symbols, most_samples=40):
    """Drop a few samples unannounced, in the frame's last symbols. All later ones are then shifted alike."""
    samples, symbol = trial.samples, trial.scene.samples_per_chip * 2**trial.scene.sf
    count = (trial.frame.chips - trial.frame.data_start_chips) / 2**trial.scene.sf
    start = round(trial.data_start_sample + symbol * (count - rng.uniform(0, min(last_symbols, count))))
    dropped = rng.integers(1, most_samples + 1)
    samples[start:-dropped] = samples[start + dropped :].copy()


def _cut_cases(crc):
    """A cut near the end is the dangerous one, since the CRC is weak there and little parity follows."""
    for sf, snr_db, last_symbols in ((7, 5, 10), (7, -9, 10), (9, 5, 10), (9, 5, 1000)):
        where = "anywhere" if last_symbols > 100 else f"in the last {last_symbols} symbols"
        name = f"SF{sf}, {snr_db:+} dB, 1 to 40 samples cut {where}"
        cut = partial(cut_samples, last_symbols=last_symbols)
        yield _from_air(air.Scene(name, sf, snr_db, lengths=(8, 24), crc=crc, interfere=cut), share=0.4)


def noise():
    for sf, share in ((7, 6), (8, 3), (9, 3), (12, 1)):
        snr_db = threshold_db(sf)
        yield _from_air(air.Scene(f"SF{sf}, {snr_db:.1f} dB", sf, snr_db, lengths=(8, 24)), share=share)
    yield _from_air(air.Scene("SF7, 1 dB under the threshold", 7, threshold_db(7) - 1, lengths=(8, 24)))


def cut():
    yield from _cut_cases(crc=True)


def moving():
    for scene in (*air.MOVING, *air.MISTUNED):
        if not scene.psk_order:
            yield _from_air(scene, down_to_db=threshold_db(scene.sf), share=0.5)
    yield _from_air(air.Scene("SF7, fading at 40 Hz", 7, 0, lengths=(8, 24), doppler_hz=40), down_to_db=-10)
    beside = air.Scene("SF7, one byte, 0.7 bandwidths off", 7, 3, 125e3, 4, lengths=(1, 1), offset_share=0.7)
    yield _from_air(beside, share=0.1, alone=True)


def interfered():
    return (_from_interference(name, scene) for name, scene in interference.CLASHES.items())


def no_crc():
    for sf, snr_db, length in ((7, -11, 16), (9, -15.5, 40), (9, -16.5, 40), (9, -17.5, 40)):
        name = f"SF{sf}, {snr_db} dB, {length} bytes"
        yield _from_air(air.Scene(name, sf, snr_db, lengths=(length, length), crc=False), share=2)
    yield _from_air(air.Scene("SF7, fading at 40 Hz", 7, 0, crc=False, doppler_hz=40))
    yield from _cut_cases(crc=False)


def run(case, sample_count, seed):
    """Counts of the payloads `sent`, `published` and `wrong`."""
    rng, counts = np.random.default_rng(seed), Counter()
    while sample_count > 0:
        parts, sent = [], []
        while not parts or (not case.alone and sum(map(len, parts)) < min(_BATCH_SAMPLES, sample_count)):
            samples, payloads = case.send(rng)
            parts.append(samples)
            sent += payloads
        bursts = decode(np.concatenate(parts), case.rate_hz, case.channels)
        published = [burst.packet.payload for burst in bursts if burst.packet]
        counts.update(sent=len(sent), published=len(published), wrong=sum(p not in sent for p in published))
        sample_count -= sum(map(len, parts))
    return counts


def _show(name, counts):
    low, high = theory.interval(counts["wrong"], counts["published"]) if counts["published"] else (0, 1)
    cells = f"{counts['sent']:,} | {counts['published']:,} | {counts['wrong']}"
    print(f"| {name} | {cells} | {1e4 * low:.2f} to {1e4 * high:.2f} |", flush=True)


def main():
    groups = {"noise": noise, "cut": cut, "moving": moving, "interfered": interfered, "no-crc": no_crc}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="|".join(groups))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of frames")
    parser.add_argument("--only", default="", help="run the scenes whose name holds this text")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if unknown := set(args.groups) - set(groups):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    print("| Scene | Sent | Published | Wrong | Wrong in 10,000 |")
    with_crc = Counter()
    for group in args.groups or groups:
        total = Counter()
        for index, case in enumerate(groups[group]()):
            if args.only in case.name:
                counts = run(case, args.effort * case.share * _SCENE_SAMPLES, [args.seed, index])
                _show(case.name, counts)
                total += counts
        _show(f"**{group}**", total)
        with_crc += total if group != "no-crc" else Counter()
    _show("**all with a CRC**", with_crc)


if __name__ == "__main__":
    main()
