"""Flags in place of a config, as `rxd check` shows them and `rxd run` uses them."""

import os
import pty
import re
import select
import subprocess

import pytest

from rxd.config.loading import parse_config
from tests.support.air import Air
from tests.support.daemon import PATIENCE_S, RXD, free_port
from tests.support.scene import CENTER_HZ, FREQUENCY_HZ, Scene
from tests.support.soapy import StandInSoapy


def summary(text):
    """The lines below the title, but for those that come from timing this machine."""
    lines = [line.removeprefix("# ") for line in text.partition("\n\n")[0].splitlines()[1:]]
    return [line for line in lines if not line.startswith("  load") and "fall behind" not in line]


@pytest.mark.parametrize(
    "flags",
    [
        "--device driver=rtlsdr --plan meshtastic-us-longfast",
        "--device driver=airspy --plan eu868,meshtastic-eu868-longfast --gain auto --web",
        "--uri 127.0.0.1 --plan eu868 --sf 7-9 --gain 40.5 --ppm -3 --web 8000",
        "--rtl-tcp localhost --center 868M --rate 2M --offset -200k,300k --implicit 9 --invert-iq --damaged",
        "--device rtlsdr --frequency 433.175M --raw --receiver coherent --pcap it's\\\".pcap",
    ],
)
def test_check_prints_a_config_that_means_the_same_as_the_flags(rxd, tmp_path, flags):
    made = rxd("check", *flags.split())
    assert made.status == 0, made.err
    (tmp_path / "rxd.toml").write_text(made.out)
    kept = rxd("check", "--config", tmp_path / "rxd.toml")
    assert kept.status == 0, kept.err
    assert summary(kept.out) == summary(made.out) != []


def test_the_config_to_keep_leaves_the_tuning_to_rxd(rxd):
    config = parse_config(rxd("check", "--device", "rtlsdr", "--plan", "eu868", "--gain", "30").out.encode())
    assert config.plan == ("eu868",)
    assert config.source.model_dump(exclude_unset=True) == {
        "kind": "soapy",
        "device": "driver=rtlsdr",
        "gain_db": 30,
    }


def test_check_estimates_the_load_and_warns_of_one_that_no_core_can_carry(rxd):
    def load(*flags):
        out = rxd("check", "--device", "hackrf", *flags).out
        return float(re.search(r"load +about ([\d.]+) core", out)[1]), "may fall behind" in out

    light = load("--plan", "meshtastic-us", "--rate", "1M")
    heavy = load("--rate", "200M", "--frequency", ",".join(f"{900 + n / 10}M" for n in range(800)))
    assert light[0] < heavy[0] / 20
    assert (light[1], heavy[1]) == (False, True)


def test_flags_amend_a_config(rxd, tmp_path):
    (tmp_path / "c").write_text('plan = "eu868"\n[source]\nuri = "usb:"\nsample_rate_hz = 2e6\n')
    out = rxd("check", "-c", tmp_path / "c", "--rtl-tcp", "localhost", "--frequency", "867.5M").out
    assert "rtl_tcp localhost:1234" in out and "2 MS/s around" in out
    assert "channel 1   867.5 MHz" in out and "sync word 0x34" in out and "channel 2" not in out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --config FILE, or a radio"),
        ("--device rtlsdr", "give --plan"),
        ("--device rtlsdr --uri usb: --plan eu868", "not allowed with"),
        ("--device serial=1 --plan eu868", "--device: 'serial=1' names no driver"),
        ("--device rtlsdr --plan eu868 --gain loud", "--gain: 'loud'"),
        ("--device rtlsdr --offset 100k", "give --center"),
        ("--device rtlsdr --frequency 868.1", "--frequency 868.1 looks like MHz"),
        ("--device rtlsdr --plan eu868 --web a:b", "--web: "),
    ],
)
def test_a_mistake_names_its_flag(rxd, flags, cause):
    result = rxd("check", *flags.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err


def test_run_takes_the_radio_from_flags_and_prints_packets_on_a_terminal(tmp_path):
    scene, (screen, terminal) = Scene(4), pty.openpty()
    # The default endpoint may be another test's, and is all that this config changes.
    (tmp_path / "port.toml").write_text(f"[publish]\nendpoint = '{free_port()}'")
    with StandInSoapy(Air(scene.samples, scene.rate_hz), tmp_path / "radio") as radio:
        flags = f"--rate {scene.rate_hz} --center {CENTER_HZ} --frequency {FREQUENCY_HZ} --sf 7,8 --gain 20"
        command = [
            *RXD,
            "run",
            "-c",
            tmp_path / "port.toml",
            "--device",
            radio.source["device"],
            *flags.split(),
        ]
        with subprocess.Popen(command, stdout=terminal, stderr=subprocess.DEVNULL) as process:
            try:
                shown = b""
                while not all(payload in shown for payload in scene.payloads):
                    assert select.select([screen], [], [], PATIENCE_S)[0], shown
                    shown += os.read(screen, 4096)
            finally:
                process.terminate()
                os.close(screen)
                os.close(terminal)
    assert shown.startswith(b"Time ")
    assert process.returncode == 0
