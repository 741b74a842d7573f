"""What a replay takes in CPU time and memory, and the FFT floor that such costs are set against."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import scipy.fft


def fft_floor_cores(chip_rates_hz):
    """One complex64 transform a symbol, in batches that fit the cache. The rates are summed for each SF."""
    cores = 0.0
    for sf, rate_hz in chip_rates_hz.items():
        batch, timings = np.ones((32768 >> sf, 1 << sf), np.complex64), []
        for _ in range(5):
            began = time.process_time()
            for _ in range(100):
                scipy.fft.fft(batch)
            timings.append(time.process_time() - began)
        cores += rate_hz * min(timings) / (100 * batch.size)
    return cores


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    wall_s: float
    peak_mb: float
    output: bytes

    @property
    def payloads(self):
        return [json.loads(line)["payload"] for line in self.output.splitlines()]


def children_of(pid):
    children = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(path.parent.name) > pid and int(path.read_text().rpartition(")")[2].split()[1]) == pid:
                children.append(int(path.parent.name))
    return children


def peak_mb_of(pid):
    """The resident peaks of a process and its children, summed. Pages that they share count twice."""
    try:
        status = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()
    except OSError:
        return 0.0
    return (int(status[0]) / 1024 if status else 0.0) + sum(map(peak_mb_of, children_of(pid)))


def replay(scene, *, workers=1, hint=False, tree=None, cache=None):
    """`tree` is the root of another version of rxd, and `cache` a folder for the kernels."""
    command = [sys.executable, "-m", "rxd", "replay", scene.path, "--config", scene.config, "--json"]
    command += ["--workers", str(workers), "--log-level", "info" if hint else "error"]
    env = os.environ | ({"RXD_CACHE_DIR": str(cache)} if cache else {})
    with tempfile.TemporaryFile() as output:
        began, peak_mb = time.perf_counter(), 0.0
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL, cwd=tree, env=env)
        # A child's own peak is only in /proc: ru_maxrss starts from this process's.
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak_mb = max(peak_mb, peak_mb_of(process.pid))
            time.sleep(0.025)
        wall_s, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(ended[1])
        if process.returncode:
            raise SystemExit(f"rxd replay exited with {process.returncode}")
        output.seek(0)
        return Usage(ended[2].ru_utime + ended[2].ru_stime, wall_s, peak_mb, output.read())


def spread(values, digits=2):
    values = list(values)
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
