"""What the live page costs `rxd run`: the figures of docs/page.md.

python -m benchmarks.page [--rounds 5] [--seconds 10]

The busy LoRa gateway scene plays in a loop as if from a radio. In each round every case runs in turn, and its
CPU time is divided by that of the case with the page off. A shared host's drift can exceed the page's cost,
so a second ratio avoids it: all of the page's work is on the event loop, and the loop's CPU time is divided
by that of the receiver's threads in the same seconds.
"""

import argparse
import socket
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.scene import write_scene
from rxd.config.web import MAX_CLIENTS
from tests.support.daemon import Daemon, free_port

SETTLE_S = 1.0
WATCH = b"GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n"


@dataclass(frozen=True)
class Case:
    label: str
    page: bool = True
    reading: int = 0
    stalled: int = 0


CASES = (
    Case("page off", page=False),
    Case("no viewer"),
    Case("one viewer", reading=1),
    Case("fifty stalled", stalled=50),
)


@dataclass(frozen=True)
class Usage:
    loop_s: float
    total_s: float
    samples_dropped: int
    received_bytes: int

    @property
    def over_receiver(self):
        return self.total_s / (self.total_s - self.loop_s)


def _cpu_s(pid):
    """Of the event loop's thread, and of all threads."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    times_s = {int(task.name): int((task / "schedstat").read_text().split()[0]) / 1e9 for task in tasks}
    return times_s[pid], sum(times_s.values())


def _read(client, sizes):
    with suppress(OSError):
        while data := client.recv(1 << 16):
            sizes.append(len(data))


def measure(folder, scene, case):
    port, sizes = free_port(), []
    config = (
        f'[source]\nkind = "file"\npath = "{scene.path}"\nloop = true\n'
        f"[processing]\nfile_as_radio = true\n{scene.config.read_text()}"
    )
    if case.page:  # with room for all, so that none is spared by being refused
        config += f'[web]\nlisten = "127.0.0.1:{port}"\nmax_clients = {MAX_CLIENTS}\n'
    with Daemon(folder, config) as daemon, ExitStack() as clients:
        daemon.wait_state("streaming")
        time.sleep(SETTLE_S)
        loop_before_s, total_before_s = _cpu_s(daemon.process.pid)
        for number in range(case.reading + case.stalled):
            client = clients.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(WATCH)
            if number < case.reading:
                threading.Thread(target=_read, args=(client, sizes), daemon=True).start()
        time.sleep(scene.seconds)
        loop_s, total_s = _cpu_s(daemon.process.pid)
        status = daemon.status
    if case.page and not case.stalled and status["outputs"]["web"]["clients"] != case.reading:
        raise SystemExit(f"{case.label}: the viewer was lost")
    return Usage(loop_s - loop_before_s, total_s - total_before_s, status["samples_dropped"], sum(sizes))


def _spread(values):
    values = list(values)
    return f"{median(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=10.0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scene = write_scene(folder, "lora", seconds=args.seconds)
        rounds = [[measure(folder, scene, case) for case in CASES] for _ in range(args.rounds)]
    columns = list(zip(*rounds, strict=True))
    for case, usages in zip(CASES, columns, strict=True):
        pairs = list(zip(usages, columns[0], strict=True))
        print(
            f"{case.label}: {median(each.total_s for each in usages) / args.seconds:.3f} core, "
            f"{_spread(on.total_s / off.total_s for on, off in pairs)} x the page off, "
            f"{_spread(on.over_receiver / off.over_receiver for on, off in pairs)} x by the loop's share, "
            f"{sum(each.samples_dropped for each in usages)} samples dropped, "
            f"{median(each.received_bytes for each in usages) / args.seconds / 1e3:.0f} kB/s read"
        )


if __name__ == "__main__":
    main()
