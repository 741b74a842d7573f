"""`rxd devices`. It is never run without a limit, and searches run where there is no network."""

import argparse
import json
import os
import subprocess
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.cli import devices
from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.sources import discovery, libiio
from rxd.sources.soapy import SoapySource
from tests.support.air import counting_air
from tests.support.daemon import RXD, run_rxd
from tests.support.pluto import SERIAL, StandInPluto
from tests.support.soapy import StandInSoapy


def search(*flags):
    isolated = ["unshare", "--net"] + ["--map-root-user"] * (os.geteuid() != 0)
    return subprocess.run([*isolated, *RXD, "devices", *flags], capture_output=True, text=True, timeout=120)


@pytest.fixture
def soapy(tmp_path, monkeypatch):
    monkeypatch.setenv("STAND_IN_FOLDER", str(tmp_path))
    with StandInSoapy(counting_air(1e6), tmp_path) as radio:
        yield radio


def test_a_soapy_radios_snippet_opens_it(soapy):
    result = search("--driver", "standin")
    assert result.returncode == 0
    assert "\x1b" not in result.stdout
    table = tomllib.loads(result.stdout)["source"]
    assert table == {"kind": "soapy", "device": "driver=standin,serial=00000042"}
    assert soapy.events() == []  # a radio in use is not disturbed
    source = SoapySource(SourceConfig(**table), 1e6, 868e6)
    assert source.open().sample_rate_hz == 1e6
    source.close()


def test_probing_lists_what_the_keys_take(soapy):
    offers = json.loads(search("--driver", "driver=standin", "--probe", "--json").stdout)["offers"]
    assert offers["gain_db"] == '0 to 49.6, or "auto"'
    assert offers["gains_db"] == "LNA 0 to 30, VGA 0 to 19.6"
    assert (offers["antenna"], offers["settings"]) == ("RX, LNAW", "biastee, direct_samp")
    assert offers["sample_rate_hz"].endswith("to 3.2 MS/s")
    assert soapy.events() == ["make", "unmake"]


def test_finding_nothing_is_no_error(soapy):
    soapy.unplug()
    result = search("--driver", "standin")
    assert (result.returncode, result.stdout) == (0, "")
    assert "no radio found" in result.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--driver", "not_installed"), "apt install"),
        (("--driver", "serial=1"), "names no driver"),
        (("--uri", "ip:"), "does not name a Pluto"),
    ],
)
def test_a_limit_that_cannot_work_is_refused(flags, words):
    result = search(*flags)
    assert result.returncode == 2
    assert words in result.stderr


def test_a_pluto_is_asked_by_address_and_left_alone():
    with StandInPluto(counting_air(1e6)) as radio:
        result = run_rxd("devices", "--uri", radio.source["uri"])
        assert tomllib.loads(result.stdout)["source"] == radio.source
        assert SERIAL in result.stdout
        assert "39999871" in result.stdout
        assert radio.settings() == {}
        radio.unplug()
        result = run_rxd("devices", "--uri", radio.source["uri"])
    assert (result.returncode, result.stdout) == (0, "")
    assert "Connection refused" in result.stderr


def test_libiio_scans_one_backend_and_one_that_fails_gives_nothing():
    assert libiio.scan("no-such-backend") == {}


def test_scanned_plutos_are_named_by_what_survives_a_replug(monkeypatch):
    found = {
        "usb": {
            "usb:1.7.5": "0456:b673 (Analog Devices Inc. PlutoSDR (ADALM-PLUTO)), serial=ab12",
            "usb:1.8.5": "0456:b672 (Analog Devices Inc. M2k (ADALM-2000)), serial=cd34",
        },
        "ip": {"ip:127.0.0.1": "127.0.0.1 (Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)), serial=ef56"},
    }
    monkeypatch.setattr(libiio, "scan", found.get)
    assert [radio.source for backend in found for radio in discovery.scan_plutos(backend)] == [
        {"kind": "pluto", "uri": "usb:", "serial": "ab12"},
        {"kind": "pluto", "uri": "ip:127.0.0.1"},
    ]


def test_one_missing_library_does_not_hide_the_others_radios(monkeypatch, capsys):
    def missing():
        raise InputError("install it with this command")

    radio = discovery.Radio("One", {"kind": "soapy", "device": "driver=standin"})
    monkeypatch.setattr(devices, "searches", lambda _: [missing, missing, lambda: [radio]])
    assert devices.run(argparse.Namespace(driver=[], uri=[], json=False)) == 0
    assert capsys.readouterr() == (devices.snippet(radio) + "\n", "install it with this command\n")


@given(st.text(), st.text(), st.text())
def test_a_snippet_is_printable_toml_whatever_the_radio_says(label, device, offer):
    text = devices.snippet(discovery.Radio(label, {"device": device}, {"antenna": offer}))
    assert tomllib.loads(text) == {"source": {"device": device}}
    assert text.replace("\n", "").isprintable()
