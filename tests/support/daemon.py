"""A real `rxd run` in its own process, with a plain pyzmq subscriber on it.

with Daemon(tmp_path, '[source]\\nkind = "simulated"\\n[[channel]]\\n...') as daemon:
    daemon.wait_state("streaming")
    packets = daemon.wait_count("packet", 3)
    assert daemon.stop() == 0
"""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import zmq

RXD = (sys.executable, "-m", "rxd")
PATIENCE_S = 240  # enough to compile the kernels on a loaded machine
STOP_LIMIT_S = 5


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_rxd(*args, **options):
    """Run a command to its end. Output is text unless `text=False` is given."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE_S} | options
    return subprocess.run([*RXD, *map(str, args)], check=False, **options)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


class Daemon:
    """Starts on entry. `config` is TOML; a `[publish]` table on a free port is added unless `endpoint` is
    given, in which case the config must publish there itself.

    `messages[topic]` fills in the background, and `arrivals[topic]` with the wall time of each. With
    `on_message(topic, message, arrival)`, only the latest message of a topic is kept.
    """

    def __init__(self, folder, config, *, env=None, endpoint=None, args=(), on_message=None):
        self.folder = Path(folder)
        self.endpoint = endpoint or f"tcp://127.0.0.1:{free_port()}"
        self.config_path = self.folder / "rxd.toml"
        publish = "" if endpoint else f'\n[publish]\nendpoint = "{self.endpoint}"\n'
        self.config_path.write_text(config + publish)
        self.messages = defaultdict(list)
        self.arrivals = defaultdict(list)
        self._command = [*RXD, "run", "--config", str(self.config_path), *args]
        self._env = os.environ | {name: str(value) for name, value in (env or {}).items()}
        self._log_path = self.folder / "rxd.log"
        self._on_message = on_message
        self._leaving = threading.Event()
        self._subscriber = threading.Thread(target=self._subscribe, daemon=True)

    def __enter__(self):
        self._subscriber.start()
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stderr=log, env=self._env, cwd=self.folder
            )
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._stop_subscriber()

    def _subscribe(self):
        with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
            subscriber.linger = 0
            subscriber.reconnect_ivl = 10
            subscriber.subscribe(b"")
            subscriber.connect(self.endpoint)
            while (ready := subscriber.poll(100)) or not self._leaving.is_set():
                if ready:
                    topic, body = subscriber.recv_multipart()
                    self._keep(topic.decode(), time.time(), json.loads(body))

    def _keep(self, topic, arrival, message):
        if self._on_message:
            self._on_message(topic, message, arrival)
            self.messages[topic] = [message]
        else:
            self.arrivals[topic].append(arrival)
            self.messages[topic].append(message)

    def _stop_subscriber(self):
        self._leaving.set()
        self._subscriber.join()

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    def events(self, name=None):
        """The JSON log lines so far, or those of one event. Radio libraries print other lines too."""
        lines = [line for line in self.log.splitlines() if line.startswith("{") and line.endswith("}")]
        return [event for event in map(json.loads, lines) if name in (None, event["event"])]

    @property
    def status(self):
        """The latest status message, or {} before the first."""
        return (self.messages["status"] or [{}])[-1]

    @property
    def payloads(self):
        return [bytes.fromhex(packet["payload"]) for packet in self.messages["packet"]]

    def wait(self, condition, what="the condition", timeout_s=PATIENCE_S):
        """The first true value of `condition()`. Fails with the log if the daemon ends or time runs out."""

        def checked():
            value = condition()
            assert value or self.process.poll() is None, f"rxd exited with {self.process.returncode}"
            return value

        try:
            return wait_for(checked, what, timeout_s)
        except AssertionError as error:
            raise AssertionError(f"{error}\nstatus: {self.status}\n{self.log[-4000:]}") from None

    def wait_count(self, topic, count, timeout_s=PATIENCE_S):
        """All messages of `topic`, once there are at least `count`."""
        self.wait(lambda: len(self.messages[topic]) >= count, f"{count} {topic} messages", timeout_s)
        return list(self.messages[topic])

    def wait_status(self, condition, timeout_s=PATIENCE_S):
        """The first status that meets `condition`, from the latest one on."""
        first = max(len(self.messages["status"]) - 1, 0)
        return self.wait(
            lambda: next(filter(condition, self.messages["status"][first:]), None), "a status", timeout_s
        )

    def wait_state(self, *states, timeout_s=PATIENCE_S):
        return self.wait_status(lambda status: status["source_state"] in states, timeout_s)

    def stop(self, number=signal.SIGTERM):
        """Signal the daemon, collect its last messages and return its exit status. Fails after 5 s."""
        self.process.send_signal(number)
        status = self.process.wait(STOP_LIMIT_S)
        self._stop_subscriber()
        return status
