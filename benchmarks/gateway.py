"""CPU time and memory of `rxd replay` on a gateway, in more cases than `benchmarks.speed` has time for.

python -m benchmarks.gateway [cost] [cores] [channels] [length] [profile] [--peer-python /usr/bin/python3]

A shared host's speed drifts, so each ratio is taken within a round, and given as the rounds' median and
range. Start-up is a replay of 0.1 s that decodes. Scenes take up to 6 GB in the temporary folder.
"""

import argparse
import json
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from benchmarks.scene import KINDS, write_scene
from benchmarks.time_shares import time_shares
from benchmarks.usage import Usage, fft_floor_cores, replay, spread
from rxd.channel import SPREADING_FACTORS
from rxd.service.pipeline import load_receiver


def gateway_floor_cores():
    return fft_floor_cores(dict.fromkeys(SPREADING_FACTORS, 8 * BANDWIDTH_HZ))


def _side_by_side(scene, case):
    """Identical replays at once. The slowest stands for all."""
    with ThreadPoolExecutor(case.copies) as pool:
        usages = pool.map(partial(replay, workers=case.workers, hint=case.hint), [scene] * case.copies)
        return max(usages, key=lambda usage: usage.wall_s)


@dataclass(frozen=True)
class Round:
    """One replay less the start-up, with the floor that was measured around it."""

    cores: float
    wall_s: float
    floor_cores: float
    start_s: float
    usage: Usage


@dataclass(frozen=True)
class Case:
    label: str
    kind: str = "lora"
    workers: int = 1
    channels: int = 8
    rate_hz: float = 2e6
    seconds: float = 30.0
    copies: int = 1
    hint: bool = True  # an empty replay ends with a search for the reason, which takes a fixed time


class Bench:
    def __init__(self, folder, peer_python, rounds):
        self.peer_python, self.rounds = peer_python, rounds
        self._scene = cache(partial(write_scene, folder))

    def scene(self, case):
        return self._scene(case.kind, case.channels, case.rate_hz, case.seconds)

    def _round(self, case):
        short, scene = self._scene("lora", case.channels, case.rate_hz, 0.1, sfs=(7,)), self.scene(case)
        idle, before = _side_by_side(short, case), gateway_floor_cores()
        usage, after = _side_by_side(scene, case), gateway_floor_cores()
        cores = (usage.cpu_s - idle.cpu_s) / case.seconds
        return Round(cores, usage.wall_s - idle.wall_s, (before + after) / 2, idle.wall_s, usage)

    def measure(self, *cases):
        """Each case's rounds. The cases take turns, so that those of one round meet a like host."""
        table = list(zip(*([self._round(case) for case in cases] for _ in range(self.rounds)), strict=True))
        print("FFT floor:", spread((each.floor_cores for rounds in table for each in rounds), 4), "core")
        for case, rounds in zip(cases, table, strict=True):
            self._report(case, rounds)
        return table

    def _report(self, case, rounds):
        heard = rounds[0].usage.payloads
        sent, floors = self.scene(case).payloads, case.channels / 8
        print(
            f"{case.label}: {spread((each.cores for each in rounds), 3)} core, "
            f"{spread((each.cores / (floors * each.floor_cores) for each in rounds), 1)} x the floor, "
            f"{max(each.usage.peak_mb for each in rounds):.0f} MB, "
            f"start-up {spread(each.start_s for each in rounds)} s, "
            f"{len(set(heard) & set(sent))} of {len(sent)} frames in {len(heard)} packets",
            flush=True,
        )

    def _peer(self, case):
        scene, script = self.scene(case), Path(__file__).with_name("peer_flowgraph.py")
        numbers = map(str, (case.rate_hz, CARRIER_HZ, *scene.offsets_hz))
        command = [self.peer_python, script, scene.path.with_suffix(".sigmf-data"), *numbers]
        cores, multiples, peaks_mb = [], [], []
        for _ in range(self.rounds):
            before = gateway_floor_cores()
            result = subprocess.run(command, capture_output=True, timeout=600, check=False)
            if result.returncode:
                cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
                print("gr-lora_sdr did not run:", cause)
                return
            peer = json.loads(result.stdout.splitlines()[-1])
            cores.append(peer["cpu_s"] / scene.seconds)
            multiples.append(2 * cores[-1] / (before + gateway_floor_cores()))
            peaks_mb.append(peer["peak_mb"])
        print(
            f"gr-lora_sdr, {case.label}: {spread(cores, 3)} core, {spread(multiples, 1)} x the floor, "
            f"{max(peaks_mb):.0f} MB, {peer['frames']} frames"
        )

    def cost(self):
        cases = [Case(kind, kind) for kind in KINDS]
        self.measure(*cases)
        for case in cases[:2]:
            self._peer(case)

    def cores(self):
        """Two separate replays show what the host's second core is worth."""
        for kind in ("quiet", "lora", "psk-css"):
            one, two, apart = self.measure(
                Case(kind, kind, hint=False),
                Case(f"{kind}, two workers", kind, workers=2, hint=False),
                Case(f"{kind}, two replays", kind, copies=2, hint=False),
            )
            same = "identical" if len({each.usage.output for each in one + two}) == 1 else "DIFFERENT"
            gain = spread(a.wall_s / b.wall_s for a, b in zip(one, two, strict=True))
            most = spread(2 * a.wall_s / b.wall_s for a, b in zip(one, apart, strict=True))
            print(f"  throughput: two workers {gain} x, with {same} output; two replays {most} x")

    def channels(self):
        """Every scene has the same samples and frames a channel and second, and the same in all."""
        counts = (1, 8, 64)
        table = self.measure(*(Case(f"{n} channel(s)", "lora", 1, n, n * 250e3, 672 / n) for n in counts))
        for count, rounds in zip(counts[1:], table[1:], strict=True):
            shares = (b.cores / count / a.cores for a, b in zip(table[0], rounds, strict=True))
            print(f"  a channel of {count} costs {spread(shares)} x a lone one")

    def length(self):
        self.measure(*(Case(f"{seconds:g} s", seconds=seconds) for seconds in (30.0, 300.0)))

    def profile(self):
        for kind in ("quiet", "lora", "psk-css"):
            shares = time_shares(self.scene(Case(kind, kind)))
            print(f"{kind}:", ", ".join(f"{name} {share:.0%}" for name, share in shares.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["cost", "cores", "channels", "length", "profile"])
    parser.add_argument("--peer-python", default="/usr/bin/python3", help="an interpreter with gr-lora_sdr")
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    load_receiver(print)
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            getattr(Bench(folder, args.peer_python, args.rounds), part)()


if __name__ == "__main__":
    main()
