"""`rxd linktest`: simulated, and through the real radio libraries over stand-ins joined by a cable."""

import contextlib
import json
import os
import signal
import threading

import pytest

from tests.support.cable import Cable
from tests.support.daemon import wait_for
from tests.support.pluto import StandInPluto
from tests.support.soapy import StandInSoapy

OFFSET_HZ = 9000
QUICK = ("--frequency", "868.1M", "--duty-cycle", "100", "--length", "4", "--json")
# Bursts are at -9.1 dBFS, and an eighth of the cable's noise of -50 dBFS is in the channel.
SNR_AT_NO_LOSS_DB = 49.9


@pytest.fixture
def plug(tmp_path):
    """Makes stand-ins that share one cable."""
    with contextlib.ExitStack() as stack:

        def make(*kinds, loss_db):
            cable = Cable(tmp_path, 1e6, loss_db=loss_db, offset_hz=OFFSET_HZ)
            return [
                stack.enter_context(
                    StandInPluto(cable)
                    if kind == "pluto"
                    else StandInSoapy(cable, tmp_path / kind, habits=[kind, "roomy"])
                )
                for kind in kinds
            ]

        yield make


def test_a_simulated_link_is_near_theory_and_is_drawn(rxd, tmp_path):
    result = rxd("linktest", "--simulated", "--coding", "fec", "--report", tmp_path / "link.html")
    assert result.status == 0
    assert "Verdict: good.\nThe link is within 0." in result.out
    assert "For a bug report" in result.out
    rows = [line.split() for line in result.out.split("\nAn SNR")[0].splitlines()[1:]]
    gain_db, snr_db, lost, _, _, _, theory, cfo_hz, clock_ppm = rows[-1]
    assert float(clock_ppm) == pytest.approx(10, abs=3)
    assert (gain_db, lost, theory) == ("-20", "0", "0%")
    assert (float(snr_db), float(cfo_hz)) == (pytest.approx(30, abs=1.5), pytest.approx(8681, abs=3))
    page = (tmp_path / "link.html").read_text()
    assert (page.count("<figure"), page.count("<tr>")) == (2, len(rows) + 1)


@pytest.mark.parametrize(("limit_db", "verdict"), [(0, "overloaded"), (-75, "nothing heard")])
def test_a_bad_verdict_gives_status_1(rxd, tmp_path, limit_db, verdict):
    flags = ("--max-gain", limit_db, "--frames", 3, "--waveform", "lora", "--report", tmp_path / "link.html")
    result = rxd("linktest", "--simulated", "--json", *flags)
    assert (result.status, json.loads(result.out)["verdict"]) == (1, verdict)
    assert verdict in (tmp_path / "link.html").read_text()


def test_one_pluto_finds_its_threshold_over_one_connection(plug, rxd):
    (radio,) = plug("pluto", loss_db=30)
    gains = ("--min-gain", -33, "--max-gain", -23)
    result = rxd("linktest", "--uri", radio.source["uri"], *QUICK, *gains, "--frames", 6)
    found = json.loads(result.out)
    assert found["threshold_snr_db"] == pytest.approx(found["theory_threshold_snr_db"], abs=3)
    assert "With ideal radios" in " ".join(found["sentences"])
    best = found["steps"][-1]
    assert (best["gain_db"], best["lost"], best["theory_loss"]) == (-23, 0, pytest.approx(0, abs=1e-3))
    assert best["snr_db"] == pytest.approx(SNR_AT_NO_LOSS_DB - 30 - 23, abs=1)
    assert best["cfo_hz"] == pytest.approx(OFFSET_HZ, abs=10)
    assert (radio.emissions(), radio.contexts) == ([], 1)


@pytest.mark.parametrize("kinds", [("transmits",), ("plutosdr", "pluto")])
def test_a_soapy_radio_is_heard_by_itself_or_by_another(plug, rxd, kinds):
    sender, *other = plug(*kinds, loss_db=0)
    receiver = ("--rx-uri", other[0].source["uri"]) if other else ()
    gains = ("--min-gain", 49, "--max-gain", 49, "--frames", 2)
    result = rxd("linktest", "--device", sender.source["device"], *receiver, *QUICK, *gains)
    found = json.loads(result.out)
    (step,) = found["steps"]
    assert (step["lost"], step["snr_db"]) == (0, pytest.approx(SNR_AT_NO_LOSS_DB + 49 - 89, abs=1))
    assert step["cfo_hz"] == pytest.approx(OFFSET_HZ, abs=10)
    assert "Frames arrive even at the lowest gain" in " ".join(found["sentences"])
    assert (sender.emissions(), sender.events().count("unmake")) == ([], 1)


@pytest.mark.parametrize(("loss_db", "verdict"), [(-20, "overloaded"), (200, "nothing heard")])
def test_a_cable_with_too_little_loss_or_too_much(plug, rxd, loss_db, verdict):
    (radio,) = plug("pluto", loss_db=loss_db)
    gains = ("--min-gain", 0, "--max-gain", 0, "--frames", 1)
    result = rxd("linktest", "--uri", radio.source["uri"], *QUICK, *gains)
    assert (result.status, json.loads(result.out)["verdict"]) == (1, verdict)


@pytest.mark.parametrize("cause", ["signal", "receiver lost"])
def test_a_test_that_is_cut_short_shows_its_steps_and_leaves_the_radio_silent(plug, rxd, cause):
    sender, receiver = plug("pluto", "plain", loss_db=200)

    def interrupt():
        wait_for(lambda: len(sender.aired()) > 3, timeout_s=120)
        os.kill(os.getpid(), signal.SIGTERM) if cause == "signal" else receiver.unplug()

    earlier = signal.signal(signal.SIGTERM, lambda *_: None)  # should the command have ended first
    thread = threading.Thread(target=interrupt)
    thread.start()
    radios = ("--uri", sender.source["uri"], "--rx-device", receiver.source["device"])
    result = rxd("linktest", *radios, *QUICK, "--max-gain", 0)
    thread.join()
    signal.signal(signal.SIGTERM, earlier)
    assert (result.status, sender.emissions()) == (143 if cause == "signal" else 1, [])
    assert json.loads(result.out)["verdict"] == "cut short"


@pytest.mark.parametrize(
    ("kind", "flags", "words", "touched"),
    [
        ("transmits", "--max-gain 10", "--frequency and --max-gain", False),
        ("transmits", "--frequency 868.1M", "--frequency and --max-gain", False),
        ("transmits", "--simulated", "uses no radio", False),
        ("transmits", "--frequency 868.1M --max-gain 10 --report /no/such/x.html", "--report", False),
        ("transmits", "--frequency 868.1M --max-gain 10 --waveform lora --length 256", "255 bytes", False),
        ("transmits", "--frequency 868.1M --max-gain 10 --rx-gain 70", "--rx-gain is 70", True),
        ("hackrf", "--frequency 868.1M --max-gain 10", "cannot receive while it transmits", True),
    ],
)
def test_a_mistake_gives_status_2_with_nothing_sent(plug, rxd, kind, flags, words, touched):
    (radio,) = plug(kind, loss_db=0)
    result = rxd("linktest", "--device", radio.source["device"], *flags.split())
    assert (result.status, words in result.err) == (2, True), result.err
    assert (radio.aired(), bool(radio.events())) == ([], touched)
