"""`SoapySource`, through the real libSoapySDR, over a stand-in driver."""

import contextlib
import itertools
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from rxd.config import Config, check_channels
from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.sources import soapy_library
from rxd.sources.base import SourceError
from rxd.sources.soapy import LossCounter, SoapySource
from tests.support.air import Air, counting_air, read_for, sample_numbers
from tests.support.daemon import run_rxd
from tests.support.soapy import StandInSoapy

RATE_HZ, CENTER_HZ = 1e6, 867.8e6


@pytest.fixture
def rig(tmp_path):
    """Makes a stand-in with some habits, and a source for it with some `[source]` keys."""
    with contextlib.ExitStack() as stack:

        def make(*habits, rate_hz=RATE_HZ, tuned_hz=CENTER_HZ, **keys):
            radio = stack.enter_context(StandInSoapy(counting_air(rate_hz), tmp_path, habits=habits))
            source = SoapySource(SourceConfig(**radio.source | keys), rate_hz, tuned_hz)
            stack.callback(source.close)
            return radio, source

        yield make


def test_settings_reach_the_radio(rig):
    radio, source = rig(
        gain_db=35,
        gains_db={"vga": 12},
        antenna="lnaw",
        correction_ppm=-23,
        rf_bandwidth_hz="1.5M",
        rx_channel=1,
        settings={"biastee": True, "direct_samp": 2},
        stream_args={"buffers": 30},
    )
    with capture_logs() as logs:
        info = source.open()
    assert (info.sample_rate_hz, info.center_hz) == (RATE_HZ, CENTER_HZ)
    assert radio.settings() == {
        **{"rate_hz": RATE_HZ, "center_hz": CENTER_HZ, "ppm": -23, "bandwidth_hz": 1.5e6},
        **{"gain_mode": "manual", "LNA": 30, "VGA": 12, "antenna": "LNAW", "dc_removal": 1},
        **{"biastee": "true", "direct_samp": 2, "rx_channel": 1, "stream:buffers": 30},
    }
    assert logs == []


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {"gain_mode": "auto", "bandwidth_hz": RATE_HZ}),
        ({"gain_db": "auto", "gains_db": {"VGA": 3}}, {"gain_mode": "auto", "VGA": 3}),
        ({"gains_db": {"LNA": 8}}, {"gain_mode": "manual", "LNA": 8}),
        ({"gain_db": 0}, {"gain_mode": "manual", "LNA": 0, "VGA": 0}),
        ({"settings": {"biastee": 1, "direct_samp": 1}}, {"biastee": "true", "direct_samp": 1}),
        ({"gain_db": 50}, {"LNA": 30, "VGA": 19.6}),
    ],
)
def test_gains_and_switches(rig, keys, expected):
    radio, source = rig(**keys)
    source.open()
    assert expected.items() <= radio.settings().items()


def test_the_rate_is_read_back(rig):
    _, source = rig(rate_hz=2.048e6, sample_rate_hz=2.048e6)
    assert source.open().sample_rate_hz == 48e6 / 23


def test_a_rate_that_rxd_chose_moves_up_to_one_that_the_radio_lists(rig):
    _, source = rig("echo")
    assert source.open().sample_rate_hz == 2.5e6


@pytest.mark.parametrize(
    ("habit", "keys", "words"),
    [
        ("echo", {"sample_rate_hz": RATE_HZ}, "2.5 MS/s, 10 MS/s"),
        ("plain", {"gain_db": "auto"}, "no automatic gain"),
        ("plain", {"gain_db": 9, "correction_ppm": 5}, "no frequency correction"),
        ("hasty", {"settings": {"bias_tee": True}}, "biastee"),
    ],
)
def test_what_a_driver_would_ignore_in_silence_is_warned_of(rig, habit, keys, words):
    _, source = rig(habit, **keys)
    with capture_logs() as logs:
        source.open()
    assert len(logs) == 1
    assert words in str(logs[0])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rate_hz": 500e3, "sample_rate_hz": 500e3}, "500 kS/s; it takes 225.001 kS/s to 300 kS/s, 900"),
        ({"tuned_hz": 2.4e9}, "centre of 2.4 GHz; it takes"),
        ({"gain_db": 60}, "gain_db is 60.*0 to 49.6 dB"),
        ({"gains_db": {"IF": 3}}, "no 'IF'; it has: LNA, VGA"),
        ({"gains_db": {"VGA": 25}}, "gains_db.VGA is 25"),
        ({"antenna": "TX/RX"}, "it has: RX, LNAW"),
        ({"settings": {"biastee": "maybe"}}, "biastee is 'maybe'"),
        ({"rx_channel": 2}, "rx_channel"),
    ],
)
def test_a_value_that_the_radio_cannot_take_is_the_users_to_fix(rig, keys, words):
    radio, source = rig(**keys)
    with pytest.raises(InputError, match=words):
        source.open()
    assert radio.events() == ["make", "unmake"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [("unplugged", "no stand-in radio"), ("flaky", "did not lock"), ("inert", "STREAM_ERROR")],
)
def test_a_failure_to_open_can_be_retried(rig, fault, words):
    radio, source = rig()
    radio.fault(fault)
    with pytest.raises(SourceError, match=words):
        source.open()
    assert radio.events().count("make") == radio.events().count("unmake")
    radio.fault(fault, False)
    source.open()
    assert read_for(source, 1)


