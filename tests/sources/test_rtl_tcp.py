"""`RtlTcpSource`, over a stand-in server on loopback."""

import contextlib
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.sources.base import SourceError
from rxd.sources.rtl_tcp import LagMeter, RtlTcpSource
from rxd.transmit import Impairments, add_noise, psk_css_frame, render
from tests.support.air import Air, read_for
from tests.support.daemon import Daemon, wait_for
from tests.support.rtl_tcp import E4000, R820T, StandInRtlTcp

RATE_HZ, CENTER_HZ = 1e6, 867.9e6
# I counts through every byte, and Q stays put, so a slip of one byte shows.
RAMP = ((np.arange(256) - 127.5) + 0.5j) / 128


@pytest.fixture
def rig():
    with contextlib.ExitStack() as stack:

        def make(tuner=R820T, **keys):
            server = stack.enter_context(StandInRtlTcp(Air(RAMP, RATE_HZ), tuner))
            source = RtlTcpSource(SourceConfig(**server.source | keys), RATE_HZ, CENTER_HZ)
            stack.callback(source.close)
            return server, source

        yield make


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {"manual": 0}),
        (
            {"gain_db": 50, "correction_ppm": -12.4, "bias_tee": True},
            {"manual": 1, "gain_tenths": 496, "ppm": -12, "bias_tee": 1},
        ),
        ({"tuner": E4000, "gain_db": 30}, {"manual": 1, "gain_tenths": 290}),
    ],
)
def test_settings_reach_the_server(rig, keys, expected):
    server, source = rig(**keys)
    info = source.open()
    assert (info.sample_rate_hz, info.center_hz) == (RATE_HZ, CENTER_HZ)
    expected = expected | {"rate_hz": RATE_HZ, "center_hz": CENTER_HZ, "agc": 0}
    wait_for(lambda: len(server.commands) == len(expected), timeout_s=30)
    assert dict(server.commands) == expected


def test_a_gain_that_the_tuner_lacks_is_the_users_to_fix(rig):
    with pytest.raises(InputError, match=r"gain_db is 60.*0 to 49\.6"):
        rig(gain_db=60)[1].open()


def test_reads_that_split_a_sample_lose_nothing(rig):
    server, source = rig()
    server.pieces = (1, 20_002, 20_003, 7)
    source.open()
    samples = np.concatenate([block.samples for block in read_for(source, 200_000)])
    assert set(samples.imag * 128) == {0.5}
    assert set(np.diff(samples.real * 128) % 256) == {1}
    assert source.health.split_samples > 0


def test_half_a_sample_is_not_carried_into_the_next_connection(rig):
    server, source = rig()
    server.greeting, server.silent = server.greeting + b"\x01\x80\x02", True
    source.open()
    assert len(read_for(source, 1)[-1].samples) == 1
    server.hang_up()
    with pytest.raises(SourceError, match="closed the connection"):
        read_for(source, 10**7)
    server.greeting, server.silent = server.greeting[:12], False
    source.open()
    assert set(read_for(source, 1)[-1].samples.imag * 128) == {0.5}


@pytest.mark.parametrize(
    ("greeting", "words", "counter"),
    [
        (b"SSH-2.0-OpenSSH\r\n", "not an rtl_tcp server: its greeting is b'SSH-", "wrong_greetings"),
        (b"\x1b[", r"greeting is b'\\x1b", "wrong_greetings"),
        (b"RTL0\0", "sent no greeting", "missing_greetings"),
        (b"", "one client at a time", "missing_greetings"),
    ],
)
def test_a_bad_greeting_is_named_and_counted_and_gets_no_command(rig, monkeypatch, greeting, words, counter):
    monkeypatch.setattr("rxd.sources.rtl_tcp._CONNECT_TIMEOUT_S", 30 if counter == "wrong_greetings" else 0.1)
    server, source = rig()
    server.greeting, server.silent = greeting, True
    with pytest.raises(SourceError, match=words):
        source.open()
    assert (getattr(source.health, counter), server.commands) == (1, [])


def test_a_link_that_is_too_slow_is_noticed_and_given_up(rig):
    server, source = rig()
    source.LAGGING_S, source.MAX_LAG_S, server.pace = 0.2, 0.6, 0.2
    source.open()
    wait_for(lambda: source.read() and source.health.lagging, timeout_s=30)
    with pytest.raises(SourceError, match="behind the air"):
        read_for(source, 10**7)
    assert source.health.lag_resets == 1


@given(st.floats(-200e-6, 200e-6), st.lists(st.floats(0, 0.05), min_size=2, max_size=50))
def test_a_crystals_error_and_jitter_are_no_lag(error, delays_s):
    meter, hour = LagMeter(RATE_HZ), round(3600 * RATE_HZ)
    for index, delay_s in enumerate(delays_s):
        assert meter.lag_s(hour, index * 3600 * (1 + error) + delay_s) <= 0.05


def test_the_lag_is_the_time_that_samples_waited():
    meter = LagMeter(RATE_HZ)
    lags_s = [meter.lag_s(100_000, at_s) for at_s in (0, 0.1, 2.2, 2.2, 2.2)]
    assert lags_s == pytest.approx([0, 0, 2, 1.9, 1.8], abs=0.001)


def test_the_daemon_counts_each_fault_and_swaps_i_and_q_back(tmp_path):
    sent = render(psk_css_frame(b"mast", 7), 125e3, RATE_HZ, Impairments(offset_hz=200e3))
    samples = np.zeros(250_000, np.complex64)
    samples[: len(sent.samples)] = 0.2 * sent.samples
    add_noise(samples, 0.002, np.random.default_rng(1))
    air = Air(samples.imag + 1j * samples.real, RATE_HZ)
    with StandInRtlTcp(air) as server:
        good, server.greeting = server.greeting, b"HTTP/1.1 400"
        config = f"""
            [source]
            address = "{server.source["address"]}"
            swap_iq = true
            center_hz = {CENTER_HZ}
            [[channel]]
            frequency_hz = 868_100_000
            sf = 7
            [processing]
            stall_timeout_s = 1
        """
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_status(lambda status: "not an rtl_tcp server" in (status["source_error"] or ""))
            server.greeting = good
            daemon.wait_count("packet", 1)
            server.silent = True
            daemon.wait_state("reconnecting")
            server.silent, server.pace = False, 0.25
            lagging = daemon.wait_status(lambda status: "lagging" in status["warnings"])
            late = daemon.wait_count("packet", len(daemon.messages["packet"]) + 1)[-1]
            assert daemon.stop() == 0
    assert set(daemon.payloads) == {b"mast"}
    assert min(lagging["stalls"], lagging["reconnects"], lagging["link"]["wrong_greetings"]) >= 1
    assert "lags behind the air" in daemon.log
    # A packet that waited in the server's queue still carries the time at which it was on the air.
    assert daemon.arrivals["packet"][-1] - datetime.fromisoformat(late["time"]).timestamp() > 0.9
