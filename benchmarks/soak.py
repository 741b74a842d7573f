"""`rxd run` on stand-in radios that keep failing: no frame lost outside a gap, none twice, nothing leaking.

    python -m benchmarks.soak [--minutes 20] [--faults 100] [--radio pluto]

Each radio gets its own daemon, its own faults, and the whole time. Every output is on, with a real peer on
loopback, and the outputs have faults too. A line of progress goes to standard error at each fault.
Exits 1 if a check fails.
"""

import argparse
import contextlib
import http.client
import itertools
import json
import random
import statistics
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pamoja.gateway import PacketKind

from tests.support.air import Air
from tests.support.daemon import Daemon, free_port
from tests.support.mosquitto import Broker, Consumer
from tests.support.network_server import EUI, Server
from tests.support.pluto import StandInPluto
from tests.support.scene import Scene, toml_table, unix_time
from tests.support.soapy import StandInSoapy

RATES_HZ = {"pluto": 600e3, "soapy": 300e3}
EDGE_S = 0.05  # a Pluto tells where a gap is only to within a buffer or two
TIME_LIMIT_S = 0.05
MEMORY_LIMIT_MB = 5
RECOVERY_LIMIT_S = 30
VISIT_S = 20
FAULTS = (
    *("overflow", "dropped link", "short stall", "broker restart"),
    *("overflow", "long stall", "files deleted"),
)


class Peers(contextlib.ExitStack):
    """What stands at the far end of each output: a broker, a network server, a scraper and a viewer."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.counts = Counter()
        self._metrics = f"127.0.0.1:{free_port()}"
        self._page = f"127.0.0.1:{free_port()}"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self._leaving = threading.Event()

    def __enter__(self):
        self.broker = self.enter_context(Broker(self.folder, "persistence true"))
        self.consumer = self.enter_context(Consumer(self.broker.port, "rxd/+/packet", name="soak"))
        self._server = self.enter_context(Server())
        for job in (self._acknowledge, self._scrape, self._view):
            threading.Thread(target=job, daemon=True).start()
        self.callback(self._leaving.set)
        return self

    @property
    def config(self):
        """The sizes are small, so that the journal rotates and old captures are deleted throughout."""
        tables = {
            "journal": {"path": "packets.jsonl", "max_bytes": 200_000, "keep_files": 2},
            "pcap": {"path": "packets.pcap"},
            "capture": {"bursts": "all", "max_bytes": 5_000_000},
            "metrics": {"listen": self._metrics},
            "web": {"listen": self._page},
            "decode": {},
            "forward.mqtt": {"server": f"127.0.0.1:{self.broker.port}", "gateway_id": "soak"},
            "forward.semtech_udp": {"server": f"127.0.0.1:{self._server.port}", "gateway_eui": EUI},
        }
        return "".join(toml_table(name, values) for name, values in tables.items())

    def delete_files(self):
        for name in ("packets.jsonl", "packets.pcap"):
            (self.folder / name).unlink(missing_ok=True)

    def _acknowledge(self):
        while not self._leaving.is_set():
            with contextlib.suppress(OSError):
                _, datagram = self._server.next(PacketKind.PUSH_DATA, b"rxpk")
                self.counts["semtech_uplinks"] += len(json.loads(datagram[12:])["rxpk"])

    def _scrape(self):
        while not self._leaving.wait(5):
            with (
                contextlib.suppress(OSError),
                self._opener.open(f"http://{self._metrics}/metrics", timeout=5) as page,
            ):
                self.counts["scrapes"] += b"rxd_" in page.read()

    def _view(self):
        """Follow the live page's stream, and leave it every so often."""
        while not self._leaving.wait(1):
            with (
                contextlib.suppress(OSError, http.client.HTTPException),
                self._opener.open(f"http://{self._page}/api/events", timeout=5) as stream,
            ):
                self.counts["page_visits"] += 1
                until = time.monotonic() + VISIT_S
                while time.monotonic() < until and (line := stream.readline()):
                    self.counts["page_updates"] += line.startswith(b"data:")


def inject(radio, peers, kind, rng):
    if kind == "files deleted":
        peers.delete_files()
        return
    if kind == "overflow":
        lost_s = rng.uniform(0.02, 0.4)
        radio.overflow(lost_s)
        time.sleep(lost_s)
        return
    begin, end, duration_s = {
        "dropped link": (radio.unplug, radio.plug, rng.uniform(0.1, 1.2)),
        "short stall": (radio.stall, radio.resume, rng.uniform(0.2, 0.8)),
        "long stall": (radio.stall, radio.resume, rng.uniform(2.3, 3.0)),
        "broker restart": (peers.broker.stop, peers.broker.start, rng.uniform(1, 4)),
    }[kind]
    begin()
    time.sleep(duration_s)
    end()


def recovers(daemon, moment):
    """Whether a frame sent after `moment` is published in good time."""
    while time.time() < moment + RECOVERY_LIMIT_S:
        assert daemon.process.poll() is None, daemon.log[-4000:]
        if any(unix_time(each) > moment for each in daemon.messages["packet"]):
            return True
        time.sleep(0.2)
    return False


def usage(pid):
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return {
        "memory_mb": int(fields["VmRSS"].split()[0]) / 1024,
        "threads": int(fields["Threads"]),
        "descriptors": len(list(Path(f"/proc/{pid}/fd").iterdir())),
    }


