"""`PlutoSource`, through the real pyadi-iio and libiio, over a stand-in on loopback."""

import gc
import sys
import time

import numpy as np
import pytest
from structlog.testing import capture_logs

from rxd.channel import Channel
from rxd.config import check_channels
from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.sources import libiio
from rxd.sources.base import SourceError
from rxd.sources.pluto import GapLocator, PlutoSource
from tests.support.air import counting_air, read_for, sample_numbers
from tests.support.daemon import wait_for
from tests.support.pluto import SERIAL, StandInPluto

RATE_HZ, CENTER_HZ = 1e6, 867.8e6


@pytest.fixture
def radio():
    with StandInPluto(counting_air(RATE_HZ)) as radio:
        yield radio


@pytest.fixture
def make_source(radio):
    made = []

    def make(rate_hz=RATE_HZ, tuned_hz=CENTER_HZ, **keys):
        made.append(PlutoSource(SourceConfig(**radio.source | keys), rate_hz, tuned_hz))
        return made[-1]

    yield make
    for source in made:
        source.close()


def test_settings_reach_the_radio_and_are_read_back(radio, make_source):
    source = make_source(gain_db=40, correction_ppm=-12.5, rf_bandwidth_hz="800k", buffer_s=0.05, buffers=9)
    info = source.open()
    source.read()
    assert (info.sample_rate_hz, info.center_hz) == (RATE_HZ, CENTER_HZ)  # both read back a little low
    assert "Stand-in PlutoSDR" in info.description
    assert radio.settings() == {
        "rate_hz": RATE_HZ,
        "center_hz": CENTER_HZ,
        "bandwidth_hz": 800e3,
        "gain_mode": "manual",
        "gain_db": 40,
        "crystal_hz": 39_999_500,
    }
    assert (radio.buffer_samples, radio.queue_length) == (50_000, 9)


def test_defaults_keep_the_factory_calibration_and_narrow_the_filter(radio, make_source):
    make_source().open()
    expected = {"rate_hz": RATE_HZ, "center_hz": CENTER_HZ, "bandwidth_hz": RATE_HZ}
    assert radio.settings() == expected | {"gain_mode": "slow_attack"}


def test_automatic_gain_takes_its_mode(radio, make_source):
    make_source(gain_db="auto", agc_mode="fast_attack").open()
    assert radio.settings()["gain_mode"] == "fast_attack"


def test_reopening_does_not_compound_the_crystal_correction(radio, make_source):
    source = make_source(correction_ppm=10, crystal_hz=40_001_000)
    for _ in range(2):
        source.open()
        assert radio.settings()["crystal_hz"] == 40_001_400


def test_a_rate_that_rxd_chose_is_raised_to_the_radios_floor(make_source):
    assert make_source(rate_hz=250e3).open().sample_rate_hz == 521e3


def test_decimation_left_on_by_another_program_is_turned_off(radio, make_source):
    radio.values["fpga_rate_hz"] = "3840000"
    make_source().open()
    assert radio.values["fpga_rate_hz"] == "1000000"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tuned_hz": 100e6}, "100 MHz.*325 MHz"),
        ({"rate_hz": 250e3, "sample_rate_hz": 250e3}, "250 kS/s.*521 kS/s"),
        ({"gain_db": 90}, "gain_db is 90.*-1 to 73 dB"),
        ({"correction_ppm": 900}, "correction_ppm"),
        ({"rf_bandwidth_hz": 1000}, "rf_bandwidth_hz"),
    ],
)
def test_a_value_that_the_radio_cannot_take_is_the_users_to_fix(radio, make_source, keys, words):
    with pytest.raises(InputError, match=words):
        make_source(**keys).open()
    wait_for(lambda: not radio.connections, timeout_s=30)


def test_samples_are_scaled_and_consecutive(make_source):
    source = make_source(buffers=64)
    source.open()
    blocks = read_for(source, 200_000)
    assert {(block.samples.dtype, block.lost_before) for block in blocks} == {(np.dtype("complex64"), 0)}
    numbers = sample_numbers(np.concatenate([block.samples for block in blocks]))
    assert set(np.diff(numbers) % 2**22) == {1}


