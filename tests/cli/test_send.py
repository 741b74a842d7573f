"""`rxd send`, through the real radio libraries, over stand-ins that keep what left their antennas."""

import contextlib
import os
import signal
import subprocess
import threading

import numpy as np
import pytest

from rxd.sending.placement import RMS
from rxd.transmit import Impairments, render
from rxd.transmit.modulator import Modulation
from tests.support.air import Air
from tests.support.daemon import RXD, json_lines, wait_for
from tests.support.pluto import StandInPluto
from tests.support.soapy import StandInSoapy

FREQUENCY_HZ = 868.1e6
RADIOS = ["pluto", "hackrf", "plutosdr", "transmits"]
LONG = "ab" * 300  # a third of a second at SF7: more than one buffer on every radio


@pytest.fixture
def plug(tmp_path):
    """Makes a stand-in, with the flags that send through it at a gain that it takes."""
    with contextlib.ExitStack() as stack:

        def make(kind, *habits):
            air = Air(np.zeros(8), 1e6)
            if kind == "pluto":
                radio = stack.enter_context(StandInPluto(air))
                radio.flags = ["--uri", radio.source["uri"], "--gain", "-30"]
            else:
                radio = stack.enter_context(StandInSoapy(air, tmp_path / "radio", habits=[kind, *habits]))
                radio.flags = ["--device", radio.source["device"], "--gain", "20"]
            radio.flags += ["--frequency", "868.1M"]
            return radio

        yield make


@pytest.fixture
def send(rxd, tmp_path):
    def run(radio, lines, flags="--duty-cycle 100"):
        (tmp_path / "payloads.txt").write_text(lines)
        return rxd("send", *radio.flags, "--payloads", tmp_path / "payloads.txt", *flags.split())

    return run


def error_db(keying, modulation, payload):
    """How far what was aired is from the whole, unbroken burst, on the right frequency and at its level."""
    shift = Impairments(offset_hz=FREQUENCY_HZ - keying.center_hz)
    ideal = (
        RMS * render(modulation.frame(payload), modulation.bandwidth_hz, keying.sample_rate_hz, shift).samples
    )
    # The faint ends of a burst round to zero, so find it by where it first reaches half its level.
    start = np.argmax(np.abs(keying.samples) > RMS / 2) - np.argmax(np.abs(ideal) > RMS / 2)
    padded = np.pad(keying.samples, (0, len(ideal)))
    errors = [padded[at : at + len(ideal)] - ideal for at in range(start - 8, start + 9)]
    return 10 * np.log10(min(np.vdot(error, error).real for error in errors) / np.vdot(ideal, ideal).real)


@pytest.mark.parametrize("kind", RADIOS)
def test_bursts_of_any_length_go_out_whole_and_the_radio_is_left_silent(plug, send, kind):
    radio = plug(kind, "roomy")
    payloads = ["00ff", LONG if kind != "hackrf" else "ab" * 40]
    result = send(radio, "\n".join(payloads))
    assert result.status == 0, result.err
    for keying, payload in zip(radio.aired(), payloads, strict=True):
        assert error_db(keying, Modulation(), bytes.fromhex(payload)) < -30  # 8 bits allow -34
        assert np.abs(keying.samples).max() < 0.7
        assert FREQUENCY_HZ - keying.center_hz == 187_500
    assert radio.emissions() == []
    settings = radio.settings()
    if kind == "pluto":
        tones = {float(value) for name, value in radio.values.items() if name.startswith("tone")}
        assert (settings["tx_gain_db"], tones) == (-30, {0})
    else:
        assert settings["tx:gain_db"] == 20
    if kind == "hackrf":
        assert (settings["tx:rate_hz"], settings["tx:bandwidth_hz"]) == (8e6, 1.75e6)


@pytest.mark.parametrize(
    ("flags", "fields"),
    [
        ("--coding fec --sf 8", {"waveform": "psk-css", "coding": "fec", "sf": 8}),
        ("--waveform lora --sf 6", {"waveform": "lora", "sf": 6}),
        ("--waveform lora --sync-word 0x34 --rate 521k", {"waveform": "lora", "sync_word": 0x34}),
    ],
)
def test_what_a_pluto_sends_decodes(plug, rxd, tmp_path, flags, fields):
    radio = plug("pluto")
    radio.values["tx_fpga_rate_hz"] = "3840000"  # another program left the interpolator on
    assert rxd("send", *radio.flags, "--text", "héllo", *flags.split()).status == 0
    (keying,) = radio.aired()
    keying.samples.tofile(tmp_path / "aired.cf32")
    tuning = ("--rate", keying.sample_rate_hz, "--center", keying.center_hz)
    channel = ("--frequency", FREQUENCY_HZ, "--bandwidth", "125k", "--sf", "6-8")
    (packet,) = json_lines(rxd("replay", tmp_path / "aired.cf32", *tuning, *channel, "--json").out)
    assert (fields | {"payload": "héllo".encode().hex()}).items() <= packet.items()
    assert abs(packet["cfo_hz"]) < 5


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        *((kind, "starve") for kind in RADIOS),
        *(("pluto", "flag"), ("transmits", "flag"), ("plutosdr", "failed_push")),
    ],
)
def test_a_damaged_burst_is_reported_and_the_next_still_goes(plug, send, kind, fault):
    radio = plug(kind, "roomy")
    if kind == "pluto":
        radio.tx_fault = fault
    else:
        radio.fault(fault)
    result = send(radio, f"{LONG if kind == 'pluto' else 'ab' * 20}\n01\n")
    assert result.status == 1
    assert "line 1 did not go out whole" in result.err
    assert "line 2" not in result.err
    assert error_db(radio.aired()[-1], Modulation(), b"\x01") < -30
    assert radio.emissions() == []


