"""CPU time and memory of `rxd replay`: the figures of docs/speed.md.

python -m benchmarks.gateway [cost] [cores] [channels] [length] [--peer-python /usr/bin/python3]

Costs are multiples of the FFT floor, measured in the same run. Each is the best of three, less the start-up
time of a replay of 0.1 s. Scenes take up to 5 GB in the temporary folder. Run it on a quiet machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks.link import BANDWIDTH_HZ, CARRIER_HZ
from benchmarks.scene import write_scene
from rxd.channel import SPREADING_FACTORS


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


def _replay_once(scene, workers):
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


def _best(scene, workers):
    runs = [_replay_once(scene, workers) for _ in range(3)]
    return Usage(
        min(r.cpu_s for r in runs), min(r.wall_s for r in runs), max(r.peak_mb for r in runs), runs[0].output
    )


class Bench:
    def __init__(self, folder, peer_python):
        self.folder, self.peer_python, self.floor = folder, peer_python, fft_floor_cores()
        print(f"FFT floor: {self.floor:.4f} core")

    def measure(self, label, kind, workers=(1,), channels=8, rate_hz=2e6, seconds=30.0, peer=False):
        idle = _best(write_scene(self.folder, "quiet", channels, rate_hz, 0.1), 1)
        scene, usages = write_scene(self.folder, kind, channels, rate_hz, seconds), []
        for count in workers:
            usage = _best(scene, count)
            cores, heard = (
                (usage.cpu_s - idle.cpu_s) / seconds,
                [json.loads(line)["payload"] for line in usage.output.splitlines()],
            )
            usages.append(Usage(cores, usage.wall_s - idle.wall_s, usage.peak_mb, usage.output))
            print(
                f"{label}, {count} worker(s): {cores:.3f} core, "
                f"{cores / (self.floor * channels / 8):.1f} x the floor, "
                f"{seconds / usages[-1].wall_s:.1f} x real time, {usage.peak_mb:.0f} MB, "
                f"start-up {idle.wall_s:.2f} s, "
                f"{len(set(heard) & set(scene.payloads))} of {len(scene.payloads)} frames "
                f"in {len(heard)} packets",
                flush=True,
            )
        if peer:
            self._peer(scene, rate_hz)
        scene.path.with_suffix(".sigmf-data").unlink()
        return usages

    def _peer(self, scene, rate_hz):
        script, data = Path(__file__).with_name("peer_flowgraph.py"), scene.path.with_suffix(".sigmf-data")
        command = [self.peer_python, script, data, *map(str, (rate_hz, CARRIER_HZ, *scene.offsets_hz))]
        result = subprocess.run(command, capture_output=True, timeout=600, check=False)
        if result.returncode:
            print(
                "  gr-lora_sdr did not run:",
                result.stderr.decode(errors="replace").strip().rpartition("\n")[2],
            )
            return
        peer = json.loads(result.stdout.splitlines()[-1])
        cores = peer["cpu_s"] / scene.seconds
        print(
            f"  gr-lora_sdr: {cores:.3f} core, {cores / self.floor:.1f} x the floor, "
            f"{peer['peak_mb']:.0f} MB, {peer['frames']} frames"
        )

    def cost(self):
        for kind in ("quiet", "lora", "psk-css", "fec"):
            self.measure(kind, kind, peer=kind in ("quiet", "lora"))

    def cores(self):
        for kind in ("quiet", "lora", "psk-css"):
            one, two = self.measure(kind, kind, workers=(1, 2))
            same = "identical" if one.output == two.output else "DIFFERENT"
            print(f"  two cores: {one.wall_s / two.wall_s:.2f} x the throughput, {same} output")

    def channels(self):
        self.measure("1 channel in 1 MS/s", "lora", channels=1, rate_hz=1e6, seconds=120.0)
        for channels, seconds in ((1, 184.0), (8, 46.0), (64, 11.5)):  # whole rounds of the six SFs
            rate_hz = channels * 250e3
            self.measure(
                f"{channels} channel(s) in {rate_hz / 1e6:g} MS/s", "lora", (1,), channels, rate_hz, seconds
            )

    def length(self):
        for seconds in (30.0, 300.0):
            self.measure(f"{seconds:g} s", "lora", seconds=seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["cost", "cores", "channels", "length"])
    parser.add_argument("--peer-python", default="/usr/bin/python3", help="an interpreter with gr-lora_sdr")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, args.peer_python)
        for part in args.parts:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