def test_an_overflow_is_reported_behind_the_queue_where_the_samples_went_missing(radio, make_source):
    source = make_source(buffer_s=0.2, buffers=4)
    source.open()
    blocks = read_for(source, 1)
    radio.overflow(0.1)
    blocks += read_for(source, 1_200_000)
    starts = [sample_numbers(block.samples[:1])[0] for block in blocks]
    jumps = [step != 200_000 for step in np.diff(starts) % 2**22]
    assert jumps == [False] * 4 + [True, False]
    assert [block.lost_before is None for block in blocks[1:]] == jumps


@pytest.mark.parametrize(
    ("arrivals_ms", "flags", "gaps"),
    [
        ([0, 20, 40, 60], [], []),
        ([0, 500, 505, 510, 515, 520, 540], [1], [5]),  # a full queue of four comes first
        ([0, 500, 520, 540], [1], [2]),  # nothing was queued
        ([0, 500, 505, 510, 515, 520, 540], [1, 2], [5]),  # the flag was raised again as the queue drained
        ([0, 500, 520, 900, 920], [1, 3], [2, 4]),
    ],
)
def test_gap_locator(arrivals_ms, flags, gaps):
    locator = GapLocator(buffers=4, buffer_s=0.02)
    assert [i for i, ms in enumerate(arrivals_ms) if locator.follows_gap(i in flags, ms / 1000)] == gaps


def test_firmware_without_register_access_still_receives():
    with StandInPluto(counting_air(RATE_HZ), registers=False) as radio, capture_logs() as logs:
        source = PlutoSource(SourceConfig(**radio.source), RATE_HZ, CENTER_HZ)
        source.open()
        assert len(read_for(source, 60_000)) == 3
        source.close()
    assert [entry["event"] for entry in logs] == ["cannot read the Pluto's overflow flag"]


def test_an_absent_radio_says_why(radio, make_source):
    radio.unplug()
    with pytest.raises(SourceError, match=f"{radio.port}: Connection refused"):
        make_source().open()


def test_a_serial_number_keeps_to_one_radio(make_source):
    assert make_source(serial=SERIAL.upper()).open().sample_rate_hz == RATE_HZ
    with pytest.raises(SourceError, match=f"its serial is {SERIAL}, not 1234"):
        make_source(serial="1234").open()


def test_a_serial_number_finds_the_usb_address():
    found = {f"usb:1.{n}.5": f"0456:b673 (Analog Devices Inc. PlutoSDR), serial=ab{n}" for n in (7, 8)}
    assert libiio.usb_uri("AB8", found) == "usb:1.8.5"
    with pytest.raises(SourceError, match="serial ab "):
        libiio.usb_uri("ab", found)


def test_a_stall_ends_in_an_error_and_close_leaves_no_connection(radio, make_source):
    source = make_source()
    source.open()
    source.read()
    radio.stall()
    started = time.monotonic()
    with pytest.raises(SourceError, match="timed out") as kept:
        read_for(source, 10**7)
    assert time.monotonic() - started < 9  # libiio's own timeout would take 10 s
    radio.resume()
    gc.disable()  # neither the collector nor the end of the error may be needed
    try:
        source.close()
        wait_for(lambda: not radio.connections, timeout_s=30)
    finally:
        gc.enable()
    assert kept.value.__context__ is None


def test_a_dropped_link_can_be_reopened_again_and_again(radio, make_source):
    source = make_source(gain_db=30)
    for _ in range(5):
        source.open()
        source.read()
        assert radio.settings()["gain_db"] == 30
        radio.unplug()
        with pytest.raises(SourceError, match="lost the Pluto"):
            read_for(source, 10**7)
        source.close()
        source.close()
        gc.collect()  # crashes if a buffer has outlived its context
        radio.plug()


def test_a_missing_package_gives_the_command(monkeypatch, make_source):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(InputError, match="-m pip install pyadi-iio 'pylibiio<1'"):
        make_source().open()


def test_a_missing_library_gives_the_command(monkeypatch, make_source):
    monkeypatch.delitem(sys.modules, "adi", raising=False)
    monkeypatch.setattr(libiio, "_LIBRARY", "not-installed")
    with pytest.raises(InputError, match="apt install libiio0"):
        make_source().open()


def test_a_read_back_that_is_a_hertz_off_does_not_cost_a_channel_at_the_edge(make_source):
    channels = [Channel(CENTER_HZ + 250e3, 500e3)]
    check_channels(channels, RATE_HZ, CENTER_HZ)
    info = make_source().open()
    check_channels(channels, info.sample_rate_hz, info.center_hz)
    assert info.sample_rate_hz / 125e3 == 8
