"""The systemd unit and the Dockerfile, checked without a running systemd or a container engine."""

import configparser
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.air import counting_air
from tests.support.daemon import Daemon, free_port, run_rxd
from tests.support.pluto import StandInPluto

ROOT = Path(__file__).parents[2]
UNIT = (ROOT / "systemd/rxd@.service").read_text()
DOCKERFILE = (ROOT / "Dockerfile").read_text()
PROGRAMS = Path(sys.executable).parent


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def service_settings():
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(UNIT)
    return parser["Service"]


def analyze(folder, text, *command):
    """`systemd-analyze` on an instance of the unit. Its program must exist, so it gets this one's."""
    unit = folder / "rxd@roof.service"
    unit.write_text(text.replace("/opt/rxd/bin", str(PROGRAMS)))
    return run("systemd-analyze", *command, unit)


def test_the_unit_verifies_without_a_remark(tmp_path):
    verify = ("verify", "--recursive-errors=no")
    result = analyze(tmp_path, UNIT, *verify)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
    assert analyze(tmp_path, UNIT.replace("WatchdogSec", "WatchdogSecs"), *verify).returncode != 0


def test_the_units_exposure_is_at_most_3(tmp_path):
    security = ("security", "--offline=true", "--threshold=30")
    result = analyze(tmp_path, UNIT, *security)
    assert result.returncode == 0, result.stdout + result.stderr
    assert analyze(tmp_path, UNIT.replace("CapabilityBoundingSet=\n", ""), *security).returncode != 0


@pytest.mark.parametrize(
    "config", [None, "[source", '[source]\nkind = "soapy"\n[[channel]]\nfrequency_hz = 868e6']
)
def test_a_missing_or_bad_config_ends_in_the_status_that_prevents_a_restart(tmp_path, config):
    if config:
        (tmp_path / "roof.toml").write_text(config)
    service = service_settings()
    _, *arguments = shlex.split(service["ExecStart"].replace("/etc/rxd/%i", str(tmp_path / "roof")))
    assert str(run_rxd(*arguments).returncode) == service["RestartPreventExitStatus"]


def test_the_units_account_is_created_and_is_in_the_group_that_gets_the_radios(tmp_path):
    (tmp_path / "etc").mkdir()
    as_root = ["unshare", "--map-root-user"] * (os.geteuid() != 0)
    assert run(*as_root, "systemd-sysusers", f"--root={tmp_path}", ROOT / "systemd/rxd.conf").returncode == 0
    users, groups = (
        re.findall("(?m)^[^:\n]+", (tmp_path / "etc" / n).read_text()) for n in ("passwd", "group")
    )
    service = service_settings()
    assert users == [service["User"]]
    assert set(groups) == {service["Group"], service["SupplementaryGroups"]}
    rules = (ROOT / "systemd/70-rxd.rules").read_text()
    assert set(re.findall(r'GROUP="(\w+)"', rules)) == {service["SupplementaryGroups"]}


def test_the_dockerfile_passes_hadolint():
    result = run(PROGRAMS / "hadolint", "--no-color", ROOT / "Dockerfile")
    assert (result.returncode, result.stdout) == (0, "")


def test_the_images_health_check_follows_the_radio(tmp_path):
    _, *arguments = json.loads(re.search(r"(?m)^HEALTHCHECK .*? CMD (.*)", DOCKERFILE)[1])
    address = f"127.0.0.1:{free_port()}"

    def check():
        return run(sys.executable, *arguments, env=os.environ | {"RXD_HEALTH_ADDRESS": address}).returncode

    assert check() == 1
    with StandInPluto(counting_air(1e6), plugged=False) as radio:
        config = f'[source]\nuri = "{radio.source["uri"]}"\nsample_rate_hz = 1e6\n'
        config += f'[[channel]]\nfrequency_hz = 868.1e6\nsf = 7\n[metrics]\nlisten = "{address}"\n'
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_state("connecting")
            assert check() == 1
            radio.plug()
            daemon.wait(lambda: check() == 0, "health", timeout_s=30)
