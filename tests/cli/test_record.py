import signal
import subprocess

import numpy as np
import pytest
import sigmf

from tests.support.air import Air, counting_air, sample_numbers
from tests.support.daemon import RXD, json_lines, wait_for
from tests.support.iq_files import read
from tests.support.scene import CENTER_HZ, Scene
from tests.support.soapy import StandInSoapy

RATE_HZ = 300e3


@pytest.fixture(autouse=True)
def own_sigterm():
    """`rxd record` sets a handler, and here runs in the tests' process."""
    before = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, before)


def band_flags(radio):
    return ["--device", radio.source["device"], "--rate", str(RATE_HZ), "--center", str(CENTER_HZ)]


def test_a_recording_replays_with_no_flag(rxd, tmp_path):
    scene = Scene(2)
    with StandInSoapy(Air(scene.samples, scene.rate_hz), tmp_path / "radio") as radio:
        (tmp_path / "rxd.toml").write_text(scene.radio_config(radio))
        assert rxd("record", tmp_path / "868.1", "--seconds", 0.7, "-c", tmp_path / "rxd.toml").status == 0
    path = tmp_path / "868.1.sigmf-meta"
    sigmf.sigmffile.fromfile(str(path)).validate()
    found = read(path)
    assert (len(found.samples), found.center_hz, found.format) == (0.7 * RATE_HZ, CENTER_HZ, "ci16_le")
    packets = json_lines(rxd("replay", path, "--json", "--workers", 1).out)
    assert {bytes.fromhex(packet["payload"]) for packet in packets} == set(scene.payloads)
    assert packets[0]["time"] is not None


@pytest.mark.parametrize(("ending", "status"), [("signal", 0), ("unplugged", 1)])
def test_an_early_end_keeps_every_sample_and_marks_the_gaps(tmp_path, ending, status):
    data = tmp_path / "cut.sigmf-data"

    def grow():
        size = data.stat().st_size
        wait_for(lambda: data.stat().st_size > size + RATE_HZ)

    with StandInSoapy(counting_air(RATE_HZ), tmp_path / "radio", habits=["timestamps"]) as radio:
        command = [*RXD, "record", data, "--seconds", "600", *band_flags(radio)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_for(data.exists)
                grow()
                radio.overflow(0.1)
                grow()
                process.terminate() if ending == "signal" else radio.unplug()
                log = process.communicate(timeout=30)[1]
            finally:
                process.kill()
    assert process.returncode == status, log
    assert "has gaps" in log
    sigmf.sigmffile.fromfile(str(data)).validate()
    found = read(data)
    lost = (np.diff(sample_numbers(found.samples)) - 1) % 2**22
    assert found.gaps == [(index + 1, lost[index]) for index in np.flatnonzero(lost)] != []


def test_mistakes_leave_an_earlier_recording_alone(rxd, tmp_path):
    path = Scene(1).save(tmp_path / "old.sigmf-meta")
    before = path.with_suffix(".sigmf-data").read_bytes()
    (tmp_path / "file.toml").write_text('[source]\npath = "old"\n[[channel]]\nfrequency_hz = 868.05e6')
    with StandInSoapy(counting_air(RATE_HZ), tmp_path / "radio", plugged=False) as radio:
        causes = {
            "cannot open the source": band_flags(radio),
            "say what to record": band_flags(radio)[:2],
            "is the config's source": ["-c", tmp_path / "file.toml"],
        }
        for cause, flags in causes.items():
            result = rxd("record", path, "--seconds", 1, *flags)
            assert (result.status, cause in result.err) == (2, True), result.err
    assert path.with_suffix(".sigmf-data").read_bytes() == before
