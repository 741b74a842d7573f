"""The blind search with the real receiver behind it, against injected truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxd.channel import LoraHeader, RawFormat
from rxd.diagnose.explain.signal_notes import remarks
from rxd.diagnose.search import survey as survey_module
from rxd.diagnose.search.survey import census, survey
from rxd.transmit import lora_frame, psk_css_frame, raw_burst
from tests.support.signals import Memory, Sent, on_air


def look(samples, rate_hz):
    stream = Memory(samples, rate_hz)
    return census(stream, survey(stream))


def kinds(found):
    return [(each.waveform, each.bandwidth_hz, each.sf, each.inverted) for each in found.signals]


def frame(kind, sf, payload=b"rxd"):
    if kind == "psk-css":
        return psk_css_frame(payload, sf)
    return lora_frame(payload, sf, invert_iq=kind == "inverted")


@settings(max_examples=20)
@given(
    kind=st.sampled_from(["psk-css", "lora", "inverted"]),
    sf=st.integers(7, 10),
    bandwidth_hz=st.sampled_from([7812.5, 10416.67, 41666.67, 62.5e3, 125e3, 250e3, 500e3]),
    oversampling=st.sampled_from([2, 2.4, 4.096, 8]),
    place=st.floats(-1, 1),
    seed=st.integers(0, 2**32),
)
def test_one_short_frame_at_0_db_is_found_anywhere(kind, sf, bandwidth_hz, oversampling, place, seed):
    rate_hz = oversampling * bandwidth_hz
    offset_hz = place * (rate_hz - 1.25 * bandwidth_hz) / 2
    sent = Sent(frame(kind, sf), offset_hz, bandwidth_hz, snr_db=0, clock_ppm=20 * place)
    found = survey(Memory(on_air(rate_hz, sent, seed=seed), rate_hz))
    assert kinds(found) == [(kind.replace("inverted", "lora"), bandwidth_hz, sf, kind == "inverted")]
    assert found.signals[0].offset_hz == pytest.approx(offset_hz, abs=bandwidth_hz / 500)
    assert not found.strays


@pytest.mark.parametrize(("sf", "bandwidth_hz"), [(7, 100e3), (8, 122_070.3), (9, 33_333), (12, 180e3)])
def test_another_bandwidth_is_measured(sf, bandwidth_hz):
    found = look(on_air(500e3, Sent(frame("lora", sf), 90e3, bandwidth_hz, snr_db=0)), 500e3)
    (signal,) = found.signals
    assert (signal.sf, signal.bandwidth_hz) == (sf, pytest.approx(bandwidth_hz, rel=1e-4))
    assert signal.bursts[0].packet.payload == b"rxd"


def test_signals_that_share_a_chirp_rate_and_a_frequency_are_told_apart():
    pairs = [(11, 500e3, 0.02), (9, 250e3, 0.2), (7, 125e3, 0.3)]
    sent = [Sent(frame("lora", sf), 150e3, width, start_s, snr_db=3) for sf, width, start_s in pairs]
    assert kinds(look(on_air(1e6, *sent), 1e6)) == [("lora", width, sf, False) for sf, width, _ in pairs]


def test_signals_at_the_same_time_are_each_found_beside_a_strong_one():
    sent = [
        Sent(frame("lora", 8, b"strong" * 4), 0, snr_db=30, start_s=0.01),
        Sent(frame("psk-css", 8), 200e3, snr_db=0, start_s=0.02),
        Sent(frame("inverted", 7), -200e3, snr_db=0, start_s=0.03),
        Sent(frame("psk-css", 9), -650e3, 500e3, snr_db=0, start_s=0.04),
    ]
    found = look(on_air(2e6, *sent), 2e6)
    assert kinds(found) == [
        ("lora", 125e3, 8, False),
        ("psk-css", 125e3, 8, False),
        ("lora", 125e3, 7, True),
        ("psk-css", 500e3, 9, False),
    ]
    assert [each.offset_hz for each in found.signals] == pytest.approx([0, 200e3, -200e3, -650e3], abs=500)


@pytest.mark.parametrize("fault", ["image", "clipping", "carrier", "no noise", "tiny", "huge"])
def test_a_fault_of_the_radio_neither_hides_a_signal_nor_adds_one(fault):
    snr_db = 0 if fault == "carrier" else 40
    samples = on_air(1e6, Sent(frame("lora", 8), 110e3, snr_db=snr_db), noise=fault != "no noise")
    if fault == "image":
        samples += 0.05 * samples.conj()
    elif fault == "clipping":
        samples = np.clip(samples.view(np.float32), -0.1, 0.1).view(np.complex64)
    elif fault == "carrier":
        samples += (0.3 + 0.1 * np.exp(2j * np.pi * 0.1234 * np.arange(len(samples)))).astype(np.complex64)
    samples *= np.float32({"tiny": 1e-9, "huge": 1e9}.get(fault, 1))
    found = look(samples, 1e6)
    assert (kinds(found), found.strays) == ([("lora", 125e3, 8, False)], [])


@pytest.mark.parametrize("fault", ["none", "mirrored", "clipped"])
@pytest.mark.parametrize(
    "sent",
    [lora_frame(bytes(range(20)), 8, implicit=True), raw_burst(bytes(range(46)), 8, RawFormat(40, 16, 4))],
)
def test_a_strong_frame_without_a_header_is_one_signal_the_right_way_up(sent, fault):
    samples = on_air(300e3, Sent(sent, 46e3, snr_db=70))
    if fault == "clipped":
        samples = np.clip(samples.view(np.float32), -0.15, 0.15).view(np.complex64)
    found = look(samples.conj() if fault == "mirrored" else samples, 300e3)
    assert ([each.inverted for each in found.signals], found.strays) == ([fault == "mirrored"], [])
    assert (found.signals[0].decoded, round(abs(found.signals[0].offset_hz), -3)) == (True, 46e3)


def test_progress_only_rises_and_ends_at_the_whole():
    shares = []
    survey(Memory(on_air(300e3, least_s=1), 300e3), on_progress=shares.append)
    assert (shares == sorted(shares), shares[0] < 0.3, shares[-1]) == (True, True, 1)


def test_a_late_signal_is_found_after_the_limit_on_bursts(monkeypatch):
    monkeypatch.setattr(survey_module, "MOST_BURSTS", 2)
    monkeypatch.setattr(survey_module, "_AROUND_BURSTS", 3)
    # The frames are too weak for the meter, which would hear the dropped ones again.
    sent = [Sent(frame("lora", 7 + (n == 11), bytes([n, n])), start_s=0.04 * n, snr_db=-9) for n in range(12)]
    found = survey(Memory(on_air(250e3, *sent), 250e3))
    assert [(each.sf, len(each.bursts) < 11) for each in found.signals] == [(7, True), (8, True)]


def test_lora_settings_are_read():
    sent = lora_frame(b"settings", 9, coding_rate=3, ldro=True, sync_word=0x2B, preamble_symbols=40)
    (signal,) = look(on_air(300e3, Sent(sent, snr_db=0)), 300e3).signals
    assert (signal.sync_word, signal.preamble_symbols, signal.coding, signal.ldro) == (0x2B, 40, "4/7", True)


@pytest.mark.parametrize(
    ("sf", "header", "ldro", "snr_db"),
    [
        (5, LoraHeader(20, 2), False, 6),
        (6, LoraHeader(13, 1, crc=False), False, 3),
        (7, LoraHeader(200, 1), False, 0),
        (9, LoraHeader(11, 4), True, 0),
    ],
)
@pytest.mark.parametrize("inverted", [False, True])
def test_an_implicit_header_is_worked_out(sf, header, ldro, snr_db, inverted):
    payload = np.random.default_rng(sf).bytes(header.length)
    options = {"coding_rate": header.coding_rate, "crc": header.crc, "ldro": ldro, "invert_iq": inverted}
    sent = Sent(lora_frame(payload, sf, implicit=True, **options), 40e3, snr_db=snr_db, clock_ppm=20)
    (signal,) = look(on_air(400e3, sent), 400e3).signals
    assert (signal.framing.implicit, signal.ldro, signal.inverted) == (header, ldro, inverted)
    assert signal.bursts[0].packet.payload == payload


@pytest.mark.parametrize(
    "raw", [RawFormat(), RawFormat(40, 16, 2), RawFormat(100, 16, 8), RawFormat(30, 16, 1)]
)
def test_a_raw_burst_is_worked_out(raw):
    size = (raw.symbols * 8 + (raw.symbols - raw.lead_in) * (raw.psk_order.bit_length() - 1)) // 8
    sent = Sent(raw_burst(np.random.default_rng(1).bytes(size), 8, raw), -30e3, snr_db=0, clock_ppm=-20)
    (signal,) = look(on_air(300e3, sent), 300e3).signals
    assert (signal.waveform, signal.framing.raw) == ("psk-css", raw)


@pytest.mark.parametrize(("implicit", "framing"), [(False, "sx126x"), (True, "sx126x"), (True, "sx127x")])
@pytest.mark.parametrize("sf", [5, 6])
def test_sf5_and_sf6_are_found_in_either_chip_s_framing(sf, implicit, framing):
    sent = lora_frame(b"low spreading", sf, implicit=implicit, framing=framing, preamble_symbols=12)
    (signal,) = look(on_air(300e3, Sent(sent, 50e3, snr_db=-2)), 300e3).signals
    assert (signal.sf, signal.headerless, signal.bursts[0].packet.payload) == (sf, implicit, b"low spreading")


@pytest.mark.parametrize("rate_hz", [250e3, 300e3, 375e3])
def test_a_recording_may_have_as_little_as_one_sample_a_chip(rate_hz):
    found = look(on_air(4 * rate_hz, Sent(frame("lora", 9), 3e3, 250e3, snr_db=5))[::4], rate_hz)
    assert (kinds(found), found.signals[0].decoded, found.strays) == ([("lora", 250e3, 9, False)], True, [])


def test_chirps_that_the_receiver_cannot_take_are_still_named():
    long = lora_frame(bytes(range(60)), 8)
    cut = on_air(500e3, Sent(long, 100e3, start_s=0))[20_000:]
    slow = on_air(400e3, Sent(long))[::4]
    for samples, rate_hz, kind in ((cut, 500e3, "no_preamble"), (slow, 100e3, "rate_too_low")):
        found = look(samples, rate_hz)
        assert (found.signals, [each.kind for each in remarks(found, rate_hz)]) == ([], [kind])


@pytest.mark.parametrize("length", [0, 1, 63, 64, 5000, 400_000])
def test_noise_and_silence_hold_no_signal(length):
    noise = np.random.default_rng(0).standard_normal(2 * length, np.float32).view(np.complex64)
    for samples in (noise, np.zeros_like(noise), np.ones_like(noise)):
        found = look(samples, 1e6)
        assert (found.signals, found.strays) == ([], [])


def test_a_busy_channel_hides_no_other_signal():
    busy = [Sent(frame("lora", 7, bytes([n])), 100e3, start_s=0.045 * n, snr_db=3) for n in range(12)]
    rare = [Sent(frame("psk-css", 9), 60e3, 250e3, 0.55), Sent(frame("inverted", 7), 100e3, start_s=0.65)]
    found = look(on_air(500e3, *busy, *rare), 500e3)
    assert kinds(found) == [("lora", 125e3, 7, False), ("psk-css", 250e3, 9, False), ("lora", 125e3, 7, True)]
    assert len(found.signals[0].bursts) == len(busy)


def test_two_frames_without_noise_are_two_signals():
    sent = [Sent(frame("lora", 10), 300e3), Sent(frame("psk-css", 7), -300e3, start_s=0.1)]
    assert [each.sf for each in look(on_air(1e6, *sent, noise=False), 1e6).signals] == [10, 7]
