"""The unit under a running systemd, installed by the manual's own commands. `make test-systemd` runs this."""

import json
import os
import re
import time
from pathlib import Path

import pytest

from tests.deploy.container import Container, wait_for

MANUAL = (Path(__file__).parents[2] / "docs/deploy.md").read_text()
TOKEN = "0123456789abcdef0123456789abcdef"
START_LIMIT_S = 5
CHANNELS = "[[channel]]\nfrequency_hz = 868.1e6\nsf = 7\n[[channel]]\nfrequency_hz = 868.3e6\nsf = 7\n"
ROOF = f"""
source = {{ kind = "simulated", interval_s = 0.5 }}
processing = {{ workers = 2 }}
publish = {{ endpoint = "ipc:///run/rxd/roof/packets" }}
journal = {{ path = "packets.jsonl" }}
capture = {{ path = "captures", bursts = "all", max_bytes = "20 MB" }}
metrics = {{}}
web = {{ token_file = "web.token" }}
{CHANNELS}"""


class Instance:
    def __init__(self, host, name):
        self.host, self.unit = host, f"rxd@{name}"

    def __getitem__(self, name):
        return self.host.run(f"systemctl show --value --property {name} {self.unit}")

    def systemctl(self, arguments):
        self.host.run(f"systemctl {arguments} {self.unit}")

    def log(self):
        return self.host.run(f"journalctl --sync; journalctl --output cat --unit {self.unit}")

    def wait_streaming(self):
        wait_for(lambda: (self["ActiveState"], self["StatusText"]) == ("active", "streaming"), "samples")

    def wait_restart(self, pid):
        wait_for(lambda: self["MainPID"] not in (pid, "0"), "a restart", timeout_s=150)


@pytest.fixture(scope="module")
def host():
    commands = re.search(r"(?s)## systemd\n.*?```sh\n(.*?)```", MANUAL)[1]
    commands = re.sub(r"(?m)^udevadm .*\n", "", commands)  # A container runs no udev.
    with Container(os.environ["RXD_SYSTEMD_ROOT"]) as host:
        host.run("cat >/src/rxd.toml", ROOF)
        # On a small board the first start outlasts the usual 90 s. Here a shorter limit stands for that.
        limit = f"[Service]\nTimeoutStartSec={START_LIMIT_S}\n"
        host.run("install -D -m 644 /dev/stdin /etc/systemd/system/rxd@roof.service.d/limit.conf", limit)
        # The token goes beside the config as the manual says, once the group exists.
        token = f"echo {TOKEN} | install -D -m 640 -g rxd /dev/stdin /etc/rxd/web.token\n"
        commands = re.sub(r"(?m)(systemd-sysusers .*\n)", rf"\1{token}", commands)
        host.run(f"cd /src; export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n{commands}")
        yield host


@pytest.fixture
def roof(host):
    roof = Instance(host, "roof")
    roof.systemctl("start")
    roof.wait_streaming()
    yield roof
    print(host.run("journalctl --output cat --cursor-file /run/printed --unit 'rxd@*'"))


def second_instance(host, name, source):
    host.run(f"cat >/etc/rxd/{name}.toml", f"source = {source}\npublish.enabled = false\n{CHANNELS}")
    return Instance(host, name)


def cached_kernels(host):
    return host.run("find /var/cache/rxd -name '*.nbc' -printf '%p %T@\\n' | sort")


def test_the_first_start_compiles_and_only_then_is_ready(roof):
    log = roof.log()
    assert log.index("compiling the receiver") < log.index("Started rxd@roof")
    began_us, ready_us = (
        int(roof[f"{event}TimestampMonotonic"]) for event in ("InactiveExit", "ActiveEnter")
    )
    assert (ready_us - began_us) / 1e6 > START_LIMIT_S
    assert roof["NRestarts"] == "0"


def test_only_the_daemons_group_can_subscribe_to_its_socket_and_read_its_journal(host, roof):
    connect = "import socket; socket.socket(socket.AF_UNIX).connect('/run/rxd/roof/packets')"
    for action in (f'python3 -c "{connect}"', "ls /var/lib/rxd/roof && cat /var/lib/rxd/roof/*.jsonl"):
        for group, allowed in (("rxd", "yes"), ("nogroup", "no")):
            attempt = f"setpriv --reuid nobody --regid {group} --clear-groups sh >/dev/null"
            assert host.run(f"{attempt} && echo yes || echo no", action) == allowed, (group, action)


