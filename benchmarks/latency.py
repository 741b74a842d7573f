"""Time from a frame's last sample to a subscriber, through `rxd run` on a file that loops in real time.

    python -m benchmarks.latency [--seconds 60] [--workers N] [--busy | --band | --hard | FILE --config FILE]

FILE is SigMF with one annotation for each frame, which gives its last sample. The config gives the channels
and `[processing]`; its source and outputs are replaced. With no FILE, one channel carries SF7 and SF8. With
--busy eight carry the gateway benchmark's LoRa, and with --band 134 carry the whole band's. With --hard, SF7
frames are timed while the channel beside them carries the longest coded frames, too weak to decode. The file
is treated as a radio, so samples are dropped if the receiver falls behind. Exits 1 unless the limits are met,
every frame arrives (of the whole band's weak ones, 98 %) and no sample is dropped.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.band_scene import write_band
from benchmarks.scene import write_hard_scene, write_scene
from benchmarks.usage import children_of, peak_mb_of
from rxd.recordings import open_recording
from rxd.textfile import decode_text
from tests.support.daemon import Daemon
from tests.support.scene import CHANNEL, Scene, unix_time

MEDIAN_LIMIT_MS, P99_LIMIT_MS = 100, 200
SETTLE_S = 1.0
SCENES = {"busy": partial(write_scene, kind="lora"), "band": write_band, "hard": write_hard_scene}


def toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml_value, value))}]" if isinstance(value, list) else json.dumps(value)


def looping_config(text, path, workers):
    tables = tomllib.loads(text)
    for output in ("publish", "metrics", "journal", "capture", "forward", "pcap"):
        tables.pop(output, None)
    tables["source"] = {"kind": "file", "path": str(path.resolve()), "loop": True}
    tables["processing"] = (
        tables.get("processing", {}) | {"file_as_radio": True} | ({"workers": workers} if workers else {})
    )
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in tables.items())


def cpu_s(pid):
    """Of a process and its workers."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_s, children_of(pid)))


def measure(path, config_text, seconds, folder, workers=None):
    with open_recording(path) as recording:
        rate_hz, length = recording.sample_rate_hz, recording.total_samples
    annotations = json.loads(path.with_suffix(".sigmf-meta").read_text()).get("annotations", [])
    starts = np.array([each["core:sample_start"] for each in annotations])
    stops = starts + [each["core:sample_count"] for each in annotations]
    packets, heard, outcomes = {}, [], Counter()

    def on_message(topic, message, arrival):
        if topic == "telemetry":
            outcomes[message["outcome"]] += 1
        if topic == "packet":
            packets[message["burst_id"]] = arrival
        elif topic == "telemetry" and message["burst_id"] in packets:
            # Frames overlap on a busy band. The receiver's own estimate only picks the annotation.
            lap, data_start = divmod(message["data_start_sample"], length)
            misfit = abs(starts + lap * length - message["start_sample"])
            misfit += abs(stops + lap * length - message["stop_sample"])
            stop = stops[np.argmin(misfit)]
            last_sample_time = unix_time(message) + (stop - data_start) / rate_hz
            heard.append((lap * length + stop, packets.pop(message["burst_id"]) - last_sample_time))

    with Daemon(folder, looping_config(config_text, path, workers), on_message=on_message) as daemon:
        daemon.wait_state("streaming")
        time.sleep(SETTLE_S)
        cpu_before_s = cpu_s(daemon.process.pid)
        time.sleep(seconds)
        cores, peak_mb = (cpu_s(daemon.process.pid) - cpu_before_s) / seconds, peak_mb_of(daemon.process.pid)
        daemon.stop()

    horizon = seconds * rate_hz
    latencies_ms = [1000 * latency_s for stop, latency_s in heard if stop <= horizon]
    if len(stops) and not latencies_ms:
        sys.exit(f"no packet came\n{daemon.log}")
    median, p99, worst = (
        round(value, 1) for value in np.percentile(latencies_ms or [0], [50, 99, 100]).tolist()
    )
    return {
        "seconds": seconds,
        "frames_sent": int(np.sum((horizon - stops) // length + 1)),
        "frames_heard": len(latencies_ms),
        "median_ms": median,
        "p99_ms": p99,
        "worst_ms": worst,
        "samples_dropped": daemon.status["samples_dropped"],
        "cores": round(cores, 3),
        "peak_mb": round(peak_mb),
        "outcomes": dict(outcomes),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--workers", type=int)
    scenes = parser.add_mutually_exclusive_group()
    for name, write in SCENES.items():
        scenes.add_argument(f"--{name}", dest="write", action="store_const", const=write)
    args = parser.parse_args()
    if bool(args.file) != bool(args.config):
        parser.error("FILE and --config go together")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.write:
            scene = args.write(folder)
            args.file, args.config = scene.path, scene.config
        path = args.file or Scene(40, 1e6, spacing_s=0.1237).save(folder / "scene.sigmf-meta")
        config_text = decode_text(args.config.read_bytes()) if args.config else CHANNEL
        report = measure(path, config_text, args.seconds, folder, args.workers)
    print(json.dumps(report, indent=2))
    quick = report["median_ms"] <= MEDIAN_LIMIT_MS and report["p99_ms"] <= P99_LIMIT_MS
    least_share = 0.98 if args.write is write_band else 1
    whole = report["frames_heard"] >= least_share * report["frames_sent"] and not report["samples_dropped"]
    return 0 if quick and whole else 1


if __name__ == "__main__":
    sys.exit(main())
