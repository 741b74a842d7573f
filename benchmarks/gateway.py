"""CPU time and memory of `rxd replay`: the figures of docs/speed.md.

python -m benchmarks.gateway [cost] [cores] [channels] [length] [profile] [--peer-python /usr/bin/python3]

Costs are multiples of the FFT floor, measured in the same run. Each is the best of five, less the start-up
time of a replay of 0.1 s that decodes. Scenes take up to 6 GB in the temporary folder. Use a quiet machine.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from benchmarks.scene import KINDS, write_scene
from benchmarks.time_shares import time_shares
from rxd.channel import SPREADING_FACTORS

ROUNDS = 5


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


def _replay(scene, workers):
    command = [sys.executable, "-m", "rxd", "replay", scene.path, "--config", scene.config, "--json"]
    with tempfile.TemporaryFile() as output:
        began, peak_mb = time.perf_counter(), 0.0
        process = subprocess.Popen(
            [*command, "--workers", str(workers)], stdout=output, stderr=subprocess.DEVNULL
        )
        # A child's own peak is only in /proc: ru_maxrss starts from this process's.
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak_mb = max(peak_mb, _peak_mb(process.pid))
            time.sleep(0.025)
        wall_s, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(ended[1])
        if process.returncode:
            raise SystemExit(f"rxd replay exited with {process.returncode}")
        output.seek(0)
        return Usage(ended[2].ru_utime + ended[2].ru_stime, wall_s, peak_mb, output.read())


def _best(runs):
    cpu_s, wall_s = min(run.cpu_s for run in runs), min(run.wall_s for run in runs)
    return Usage(cpu_s, wall_s, max(run.peak_mb for run in runs), runs[0].output)


@dataclass(frozen=True)
class Case:
    label: str
    kind: str = "lora"
    workers: int = 1
    channels: int = 8
    rate_hz: float = 2e6
    seconds: float = 30.0


class Bench:
    def __init__(self, folder, peer_python):
        self.peer_python, self.floor = peer_python, math.inf
        self._scene = cache(partial(write_scene, folder))

    def scene(self, case):
        return self._scene(case.kind, case.channels, case.rate_hz, case.seconds)

    def measure(self, *cases):
        """Each case's usage less start-up, with CPU time in cores. They take turns, as the host drifts."""
        runs, self.floor = {case: [] for case in cases}, math.inf
        for _ in range(ROUNDS):
            for case in cases:
                short = self._scene("lora", case.channels, case.rate_hz, 0.1, sfs=(7,))
                self.floor = min(self.floor, fft_floor_cores())
                runs[case].append((_replay(short, case.workers), _replay(self.scene(case), case.workers)))
        print(f"FFT floor: {self.floor:.4f} core")
        return [self._report(case, *map(_best, zip(*runs[case], strict=True))) for case in cases]

    def _report(self, case, idle, usage):
        cores, wall_s = (usage.cpu_s - idle.cpu_s) / case.seconds, usage.wall_s - idle.wall_s
        heard, sent = (
            [json.loads(line)["payload"] for line in usage.output.splitlines()],
            self.scene(case).payloads,
        )
        print(
            f"{case.label}, {case.workers} worker(s): {cores:.3f} core, "
            f"{cores / case.channels:.4f} a channel, "
            f"{cores / (self.floor * case.channels / 8):.1f} x the floor, "
            f"{case.seconds / wall_s:.1f} x real time, {usage.peak_mb:.0f} MB, start-up {idle.wall_s:.2f} s, "
            f"{len(set(heard) & set(sent))} of {len(sent)} frames in {len(heard)} packets",
            flush=True,
        )
        return Usage(cores, wall_s, usage.peak_mb, usage.output)

    def _peer(self, case):
        scene, script = self.scene(case), Path(__file__).with_name("peer_flowgraph.py")
        numbers = map(str, (case.rate_hz, CARRIER_HZ, *scene.offsets_hz))
        command, runs = [self.peer_python, script, scene.path.with_suffix(".sigmf-data"), *numbers], []
        for _ in range(ROUNDS):
            result = subprocess.run(command, capture_output=True, timeout=600, check=False)
            if result.returncode:
                print(
                    "gr-lora_sdr did not run:",
                    result.stderr.decode(errors="replace").strip().rpartition("\n")[2],
                )
                return
            runs.append(json.loads(result.stdout.splitlines()[-1]))
        peer = min(runs, key=lambda run: run["cpu_s"])
        cores = peer["cpu_s"] / scene.seconds
        print(
            f"gr-lora_sdr, {case.label}: {cores:.3f} core, {cores / self.floor:.1f} x the floor, "
            f"{peer['peak_mb']:.0f} MB, {peer['frames']} frames"
        )

    def cost(self):
        cases = [Case(kind, kind) for kind in KINDS]
        self.measure(*cases)
        for case in cases[:2]:
            self._peer(case)

    def cores(self):
        for kind in ("quiet", "lora", "psk-css"):
            one, two = self.measure(Case(kind, kind), Case(kind, kind, workers=2))
            same = "identical" if one.output == two.output else "DIFFERENT"
            print(f"  two cores: {one.wall_s / two.wall_s:.2f} x the throughput, {same} output")

    def channels(self):
        """Every scene has the same samples and frames a channel and second, and the same in all."""
        self.measure(*(Case(f"{n} channel(s)", "lora", 1, n, n * 250e3, 672 / n) for n in (1, 8, 64)))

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
    args = parser.parse_args()
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            getattr(Bench(folder, args.peer_python), part)()


if __name__ == "__main__":
    main()
