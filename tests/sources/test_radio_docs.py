"""docs/radios.md says what rxd does."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.air import counting_air
from tests.support.daemon import json_lines, run_rxd
from tests.support.pluto import StandInPluto

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "radios.md").read_text()
CONFIGS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("text", CONFIGS, ids=range(len(CONFIGS)))
def test_the_configs_are_valid(tmp_path, text):
    (tmp_path / "rxd.toml").write_text(text)
    result = run_rxd("check", "--config", tmp_path / "rxd.toml")
    assert result.returncode == 0, result.stderr


def test_what_the_example_sends_from_a_pluto_decodes(tmp_path):
    (tmp_path / "payloads.txt").write_text("48656c6c6f\n")
    synth = re.search(r"(?m)^rxd (synth test\.cf32 .*)", PAGE)[1]
    assert run_rxd(*synth.split(), cwd=tmp_path).returncode == 0
    _, *arguments = re.search(r"send_pluto\.py (.*) \d+\n", PAGE)[1].split()
    with StandInPluto(counting_air(1e6)) as radio:
        command = [sys.executable, DOCS / "examples/send_pluto.py", radio.source["uri"], *arguments, "0"]
        subprocess.run(command, cwd=tmp_path, check=True, timeout=60)
    (tmp_path / "sent.ci16").write_bytes(radio.transmitted)
    tuning = ("--rate", radio.settings()["rate_hz"], "--center", radio.settings()["tx_center_hz"])
    channel = ("--frequency", "868.1M", "--bandwidth", "125k", "--sf", 7)
    result = run_rxd("replay", tmp_path / "sent.ci16", *tuning, *channel, "--json")
    assert [packet["payload"] for packet in json_lines(result.stdout)] == ["48656c6c6f"]