def untouched_frames(scene, radio, begin, end):
    """The (lap, index) of each frame sent from `begin` to `end`, and of those clear of gaps."""
    air, runs, edge = radio.air, radio.delivered(), EDGE_S * scene.rate_hz
    sent, untouched = set(), set()
    for lap in range(int((end - air.epoch) / air.period_s) + 1):
        for index, frame in enumerate(scene.frames):
            first, last = (sample + lap * len(air.samples) for sample in (frame.start, frame.stop))
            if begin < air.time_of(first) and air.time_of(last) < end:
                sent.add((lap, index))
                if any(start + edge <= first and last <= stop - edge for start, stop in runs):
                    untouched.add((lap, index))
    return sent, untouched


def soak(name, seconds, fault_count, frames_per_s, folder):
    scene = Scene(32, RATES_HZ[name], spacing_s=1 / frames_per_s)
    air = Air(scene.samples, scene.rate_hz)
    heard, time_errors, sequence = Counter(), [], Counter()

    def on_message(topic, message, _):
        sequence["gaps"] += topic in sequence and message["seq"] != sequence[topic] + 1
        sequence[topic] = message["seq"]
        if topic == "packet" and bytes.fromhex(message["payload"]) not in scene.payloads:
            sequence["wrong"] += 1
        elif topic == "packet":
            lap, index, error_s = scene.locate(message, air)
            heard[lap, index] += 1
            time_errors.append(abs(error_s))

    rng, faults, usages = random.Random(1), [], []
    kinds = itertools.cycle(FAULTS)
    slow_recoveries = 0
    radio = StandInPluto(air) if name == "pluto" else StandInSoapy(air, folder / "radio")
    with (
        radio,
        Peers(folder) as peers,
        Daemon(folder, scene.radio_config(radio) + peers.config, on_message=on_message) as daemon,
    ):
        daemon.wait_state("streaming")
        begin = time.time()
        for number in range(fault_count):
            time.sleep(max(begin + (number + 0.3) * seconds / fault_count - time.time(), 0) + rng.random())
            usages.append(usage(daemon.process.pid))
            faults.append(next(kinds))
            print(f"{name} {time.time() - begin:.0f} s: {faults[-1]} {usages[-1]}", file=sys.stderr)
            inject(radio, peers, faults[-1], rng)
            slow_recoveries += not recovers(daemon, time.time() + 0.7)
        time.sleep(max(begin + seconds - time.time(), 0))
        end = time.time()
        time.sleep(0.5)
        exit_status = daemon.stop()
        sent, untouched = untouched_frames(scene, radio, begin, end)

    quarter = max(len(usages) // 4, 1)
    early, late = usages[quarter : 2 * quarter], usages[-quarter:]
    levels = {
        key: [statistics.median(each[key] for each in part) for part in (early, late)] for key in usages[0]
    }
    report = {
        "radio": name,
        "minutes": round((end - begin) / 60, 1),
        "faults": Counter(faults),
        "reconnects": daemon.status["reconnects"],
        "overflows": daemon.status["overflows"],
        "slow_recoveries": slow_recoveries,
        "samples_dropped": daemon.status["samples_dropped"],
        "outputs": daemon.status.get("outputs"),
        "packets_published": heard.total(),
        "packets_over_mqtt": len({message["seq"] for message in peers.consumer.of("packet")}),
        **peers.counts,
        "frames_sent": len(sent),
        "frames_heard": len(sent & heard.keys()),
        "frames_clear_of_gaps": len(untouched),
        "lost_clear_of_gaps": len(untouched - heard.keys()),
        "published_twice": sum(count > 1 for count in heard.values()),
        "wrong_payloads": sequence["wrong"],
        "seq_gaps": sequence["gaps"],
        "worst_time_error_ms": round(1000 * max(time_errors), 1),
        **{
            f"{key}_second_and_last_quarter": [round(level, 1) for level in pair]
            for key, pair in levels.items()
        },
        **{f"{key}_peak": round(max(each[key] for each in usages), 1) for key in usages[0]},
        "exit_status": exit_status,
    }
    must_be_zero = (
        *("lost_clear_of_gaps", "published_twice", "wrong_payloads"),
        *("seq_gaps", "slow_recoveries", "exit_status"),
    )
    failed = [key for key in must_be_zero if report[key]]
    failed += [
        key for key, (a, b) in levels.items() if b - a > (MEMORY_LIMIT_MB if key == "memory_mb" else 0)
    ]
    failed += [
        key
        for key in ("packets_over_mqtt", "semtech_uplinks", "scrapes", "page_updates")
        if not report.get(key)
    ]
    failed += ["time"] * (max(time_errors) > TIME_LIMIT_S) + ["no frame was clear of gaps"] * (not untouched)
    return report | {"failed": failed}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--faults", type=int, help="for each radio (default: 6 a minute)")
    parser.add_argument("--radio", choices=RATES_HZ, help="(default: both at once)")
    parser.add_argument("--frames-per-second", type=float, default=5)
    args = parser.parse_args()
    fault_count = max(args.faults or round(6 * args.minutes), 2)

    def run(name):
        with tempfile.TemporaryDirectory() as folder:
            return soak(name, 60 * args.minutes, fault_count, args.frames_per_second, Path(folder))

    with ThreadPoolExecutor() as pool:
        reports = list(pool.map(run, [args.radio] if args.radio else RATES_HZ))
    print(json.dumps(reports, indent=2))
    return 1 if any(report["failed"] for report in reports) else 0


if __name__ == "__main__":
    sys.exit(main())
