"""From samples to readable lines, through the real commands."""

import base64
import contextlib
import json
import subprocess
import sys

import pytest

from rxd.cli.main import main
from rxd.config.decode import network_names
from rxd.errors import InputError
from tests.support import networks
from tests.support.bursts import ANY_PORT, CLOCK, WAIT_S, make_burst, message_validator, open_outputs

KEY = networks.APP_KEY
KEYS = f'meshtastic = [{{ name = "Shed", psk = "{base64.b64encode(KEY).decode()}" }}]\n'
PACKETS = [networks.meshtastic_text("open"), networks.meshtastic_text("private", key=KEY, channel="Shed")]
PLAN = "meshtastic-eu868-shortfast"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mesh")
    (folder / "keys.toml").write_text(KEYS)
    (folder / "payloads.txt").write_text("\n".join(packet.hex() for packet in PACKETS))
    flags = "--waveform lora --sf 7 --bandwidth 250k --rate 1M --center 869.525M --sync-word 0x2B --snr 10"
    assert (
        main(
            [
                "synth",
                str(folder / "mesh.sigmf-meta"),
                "--payloads",
                str(folder / "payloads.txt"),
                *flags.split(),
            ]
        )
        == 0
    )
    return folder


@pytest.mark.parametrize(
    ("flags", "texts"),
    [
        ("", [None, None]),
        ("--decode", ["open", "closed"]),
        ("--decode aprs,lorawan", [None, None]),
        (f"--plan {PLAN} --decode none", [None, None]),
        (f"--plan {PLAN} --keys keys.toml", ["open", "private"]),
        ("--plan meshtastic-eu868-all", ["open", "closed"]),
    ],
)
def test_replay_adds_decoded_only_when_asked(folder, monkeypatch, capsys, flags, texts):
    monkeypatch.chdir(folder)
    assert main(["replay", "mesh.sigmf-meta", "--json", "--workers", "1", *flags.split()]) == 0
    out, err = capsys.readouterr()
    messages = [json.loads(line) for line in out.splitlines()]
    assert [message["payload"] for message in messages] == [packet.hex() for packet in PACKETS]
    bodies = [
        message["decoded"].get("body", {"text": "closed"}) if "decoded" in message else {}
        for message in messages
    ]
    assert [body.get("text") for body in bodies] == texts
    for message in messages:
        message_validator().validate(message)
    assert KEY.hex() not in out + err
    assert base64.b64encode(KEY).decode() not in out + err


def test_check_reads_the_keys_file_and_shows_none_of_it(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    flags = ["check", "--device", "driver=rtlsdr", "--plan", PLAN, "--keys"]
    assert main([*flags, "keys.toml"]) == 0
    out = capsys.readouterr().out
    assert 'keys_file = "keys.toml"' in out
    assert base64.b64encode(KEY).decode() not in out
    assert main([*flags, "payloads.txt"]) == 2


def test_listen_decodes_with_keys_that_the_daemon_lacks(folder):
    with open_outputs(ANY_PORT) as outputs:
        command = [sys.executable, "-m", "rxd", "listen", outputs.endpoint, "--count", "1"]
        command += ["--keys", str(folder / "keys.toml")]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as listener:
            try:
                for _ in range(WAIT_S * 10):  # until it has subscribed
                    outputs.burst(make_burst(PACKETS[1], sync_word=0x2B), CLOCK)
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        listener.wait(0.1)
                        break
            finally:
                listener.kill()
            assert listener.stdout.read().endswith('meshtastic  !11223344 > all on Shed: "private"\n')


def test_a_file_after_a_bare_decode_flag_is_explained():
    with pytest.raises(InputError, match="goes before --decode"):
        network_names("mesh.sigmf-meta")
