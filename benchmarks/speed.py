"""The tables of docs/speed.md, in about five minutes.

python -m benchmarks.speed [band] [gateway] [start] [sizing] [frames] [--against OTHER_TREE]

With --against, another version of rxd is measured in turn with this one, and each ratio is taken within a
round.
"""

import argparse
import tempfile
import time
import tomllib
from collections import Counter
from functools import cached_property, partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import air, latency
from benchmarks.band_scene import SFS, band_channels, write_band
from benchmarks.gateway import gateway_floor_cores
from benchmarks.scene import write_scene
from benchmarks.usage import fft_floor_cores, replay, spread
from benchmarks.wrong_payloads import cut_samples
from rxd import decode
from rxd.config import load_config
from rxd.recordings import open_recording
from rxd.service.load import estimate_load
from rxd.service.pipeline import load_receiver

ROOT = Path(__file__).parents[1]


def band_floor_cores():
    rates_hz = Counter()
    for _, bandwidth_hz in band_channels():
        rates_hz.update(dict.fromkeys(SFS[bandwidth_hz], bandwidth_hz))
    return fft_floor_cores(rates_hz)


def version_of(tree):
    return tomllib.loads((tree / "pyproject.toml").read_text())["project"]["version"]


def table(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))


def _frame_ms(scene, count):
    samples = np.concatenate([trial.samples for trial in air.trials(scene, count, seed=1)])
    began_s = time.process_time()
    decode(samples, scene.samples_per_chip * scene.bandwidth_hz)
    return 1e3 * (time.process_time() - began_s) / count


class Bench:
    def __init__(self, folder, against, rounds):
        self.folder, self.rounds = Path(folder), rounds
        self.trees = {"This version": ROOT} | ({f"Release {version_of(against)}": against} if against else {})

    @cached_property
    def band_scenes(self):
        """The scene, and a short one whose replay is the start-up."""
        return write_band(self.folder, 8.0), write_band(self.folder, 0.15, sfs=(7,))

    @cached_property
    def gateway_scenes(self):
        return write_scene(self.folder, "lora", seconds=15.0), write_scene(
            self.folder, "lora", seconds=0.1, sfs=(7,)
        )

    def _cores(self, scene, short, tree):
        idle, usage = replay(short, tree=tree), replay(scene, tree=tree)
        return (usage.cpu_s - idle.cpu_s) / (scene.seconds - short.seconds), usage

    def _compare(self, scene, short, floor_cores):
        cores, usages, floors = {name: [] for name in self.trees}, {}, []
        for tree in self.trees.values():
            replay(short, tree=tree)  # The kernels may not be compiled yet.
        for _ in range(self.rounds):
            floors.append(floor_cores())
            for name, tree in self.trees.items():
                each, usages[name] = self._cores(scene, short, tree)
                cores[name].append(each)
        rows = [
            [
                name,
                spread(each, 3),
                spread(a / b for a, b in zip(each, list(cores.values())[-1], strict=True)),
                f"{median(a / b for a, b in zip(each, floors, strict=True)):.1f}",
                f"{usages[name].peak_mb:.0f} MB",
                f"{len(set(usages[name].payloads) & set(scene.payloads))} of {len(scene.payloads)}",
            ]
            for name, each in cores.items()
        ]
        head = [
            "",
            "Cores",
            "Share of the last row",
            f"× the floor of {median(floors):.3f}",
            "Peak memory",
            "Frames",
        ]
        return table(head, rows)

    def band(self):
        return self._compare(*self.band_scenes, band_floor_cores)

    def gateway(self):
        return self._compare(*self.gateway_scenes, gateway_floor_cores)

    def start(self):
        rows = []
        for name, tree in self.trees.items():
            with tempfile.TemporaryDirectory() as cache:
                first, later = (replay(self.gateway_scenes[1], tree=tree, cache=cache) for _ in range(2))
            rows.append([name, f"{first.wall_s:.1f} s", f"{first.cpu_s:.1f} s", f"{later.wall_s:.1f} s"])
        return table(["", "First start", "Its CPU time", "Later starts"], rows)

    def sizing(self):
        one, rows = write_scene(self.folder, "lora", 1, 250e3, 15.0), []
        for name, (scene, short), seconds in (
            (
                "1 channel, busy, 250 kS/s",
                (one, write_scene(self.folder, "lora", 1, 250e3, 0.1, sfs=(7,))),
                15,
            ),
            ("8 channels, quiet, 2 MS/s", (self._quiet_gateway(), self.gateway_scenes[1]), 8),
            ("8 channels, busy, 2 MS/s", self.gateway_scenes, 15),
            ("134 channels, 10 MS/s", self.band_scenes, 16),
        ):
            live = latency.measure(scene.path, scene.config.read_text(), seconds, self.folder, 1)
            replayed, _ = self._cores(scene, short, ROOT)
            with open_recording(scene.path) as recording:
                load = estimate_load(load_config(scene.config).channels(), recording.sample_rate_hz)
            rows.append(
                [
                    name,
                    f"{live['cores']:.3f}",
                    f"{live['cores'] / replayed:.2f}",
                    f"{live['peak_mb']} MB",
                    f"{live['median_ms']:.0f}, {live['p99_ms']:.0f} ms" if live["frames_heard"] else "",
                    f"{live['samples_dropped']}",
                    f"{load.quiet:.2f} to {load.busy:.2f}",
                ]
            )
        head = [
            "Scene",
            "Cores, live",
            "× a replay",
            "Peak memory",
            "Latency: median, 99 %",
            "Samples dropped",
        ]
        return table([*head, "`rxd check` says"], rows)

    def frames(self):
        """CPU time for each frame, on one channel that listens for everything."""
        rows = []
        for name, snr_db, options in (
            ("At 0 dB", 0, {}),
            ("At +30 dB", 30, {}),
            ("Fading at 20 Hz, +5 dB", 5, {"doppler_hz": 20}),
            ("Broken by lost samples, +5 dB", 5, {"interfere": partial(cut_samples, last_symbols=30)}),
        ):
            scenes = {count: air.Scene(name, sf, snr_db, **options) for sf, count in ((7, 60), (12, 8))}
            rows.append([name, *(f"{_frame_ms(scene, count):.0f} ms" for count, scene in scenes.items())])
        return table(["A frame of 20 to 40 bytes", "SF7", "SF12"], rows)

    def _quiet_gateway(self):
        return write_scene(self.folder, "quiet", seconds=15.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["band", "gateway", "start", "sizing", "frames"])
    parser.add_argument("--against", type=Path, metavar="OTHER_TREE")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    load_receiver(print)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, args.against, args.rounds)
        for part in args.parts:
            print(f"{part}:\n{getattr(bench, part)()}", flush=True)


if __name__ == "__main__":
    main()