def test_packets_reach_a_subscriber_the_journal_and_the_captures(host, roof):
    packet = json.loads(host.run("rxd listen ipc:///run/rxd/roof/packets --json --count 1"))
    wait_for(lambda: packet["payload"] in host.run("cat /var/lib/rxd/roof/packets.jsonl"), "the journal", 30)
    wait_for(lambda: ".sigmf-meta" in host.run("ls /var/lib/rxd/roof/captures"), "a capture", 30)
    assert json.loads(host.run("curl -sS 127.0.0.1:9556/health"))["healthy"]


def test_the_live_page_is_served_from_the_installed_package(host, roof):
    def get(path):
        return host.run(f"curl -fsS -H 'Authorization: Bearer {TOKEN}' 127.0.0.1:8556{path}")

    assert "main.js" in get("/")
    for script in host.run("cd /src/rxd/web/static; ls *.js *.css *.svg").split():
        assert get(f"/{script}") == host.run(f"cat /src/rxd/web/static/{script}")
    assert json.loads(get("/api/status"))["source_state"] == "streaming"
    wait_for(lambda: json.loads(get("/api/packets")), "a packet on the page", 30)
    assert host.run("curl -s -o /dev/null -w '%{http_code}' 127.0.0.1:8556/api/status") == "401"


def test_the_daemon_is_confined_and_can_write_only_to_its_own_folders(host, roof):
    pid = roof["MainPID"]
    status = dict(re.findall(r"(\w+):\s+(\S+)", host.run(f"cat /proc/{pid}/status")))
    assert (status["Uid"], int(status["CapBnd"], 16), status["NoNewPrivs"]) == (host.run("id -u rxd"), 0, "1")
    # Root tries, so that the mounts refuse and not the files' modes.
    own = ["/var/cache/rxd", "/var/lib/rxd/roof", "/run/rxd/roof"]
    folders = " ".join([*own, "/opt/rxd", "/etc/rxd", "/usr", "/var/lib/rxd", "/var/log", "/home"])
    script = f"for f in {folders}; do touch $f/probe && rm $f/probe && echo $f; done; true"
    assert host.run(f"nsenter --mount --target {pid} sh -c '{script}'").split() == own


def test_a_stop_is_clean_and_the_next_start_compiles_nothing(host, roof):
    kernels = cached_kernels(host)
    roof.systemctl("stop")
    assert (roof["Result"], roof["ExecMainStatus"]) == ("success", "0")
    assert '"event": "stopped"' in roof.log()
    assert host.run("pgrep --uid rxd || true") == ""
    roof.systemctl("start")
    host.run("rxd listen ipc:///run/rxd/roof/packets --count 4")
    assert cached_kernels(host) == kernels != ""


def test_a_crash_brings_a_restart(roof):
    pid = roof["MainPID"]
    roof.systemctl("kill --kill-whom=main --signal=KILL")
    roof.wait_restart(pid)
    roof.wait_streaming()


@pytest.mark.parametrize("source", ['{ device = "driver=rtlsdr" }', '{ uri = "ip:127.0.0.1" }'])
def test_without_its_radio_an_instance_is_ready_and_says_why(host, roof, source):
    mast = second_instance(host, "mast", source)
    mast.systemctl("start")
    print(wait_for(lambda: re.match("connecting: .+", mast["StatusText"]), "the radio's error", 60)[0])
    mast.systemctl("stop")
    assert (mast["Result"], roof["StatusText"]) == ("success", "streaming")


def test_a_bad_config_is_not_restarted(host):
    wrong = second_instance(host, "wrong", '{ kind = "simulated", gian_db = 3 }')
    wrong.systemctl("start --no-block")
    wait_for(lambda: wrong["ActiveState"] == "failed", "the failure", 60)
    assert (wrong["ExecMainStatus"], wrong["NRestarts"]) == ("2", "0")
    assert "gian_db" in wrong.log()


def test_the_watchdog_restarts_a_hung_daemon_and_spares_a_healthy_one(host, roof):
    healthy = second_instance(host, "healthy", '{ kind = "simulated" }')
    healthy.systemctl("start")
    time.sleep(5)  # Its watchdog, if unfed, would then run out well before the other's.
    pid, began = roof["MainPID"], time.monotonic()
    # With its workers frozen the daemon lives on, and must itself stop feeding the watchdog.
    host.run(f"pkill -STOP --parent {pid}")
    roof.wait_restart(pid)
    print(f"restarted after {time.monotonic() - began:.0f} s")
    assert "Watchdog timeout" in roof.log()
    assert "Watchdog timeout" not in healthy.log()
    roof.wait_streaming()