@pytest.mark.parametrize("rate_hz", [250e3, 3e6])
@pytest.mark.parametrize(
    ("habits", "counted"), [((), False), (("timestamps",), True), (("timestamps", "silent_overflow"), True)]
)
def test_partial_reads_join_up_and_an_overflow_is_marked_where_it_falls(rig, rate_hz, habits, counted):
    radio, source = rig(*habits, rate_hz=rate_hz)
    source.open()
    blocks = read_for(source, 60_000)
    radio.overflow(0.05)
    blocks += read_for(source, 40_000)
    blocks = [block for block in blocks if len(block.samples)]
    numbers = [sample_numbers(block.samples) for block in blocks]
    assert len({len(block) for block in numbers}) > 1
    assert all(set(np.diff(block) % 2**22) == {1} for block in numbers)
    missing = [(after[0] - before[-1] - 1) % 2**22 for before, after in itertools.pairwise(numbers)]
    assert np.count_nonzero(missing) == 1
    assert [block.lost_before for block in blocks[1:]] == [n if counted or n == 0 else None for n in missing]


def test_a_gap_between_two_small_reads_starts_a_new_block(rig, monkeypatch):
    radio, source = rig("timestamps", "silent_overflow", rate_hz=3e6)
    source.open()
    read_for(source, 100_000)
    read = soapy_library.Device.read

    def read_then_overflow(*arguments):
        result = read(*arguments)
        radio.overflow(0.01)
        return result

    monkeypatch.setattr(soapy_library.Device, "read", read_then_overflow)
    blocks = read_for(source, 100_000)
    for before, after in itertools.pairwise(blocks):
        numbers = sample_numbers(np.concatenate([before.samples[-1:], after.samples]))
        assert list(np.diff(numbers) % 2**22) == [after.lost_before + 1] + [1] * (len(after.samples) - 1)


def test_timeouts_that_come_at_once_give_empty_blocks_without_spinning(rig):
    radio, source = rig("hasty")
    source.open()
    radio.stall()
    started = time.monotonic()
    assert {(len(block.samples), block.lost_before) for block in (source.read() for _ in range(20))} == {
        (0, 0)
    }
    assert time.monotonic() - started >= 0.09


def test_corruption_is_a_gap_until_it_lasts(rig):
    radio, source = rig()
    source.open()
    radio.fault("corrupt")
    assert len(source.read().samples) == 0
    radio.fault("corrupt", False)
    assert source.read().lost_before is None
    radio.fault("corrupt")
    with pytest.raises(SourceError, match="CORRUPTION"):
        read_for(source, 1)


def test_a_dead_radio_is_released_whatever_fails_and_comes_back_with_its_settings(rig):
    radio, source = rig(gain_db=20, settings={"biastee": True})
    source.open()
    settings = radio.settings()
    radio.unplug()
    with pytest.raises(SourceError, match="the radio is gone"):
        source.read()
    source.close()
    source.close()
    radio.plug()
    source.open()
    assert read_for(source, 1)
    assert radio.events() == ["make", "activate", "close", "unmake", "make", "activate"]
    assert radio.settings() == settings


def test_a_missing_driver_gives_the_command(rig):
    _, source = rig(device="driver=not_installed")
    with pytest.raises(InputError, match=r"it has: .*standin.*apt install .*soapysdr0\.8-module-"):
        source.open()
    assert soapy_library.install_command("lime").endswith(" soapysdr0.8-module-lms7")