@pytest.mark.parametrize(("kind", "fault"), [("pluto", "drop"), ("transmits", "jammed")])
def test_a_radio_that_fails_in_a_burst_is_left_silent(plug, send, monkeypatch, kind, fault):
    monkeypatch.setattr("rxd.sending.soapy._STALLED_S", 0.1)
    radio = plug(kind)
    if kind == "pluto":
        radio.tx_fault = fault
    else:
        radio.fault(fault)
    result = send(radio, LONG)
    if kind == "pluto":
        wait_for(lambda: not radio.connections, timeout_s=30)
    assert (result.status, radio.emissions()) == (1, [])
    assert "lost the Pluto" in result.err or "has taken no samples" in result.err


@pytest.mark.parametrize(
    ("kind", "number"), [("pluto", signal.SIGTERM), ("plutosdr", signal.SIGINT), ("transmits", signal.SIGHUP)]
)
def test_a_signal_cuts_a_burst_short_and_leaves_the_radio_silent(plug, send, kind, number):
    radio = plug(kind)

    def signal_once_on_air():
        wait_for(radio.transmitting, timeout_s=60)
        os.kill(os.getpid(), number)

    earlier = signal.signal(number, lambda *_: None)  # should the command have ended first
    signaller = threading.Thread(target=signal_once_on_air)
    signaller.start()
    result = send(radio, "ab" * 30, "--sf 12")
    signaller.join()
    signal.signal(number, earlier)
    assert (result.status, radio.emissions()) == (128 + number, [])
    (keying,) = radio.aired()
    assert len(keying.samples) / keying.sample_rate_hz < 1.2  # of 1.4 s


@pytest.mark.parametrize(("flags", "duty_cycle"), [("--bandwidth 500k", 0.01), ("--duty-cycle 20%", 0.2)])
def test_the_duty_cycle_is_held(plug, send, flags, duty_cycle):
    radio = plug("pluto")
    assert send(radio, "-", f"--repeat 2 {flags}").status == 0
    (start_s, stop_s), (next_s, _) = (keying.on_air_s() for keying in radio.aired())
    assert (stop_s - start_s) / (next_s - start_s) <= duty_cycle


def test_each_line_of_a_pipe_goes_out_as_it_arrives(plug):
    radio = plug("pluto")
    command = [*RXD, "send", *radio.flags, "--payloads", "-", "--duty-cycle", "100"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as process:
        process.stdin.write(b"\xef\xbb\xbf01\r\n02")
        wait_for(lambda: radio.aired() and not radio.emissions())
        _, errors = process.communicate(b"03\nnot hex\n" + b"0" * 200_000 + b"\n# a comment\n04", timeout=240)
    assert process.returncode == 2
    assert b"line 3: 'not hex'" in errors
    assert b"line 4 is longer" in errors
    for keying, payload in zip(radio.aired(), (b"\x01", b"\x02\x03", b"\x04"), strict=True):
        assert error_db(keying, Modulation(), payload) < -30


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--gain 20 --text a", "--frequency"),
        ("--frequency 868.1M --text a", "--gain"),
        ("--frequency 868.1 --gain 20 --text a", "868.1M"),
        ("--frequency 868.1M --gain auto --text a", "--gain"),
        ("--frequency 868.1M --gain 20 --text a --duty-cycle 0", "--duty-cycle"),
        ("--frequency 868.1M --gain 20 --text a --rate 250k", "at least 382 kS/s"),
        ("--frequency 868.1M --gain 20 --text a --coding best", "coding must be"),
        ("--frequency 868.1M --gain 20 --payloads absent.txt", "cannot read"),
        (f"--frequency 868.1M --gain 20 --waveform lora --text {'a' * 256}", "at most 255"),
    ],
    ids=range(9),
)
def test_a_mistake_leaves_the_radio_untouched(plug, rxd, flags, words):
    radio = plug("transmits")
    result = rxd("send", "--device", radio.source["device"], *flags.split())
    assert (result.status, radio.events()) == (2, [])
    assert words in result.err


@pytest.mark.parametrize(
    ("kind", "flags", "words"),
    [
        ("pluto", "--gain 20", "-89.75 to 0 dB"),
        ("pluto", "--frequency 100M", "325 MHz"),
        ("hackrf", "--gain 70", "0 to 61 dB"),
        ("hackrf", "--frequency 5G", "cannot send near"),
        ("hackrf", "--sf 12 --bandwidth 7.8k", "give a lower --rate"),
        ("plain", "", "only receives"),
    ],
)
def test_what_the_radio_cannot_do_is_refused_before_anything_is_sent(plug, send, kind, flags, words):
    radio = plug(kind)
    result = send(radio, "ab" * 20, flags)
    assert (result.status, radio.aired()) == (2, [])
    assert words in result.err


def test_an_absent_radio_gives_status_1(plug, send):
    radio = plug("pluto")
    radio.unplug()
    result = send(radio, "01")
    assert result.status == 1
    assert "Connection refused" in result.err
