"""The real `rxd run`, over each real radio library and its stand-in, through every kind of fault."""

import json
import socket
import time
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pytest

from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render
from tests.support.air import Air
from tests.support.daemon import Daemon
from tests.support.pluto import StandInPluto
from tests.support.soapy import StandInSoapy

RATE_HZ, CENTER_HZ, CHANNEL_HZ, BANDWIDTH_HZ = 1e6, 867.9e6, 868.1e6, 125e3
FRAMES, FRAME_SAMPLES = 50, 125_000  # the air repeats after 6.25 s
LOST_S = 0.4
TIME_TOLERANCE_S = 0.05  # far under the shortest gap, and enough for a loaded machine
# A Pluto tells where a gap is only to within a buffer or two.
EDGE_SAMPLES = 50_000
PATIENCE_S = 60


@dataclass(frozen=True)
class Frame:
    start: int
    data_start: float
    stop: int


@pytest.fixture(scope="module")
def scene():
    """Noisy samples, and where each frame lies. A frame's payload starts with its index."""
    samples, frames = np.zeros(FRAMES * FRAME_SAMPLES, np.complex64), []
    for index in range(FRAMES):
        transmission = (psk_css_frame, lora_frame)[index % 2](bytes([index]) + b"radio", 7)
        sent = render(transmission, BANDWIDTH_HZ, RATE_HZ, Impairments(offset_hz=CHANNEL_HZ - CENTER_HZ))
        start = index * FRAME_SAMPLES + 1000
        samples[start : start + len(sent.samples)] = 0.1 * sent.samples
        frames.append(Frame(start, start + sent.data_start_sample, start + len(sent.samples)))
    add_noise(samples, 0.005, np.random.default_rng(3))
    return samples, frames


@pytest.fixture
def air(scene):
    return Air(scene[0], RATE_HZ)


@pytest.fixture(params=["pluto", "soapy"])
def radio(request, air, tmp_path):
    if request.param == "pluto":
        made = StandInPluto(air, plugged=False)
    else:
        made = StandInSoapy(air, tmp_path / "radio", plugged=False)
    with made:
        yield made


def source_table(keys):
    return "[source]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def config(source, stall_timeout_s=1.5):
    keys = {"sample_rate_hz": RATE_HZ, "center_hz": CENTER_HZ, "gain_db": 25, "correction_ppm": 5} | source
    return f"""{source_table(keys)}
[[channel]]
frequency_hz = {CHANNEL_HZ}
sf = 7
waveform = ["psk-css", "lora"]
[processing]
stall_timeout_s = {stall_timeout_s}
max_backlog_s = 20
"""


def sent_at(packet):
    return datetime.fromisoformat(packet["time"]).timestamp()


def hear_more(daemon):
    """Wait for a few frames that are sent from now on."""
    now = time.time()
    packets = daemon.messages["packet"]
    daemon.wait(lambda: sum(sent_at(packet) > now for packet in packets) >= 6, "frames", PATIENCE_S)