def test_a_missing_library_gives_the_command(monkeypatch):
    monkeypatch.setattr(soapy_library, "_LIBRARY_NAMES", ("libnot-installed.so",))
    monkeypatch.setattr(soapy_library, "_functions", soapy_library._functions.__wrapped__)
    with pytest.raises(InputError, match=r"apt install .*soapysdr0\.8-module-rtlsdr libsoapysdr0\.8"):
        SoapySource(SourceConfig(device="rtlsdr"), RATE_HZ, CENTER_HZ).open()


@given(
    st.floats(250e3, 61.44e6),
    st.integers(0, 2**62),
    st.lists(st.tuples(st.integers(1, 200_000), st.just(0) | st.integers(3, 10**6)), max_size=20),
)
def test_device_time_counts_losses_exactly(rate_hz, origin_ns, reads):
    counter, position = LossCounter(rate_hz), 0
    for count, lost in [(1000, 0)] * 4 + reads:
        position += lost
        assert counter.lost_before(count, origin_ns + round(position * 1e9 / rate_hz)) == lost
        position += count


@pytest.mark.parametrize(
    "times_ms", [[7] * 8, [0, 3, 4, 9, 11, 12, 19, 25], [0, 1, 2, 3, 4, 10**7, 10**7 + 1]]
)
def test_a_device_time_that_makes_no_sense_invents_no_gap(times_ms):
    counter = LossCounter(1e6)
    assert {counter.lost_before(1000, ms * 10**6) for ms in times_ms} == {0}
    counter.overflow()
    assert counter.lost_before(1000, 0) is None


@pytest.fixture
def open_for_plans(tmp_path):
    """Opens a stand-in as `rxd run` would, after the tuning was chosen for the real driver's name."""
    with contextlib.ExitStack() as stack:

        def make(habit, driver, plans, **keys):
            radio = stack.enter_context(StandInSoapy(Air(np.zeros(8), RATE_HZ), tmp_path, habits=[habit]))
            expected = Config(plan=plans, source={"device": driver} | keys)
            source = SoapySource(SourceConfig(**radio.source | keys), *expected.tuning(), expected.channels())
            stack.callback(source.close)
            info = source.open()
            check_channels(expected.channels(), info.sample_rate_hz, info.center_hz)
            return radio.settings()

        yield make


def test_an_airspy_mini_gets_a_rate_and_centre_that_it_has(open_for_plans):
    assert open_for_plans("airspy_mini", "airspy", ["eu868", "meshtastic-eu868-longfast"])["rate_hz"] == 3e6


@pytest.mark.parametrize(
    ("keys", "rate_hz", "filter_hz"),
    [
        ({}, 8e6, 6e6),
        ({"sample_rate_hz": 4e6}, 4e6, 2.5e6),
        ({"sample_rate_hz": 10e6}, 10e6, 7e6),
        ({"sample_rate_hz": 4e6, "center_hz": 867e6}, 4e6, 3.5e6),  # any less would cut a channel off
    ],
)
def test_a_hackrfs_filter_keeps_its_neighbours_out(open_for_plans, keys, rate_hz, filter_hz):
    settings = open_for_plans("hackrf", "hackrf", ["eu868"], **keys)
    assert (settings["rate_hz"], settings["bandwidth_hz"]) == (rate_hz, filter_hz)


@pytest.mark.parametrize("gain_db", [70, 111, 112, 114, 116])
def test_every_stage_of_a_hackrfs_gain_is_set(open_for_plans, gain_db):
    settings = open_for_plans("hackrf", "hackrf", ["eu868"], gain_db=gain_db)
    assert settings["LNA"] + settings["AMP"] + settings["VGA"] == gain_db


def test_a_library_built_from_git_is_found(tmp_path):
    """Its name ends in the revision of its ABI. An empty file hides the library of the release."""
    with StandInSoapy(Air(np.zeros(8), RATE_HZ), tmp_path) as radio:
        soapy_library.require("standin")
        installed = re.search(r"/\S+/libSoapySDR\.so\S*", Path("/proc/self/maps").read_text())[0]
        (tmp_path / "libSoapySDR.so.0.8-3").symlink_to(installed)
        (tmp_path / "libSoapySDR.so.0.8").touch()
        env = os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}
        result = run_rxd("devices", "--driver", radio.source["device"], env=env)
    assert "driver=standin" in result.stdout, result.stderr
