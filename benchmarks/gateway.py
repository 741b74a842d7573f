"""CPU time and memory of `rxd replay`: the figures of docs/speed.md.

python -m benchmarks.gateway [cost] [cores] [channels] [length] [profile] [--peer-python /usr/bin/python3]

A shared host's speed drifts, so each ratio is taken within a round, and given as the rounds' median and
range. Start-up is a replay of 0.1 s that decodes. Scenes take up to 6 GB in the temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import median

import numpy as np
import scipy.fft

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from benchmarks.scene import KINDS, write_scene
from benchmarks.time_shares import time_shares
from rxd.channel import SPREADING_FACTORS
from rxd.service.pipeline import load_receiver


def fft_floor_cores(channels=8):
    """One complex64 transform a symbol for each receiver, in batches that fit the cache."""
    cores = 0.0
    for sf in SPREADING_FACTORS:
        batch, timings = np.ones((32768 >> sf, 1 << sf), np.complex64), []
        for _ in range(5):
            began = time.process_time()
            for _ in range(200):
                scipy.fft.fft(batch)
            timings.append(time.process_time() - began)
        cores += channels * BANDWIDTH_HZ * min(timings) / (200 * batch.size)
    return cores


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    wall_s: float
    peak_mb: float
    output: bytes


def _peak_mb(pid):
    """The resident peaks of a process and its children, summed. Pages that they share count twice."""
    try:
        status = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()
        later = (path for path in Path("/proc").glob("[0-9]*/stat") if int(path.parent.name) > pid)
        children = [
            int(p.parent.name) for p in later if int(p.read_text().rpartition(")")[2].split()[1]) == pid
        ]
    except OSError:
        return 0.0
    return (int(status[0]) / 1024 if status else 0.0) + sum(map(_peak_mb, children))


def _replay(scene, case):
    command = [sys.executable, "-m", "rxd", "replay", scene.path, "--config", scene.config, "--json"]
    command += ["--workers", str(case.workers), "--log-level", "info" if case.hint else "error"]
    with tempfile.TemporaryFile() as output:
        began, peak_mb = time.perf_counter(), 0.0
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        # A child's own peak is only in /proc: ru_maxrss starts from this process's.
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak_mb = max(peak_mb, _peak_mb(process.pid))
            time.sleep(0.025)
        wall_s, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(ended[1])
        if process.returncode:
            raise SystemExit(f"rxd replay exited with {process.returncode}")
        output.seek(0)
        return Usage(ended[2].ru_utime + ended[2].ru_stime, wall_s, peak_mb, output.read())


def _side_by_side(scene, case):
    """Identical replays at once. The slowest stands for all."""
    with ThreadPoolExecutor(case.copies) as pool:
        return max(pool.map(partial(_replay, scene), [case] * case.copies), key=lambda usage: usage.wall_s)


def _spread(values, digits=2):
    values = list(values)
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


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
        idle, before = _side_by_side(short, case), fft_floor_cores()
        usage, after = _side_by_side(scene, case), fft_floor_cores()
        cores = (usage.cpu_s - idle.cpu_s) / case.seconds
        return Round(cores, usage.wall_s - idle.wall_s, (before + after) / 2, idle.wall_s, usage)

    def measure(self, *cases):
        """Each case's rounds. The cases take turns, so that those of one round meet a like host."""
        table = list(zip(*([self._round(case) for case in cases] for _ in range(self.rounds)), strict=True))
        print("FFT floor:", _spread((each.floor_cores for rounds in table for each in rounds), 4), "core")
        for case, rounds in zip(cases, table, strict=True):
            self._report(case, rounds)
        return table

    def _report(self, case, rounds):
        heard = [json.loads(line)["payload"] for line in rounds[0].usage.output.splitlines()]
        sent, floors = self.scene(case).payloads, case.channels / 8
        print(
            f"{case.label}: {_spread((each.cores for each in rounds), 3)} core, "
            f"{_spread((each.cores / (floors * each.floor_cores) for each in rounds), 1)} x the floor, "
            f"{max(each.usage.peak_mb for each in rounds):.0f} MB, "
            f"start-up {_spread(each.start_s for each in rounds)} s, "
            f"{len(set(heard) & set(sent))} of {len(sent)} frames in {len(heard)} packets",
            flush=True,
        )

    def _peer(self, case):
        scene, script = self.scene(case), Path(__file__).with_name("peer_flowgraph.py")
        numbers = map(str, (case.rate_hz, CARRIER_HZ, *scene.offsets_hz))
        command = [self.peer_python, script, scene.path.with_suffix(".sigmf-data"), *numbers]
        cores, multiples, peaks_mb = [], [], []
        for _ in range(self.rounds):
            before = fft_floor_cores()
            result = subprocess.run(command, capture_output=True, timeout=600, check=False)
            if result.returncode:
                cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
                print("gr-lora_sdr did not run:", cause)
                return
            peer = json.loads(result.stdout.splitlines()[-1])
            cores.append(peer["cpu_s"] / scene.seconds)
            multiples.append(2 * cores[-1] / (before + fft_floor_cores()))
            peaks_mb.append(peer["peak_mb"])
        print(
            f"gr-lora_sdr, {case.label}: {_spread(cores, 3)} core, {_spread(multiples, 1)} x the floor, "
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
            gain = _spread(a.wall_s / b.wall_s for a, b in zip(one, two, strict=True))
            most = _spread(2 * a.wall_s / b.wall_s for a, b in zip(one, apart, strict=True))
            print(f"  throughput: two workers {gain} x, with {same} output; two replays {most} x")

    def channels(self):
        """Every scene has the same samples and frames a channel and second, and the same in all."""
        counts = (1, 8, 64)
        table = self.measure(*(Case(f"{n} channel(s)", "lora", 1, n, n * 250e3, 672 / n) for n in counts))
        for count, rounds in zip(counts[1:], table[1:], strict=True):
            shares = (b.cores / count / a.cores for a, b in zip(table[0], rounds, strict=True))
            print(f"  a channel of {count} costs {_spread(shares)} x a lone one")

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