def check_packets(daemon, radio, frames, until):
    """Each packet is a frame that was sent, once and at its time, and no frame clear of a gap is missing."""
    air, heard = radio.air, []
    for packet, arrival in zip(daemon.messages["packet"], daemon.arrivals["packet"], strict=True):
        index, *text = bytes.fromhex(packet["payload"])
        assert (bytes(text), packet["waveform"]) == (b"radio", ("psk-css", "lora")[index % 2])
        lap, error_s = divmod(
            sent_at(packet) - air.time_of(frames[index].data_start) + air.period_s / 2, air.period_s
        )
        assert abs(error_s - air.period_s / 2) < TIME_TOLERANCE_S
        assert sent_at(packet) < arrival + TIME_TOLERANCE_S
        heard.append((int(lap), index))
    assert len(set(heard)) == len(heard)

    # Sample numbers count the gaps too, so they keep step with time.
    origins_s = [sent_at(p) - p["data_start_sample"] / RATE_HZ for p in daemon.messages["packet"]]
    assert np.ptp(origins_s) < 4 * TIME_TOLERANCE_S

    due = {
        (lap, index)
        for start, stop in radio.delivered()
        for lap in range(start // len(air.samples), stop // len(air.samples) + 1)
        for index, frame in enumerate(frames)
        if start + EDGE_SAMPLES <= lap * len(air.samples) + frame.start
        and lap * len(air.samples) + frame.stop <= min(stop, until) - EDGE_SAMPLES
    }
    assert len(due) >= 12  # four runs of six frames or more, less those at their edges
    assert due <= set(heard)


def test_frames_keep_coming_across_every_fault(radio, scene, tmp_path):
    with Daemon(tmp_path, config(radio.source | {"buffers": 32})) as daemon:
        absent = daemon.wait_status(
            lambda status: status["source_state"] == "connecting" and status["source_error"]
        )
        assert "cannot open" in absent["source_error"]
        radio.plug()
        hear_more(daemon)
        settings = radio.settings()
        assert {"rate_hz": RATE_HZ, "center_hz": CENTER_HZ, "gain_mode": "manual"}.items() <= settings.items()

        before, runs = daemon.status, len(radio.delivered())
        radio.overflow(LOST_S)
        daemon.wait(lambda: len(radio.delivered()) > runs, "the overflow", PATIENCE_S)
        hear_more(daemon)
        after = daemon.wait_status(
            lambda status: status["samples_dropped"] - before["samples_dropped"] > 0.8 * LOST_S * RATE_HZ,
            PATIENCE_S,
        )
        assert after["overflows"] > before["overflows"]
        assert (after["reconnects"], radio.opens()) == (0, 1)

        radio.unplug()
        daemon.wait_state("reconnecting", timeout_s=PATIENCE_S)
        radio.plug()
        hear_more(daemon)
        assert (daemon.status["reconnects"], radio.settings()) == (1, settings)

        radio.stall()
        daemon.wait_state("reconnecting", timeout_s=PATIENCE_S)
        radio.resume()
        hear_more(daemon)
        assert (daemon.status["reconnects"], radio.settings()) == (2, settings)

        until = radio.air.position()
        hear_more(daemon)
        assert daemon.stop() == 0
    check_packets(daemon, radio, scene[1], until)
    runs = radio.delivered()
    missing = runs[-1][0] - runs[0][0] - sum(stop - start for start, stop in runs[:-1])
    assert daemon.status["samples_dropped"] == pytest.approx(missing, abs=0.2 * RATE_HZ)
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize("state", ["absent", "overflowing", "unplugged", "stalled"])
def test_sigterm_gives_status_0_within_5_s(radio, tmp_path, state):
    with Daemon(tmp_path, config(radio.source, stall_timeout_s=5)) as daemon:
        if state == "absent":
            daemon.wait_status(lambda status: status["source_error"])
        else:
            radio.plug()
            daemon.wait_state("streaming")
        if state == "overflowing":
            runs = len(radio.delivered())
            radio.overflow(0.1)
            daemon.wait(lambda: len(radio.delivered()) > runs, "the overflow", PATIENCE_S)
        elif state == "unplugged":
            radio.unplug()
            daemon.wait_state("reconnecting", timeout_s=PATIENCE_S)
        elif state == "stalled":
            radio.stall()
            daemon.wait_state("stalled", "reconnecting", timeout_s=PATIENCE_S)
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_sigterm_while_a_driver_hangs(air, tmp_path):
    with StandInSoapy(air, tmp_path / "radio") as radio, Daemon(tmp_path, config(radio.source)) as daemon:
        daemon.wait_state("streaming")
        radio.fault("hung")
        daemon.wait_state("stalled", timeout_s=PATIENCE_S)
        assert daemon.stop() == 0


def test_sigterm_while_a_pluto_takes_the_call_and_never_answers(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(240)
        source = {"uri": f"ip:127.0.0.1:{mute.getsockname()[1]}"}
        with Daemon(tmp_path, config(source)) as daemon, mute.accept()[0]:
            assert daemon.stop() == 0


@pytest.mark.parametrize("radio", ["pluto"], indirect=True)
def test_a_setting_that_the_radio_refuses_gives_status_2(radio, tmp_path):
    radio.plug()
    with Daemon(tmp_path, config(radio.source | {"gain_db": 99})) as daemon:
        assert daemon.process.wait(240) == 2
    assert "source.gain_db is 99" in daemon.log
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize("radio", ["soapy"], indirect=True)
@pytest.mark.parametrize("air", [Air(np.ones(1000), RATE_HZ)], ids=["at full scale"])
def test_the_chosen_tuning_clears_the_dc_spike_and_clipping_is_warned_of(radio, tmp_path):
    radio.plug()
    frequencies_hz = (868.1e6, 868.3e6, 868.5e6)
    channels = "".join(f"[[channel]]\nfrequency_hz = {hz}\nsf = 7\n" for hz in frequencies_hz)
    with Daemon(tmp_path, source_table(radio.source) + channels) as daemon:
        daemon.wait_state("streaming")
        daemon.wait(lambda: "lower source.gain_db" in daemon.log, "the warning", PATIENCE_S)
    settings = radio.settings()
    for offset_hz in np.abs(np.subtract(frequencies_hz, settings["center_hz"])):
        assert BANDWIDTH_HZ / 2 < offset_hz < settings["rate_hz"] / 2 - BANDWIDTH_HZ / 2
