import re
import socket
from pathlib import Path

import pytest

from rxd.cli.main import main
from rxd.config import Config
from rxd.config.loading import parse_config
from rxd.config.plans import plan_names
from rxd.config.problems import all_keys

ROOT = Path(__file__).parents[2]
SHIPPED = sorted((ROOT / "config").glob("*.toml"))
CHANNEL = '\n[[channel]]\nfrequency_hz = "868.1M"\n'


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("check opened a socket"))
    monkeypatch.chdir(tmp_path)

    def run(text):
        (tmp_path / "c.toml").write_text(text)
        return main(["check", "--config", "c.toml"]), *capsys.readouterr()

    return run


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_configs_pass_and_write_nothing(path, check, tmp_path):
    status, out, _ = check(path.read_text())
    assert status == 0
    assert "channel 1" in out
    assert ("note" in out) == (path.name == "file.toml")
    assert [p.name for p in tmp_path.iterdir()] == ["c.toml"]


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_configs_hold_with_their_options_switched_on(path):
    text = re.sub(r"^# (?=\[|\w+ = )", "", path.read_text(), flags=re.MULTILINE)
    assert parse_config(text.encode()).channels()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            'plan = "eu868"\n[source]\nkind = "pluto"',
            "2 MS/s (chosen by rxd) around 867.8 MHz (chosen by rxd)",
        ),
        (CHANNEL, "only `rxd replay`"),
        ('[source]\nkind = "pluto"\ncenter_hz = 868.1e6' + CHANNEL, "DC spike"),
        ('[source]\nkind = "simulated"\ngain_db = 3' + CHANNEL, "source.gain_db has no effect"),
        ('[source]\npath = "a\\u001bb.cf32"' + CHANNEL, "a\\x1bb.cf32 does not exist"),
        ('plan = "eu868"' + CHANNEL, "channels 1 and 2 overlap"),
    ],
)
def test_remarks(check, text, expected):
    status, out, _ = check(text)
    assert status == 0
    assert expected in out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[source]\nsample_rate_hz = 1e6\ncenter_hz = 915e6" + CHANNEL, "outside the band"),
        ('[source]\npath = "no.cf32"\nsample_rate_hz = 1e6\ncenter_hz = 915e6' + CHANNEL, "outside the band"),
        ('[source]\npath = "g_915M_1000k.cu8"' + CHANNEL, "outside the band"),
        ('[source]\nkind = "soapy"' + CHANNEL, "source.device is missing"),
        ('[source]\nkind = "simulated"', "nothing to listen for"),
        (
            '[publish.curve]\nsecret_key_file = "no.key"\nallowed_key_files = "no.pub"',
            "cannot read the key file",
        ),
        ("[source", "line 1"),
    ],
)
def test_mistakes_exit_2(check, tmp_path, text, expected):
    (tmp_path / "g_915M_1000k.cu8").write_bytes(bytes(64))
    status, out, err = check(text)
    assert (status, out) == (2, "")
    assert "c.toml: " in err
    assert expected in err


def test_plans_are_listed(capsys):
    assert main(["check", "--list-plans"]) == 0
    assert tuple(line.split()[0] for line in capsys.readouterr().out.splitlines()) == plan_names()


def test_the_reference_has_every_key_in_its_section_and_no_other():
    text = (ROOT / "docs/configuration.md").read_text()
    documented, table = set(), None
    for line in text.splitlines():
        if line.startswith("## "):
            heading = re.fullmatch(r"## `\[+([\w.]+)\]+`", line)
            table = tuple(heading[1].split(".")) if heading else () if line == "## `plan`" else None
            documented.add(table)
        elif table is not None and (row := re.match(r"\| `([\w.]+)` \|", line)):
            documented.add((*table, *row[1].split(".")))
    assert documented - {None, ()} | {("forward",)} == set(all_keys(Config))
    assert [path.name for path in SHIPPED if f"config/{path.name}" not in text] == []
    for example in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        assert parse_config(example.encode()).model_fields_set
