import re
from pathlib import Path

import pytest

from rxd.cli import demo
from rxd.cli.main import COMMANDS
from tests.support.daemon import run_rxd


def test_help_and_version(rxd):
    assert all(name in rxd("--help").out for name in COMMANDS)
    assert re.fullmatch(r"rxd \d+\.\d+\.\d+\n", rxd("--version").out)
    assert rxd().status == rxd("transmit").status == 2


@pytest.mark.parametrize("command", ["run", "replay", "demo", "synth"])
def test_the_manual_has_every_flag(rxd, command):
    manual = Path(__file__).parents[2].joinpath("docs/commands.md").read_text()
    usage = rxd(command, "--help").out.partition("\n\n")[0]
    flags = set(re.findall(r"--[a-z-]+", usage))
    assert flags
    assert flags <= set(re.findall(r"--[a-z-]+", manual))


def test_a_file_name_cannot_steer_the_terminal(rxd):
    result = rxd("replay", "\x1b[2Jabsent.cf32")
    assert result.status == 2
    assert "absent.cf32" in result.err
    assert "\x1b" not in result.err


def test_a_letter_that_the_terminal_lacks_is_escaped(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    result = run_rxd("check", "--plan", "meshtastic-us-longfast@Mökki")
    assert (result.returncode, result.stdout.splitlines()[0]) == (0, r"meshtastic-us-longfast@M\xf6kki: ok")


def test_the_demo_ends_by_itself_with_every_frame():
    result = run_rxd("demo")
    assert result.returncode == 0, result.stderr
    assert all(frame.payload.decode() in result.stdout for frame in demo.SCRIPT)


def test_the_demo_fails_if_a_frame_is_missing(rxd, monkeypatch):
    monkeypatch.setattr(demo, "SCRIPT", (demo.Frame(0.05, 0, "lora", 7, -40, 0, b"too weak"),))
    result = rxd("demo")
    assert result.status == 1
    assert "too weak" in result.err
