"""The receiver against injected truth."""

import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import crowding, link
from rxd import Channel, LoraHeader, LoraOptions, Outcome, RawFormat, decode
from rxd.receiver.detection.detector import Detectors
from rxd.scheduling import Receiver, jobs
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, raw_burst, render
from rxd.waveforms import psk_css
from rxd.waveforms.lora import coding as lora_coding

B, RATE = 125e3, 250e3
PAYLOAD = b"sixteen bytes..."
MAKERS = {"psk-css": psk_css_frame, "lora": lora_frame}


def air(*frames, snr_db=5.0, rate_hz=RATE, gap=700, seed=0, **impairments):
    parts = [np.pad(render(frame, B, rate_hz, Impairments(**impairments)).samples, gap) for frame in frames]
    samples = np.concatenate(parts)
    add_noise(samples, rate_hz / B * 10 ** (-snr_db / 10), np.random.default_rng(seed))
    return samples


def heard(bursts):
    return [burst.packet.payload if burst.packet else burst.outcome for burst in bursts]


def exactly(bursts):
    return [(repr(replace(burst, tracks=None)), burst.tracks.phase_rad.tobytes()) for burst in bursts]


@st.composite
def frames(draw, sf):
    payload = draw(st.binary(max_size=30))
    if draw(st.booleans()):
        options = draw(st.sampled_from([1, 2, 4, 8])), draw(st.sampled_from(psk_css.CODINGS))
        return payload, psk_css_frame(payload, sf, *options, draw(st.integers(0, 1 << sf)))
    return payload, lora_frame(
        payload,
        sf,
        coding_rate=draw(st.integers(1, 4)),
        sync_word=draw(st.integers(0, 255)),
        preamble_symbols=draw(st.integers(6, 40)),
        **{name: draw(st.booleans()) for name in ("crc", "ldro", "chip_phase")},
    )


@settings(max_examples=120)
@given(
    st.integers(7, 10).flatmap(lambda sf: st.lists(frames(sf), min_size=1, max_size=3)),
    st.sampled_from([250e3, 521e3, 600_001.5]),
    st.floats(-B / 4, B / 4),
    st.floats(-50, 50),
    st.sampled_from([0, 10, 40, 200]),
)
def test_any_frames_back_to_back_from_the_first_sample_to_the_last(sent, rate_hz, offset_hz, ppm, snr_db):
    samples = air(
        *(frame for _, frame in sent),
        snr_db=snr_db,
        rate_hz=rate_hz,
        gap=0,
        offset_hz=offset_hz,
        clock_offset_ppm=ppm,
    )
    assert heard(decode(samples, rate_hz)) == [payload for payload, _ in sent]


@pytest.fixture(scope="module")
def crowded():
    """Two channels, with a collision, a frame too weak to decode and one cut by the end."""
    senders = [
        (7, 0, 0.01, -100e3),
        (7, 8, 0.03, -100e3),
        (9, -3, 0.05, 100e3),
        (7, -12.6, 0.2, -100e3),
        (8, 5, 0.27, 100e3),
    ]
    samples = crowding.air_of("lora", senders, np.random.default_rng(4))[0][:-12_000]
    channels = [Channel(-100e3, sfs=(7, 8, 9)), Channel(100e3, sfs=(7, 8, 9))]
    bursts = decode(samples, crowding.RATE_HZ, channels)
    assert sum(burst.packet is not None for burst in bursts) >= 3
    assert bursts[-1].outcome == Outcome.TRUNCATED
    return samples, channels, exactly(bursts)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 170_000), max_size=40), st.integers(1, 2), st.booleans())
def test_results_depend_neither_on_blocks_nor_on_workers(crowded, cuts, workers, more_at_hand):
    samples, channels, expected = crowded
    receiver = Receiver(channels, crowding.RATE_HZ, workers=workers)
    bursts = [
        burst
        for block in np.split(samples, sorted(cuts))
        for burst in receiver.feed(block, more_at_hand=more_at_hand)
    ] + receiver.finish()
    receiver.close()
    assert exactly(bursts) == expected


@pytest.mark.parametrize("rate_hz", [1e6, 1_000_003.7])
@pytest.mark.parametrize("workers", [2, 3])
def test_workers_share_the_transforms_of_a_long_stream(workers, rate_hz, monkeypatch):
    """Each slot is used many times, by two bandwidths. A block transformed twice, or never, would show."""
    channels = [Channel(-300e3, sfs=(7,)), Channel(0, sfs=(7,)), Channel(300e3, 250e3, sfs=(7,))]
    frame = lora_frame(PAYLOAD, 7)
    parts = [render(frame, c.bandwidth_hz, rate_hz, Impairments(c.frequency_hz)).samples for c in channels]
    samples = np.concatenate(parts * 12)
    add_noise(samples, 2.0, np.random.default_rng(0))
    if workers == 3:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    descriptors = len(list(Path("/proc/self/fd").iterdir()))
    receiver, bursts = Receiver(channels, rate_hz, workers=workers), []
    for block in np.array_split(samples, 70):
        bursts += receiver.feed(block, more_at_hand=True)
    bursts += receiver.finish()
    receiver.close()
    assert heard(bursts) == [PAYLOAD] * 36
    assert exactly(bursts) == exactly(decode(samples, rate_hz, channels))
    assert len(list(Path("/proc/self/fd").iterdir())) == descriptors


def test_no_burst_waits_in_a_worker_unless_more_samples_are_at_hand():
    samples = np.pad(air(lora_frame(PAYLOAD, 7), rate_hz=500e3, offset_hz=100e3), (0, 60_000))
    for channels in ([Channel(-100e3), Channel(100e3)], [Channel(100e3), Channel(-100e3)]):
        with closing(Receiver(channels, 500e3, workers=2)) as receiver:
            assert heard(receiver.feed(samples)) == [PAYLOAD]


def test_a_dead_worker_is_an_error_and_close_leaves_no_process():
    receiver = Receiver([Channel(-100e3), Channel(100e3)], 500e3, workers=2)
    (pid,) = receiver._workers._pids
    os.kill(pid, 9)
    with pytest.raises((RuntimeError, ConnectionError)):
        receiver.feed(np.zeros(20_000, np.complex64))
    receiver.close()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


@pytest.mark.parametrize(
    ("waveform", "length", "ppm"),
    [("psk-css", 1023, 20), ("psk-css", 1023, -20), ("lora", 255, 20), ("lora", 255, -20)],
)
def test_the_longest_frames(waveform, length, ppm):
    payload = np.random.default_rng(1).bytes(length)
    samples = air(MAKERS[waveform](payload, 12), snr_db=-19, offset_hz=915 * ppm, clock_offset_ppm=ppm)
    assert heard(decode(samples, RATE, Channel(sfs=(12,)))) == [payload]


@pytest.mark.parametrize("receiver", ["refined", "coherent"])
@pytest.mark.parametrize(
    ("waveform", "sf", "snr_db"),
    [("psk-css", 7, -2), ("psk-css", 10, -11), ("lora", 7, -6), ("lora", 9, -11)],
)
def test_telemetry_is_true(receiver, waveform, sf, snr_db):
    rng, rate_hz = np.random.default_rng(sf), 600e3
    for _ in range(3):
        cfo_hz, ppm = rng.uniform(-B / 4, B / 4), rng.uniform(-50, 50)
        truth = Impairments(150e3 + cfo_hz, ppm, 30.0, rng.uniform(500, 900))
        rendered = render(MAKERS[waveform](rng.bytes(255), sf), B, rate_hz, truth)
        samples = rendered.samples
        add_noise(samples, rate_hz / B * 10 ** (-snr_db / 10), rng)
        (burst,) = decode(samples / 100, rate_hz, Channel(868.15e6, receiver=receiver), center_hz=868e6)
        assert burst.data_start_sample == pytest.approx(rendered.data_start_sample, abs=0.1 * rate_hz / B)
        assert burst.cfo_hz == pytest.approx(cfo_hz, abs=0.05 * B / 2**sf)
        assert burst.clock_offset_ppm == pytest.approx(ppm, abs=5)
        assert (burst.snr_db, burst.rssi_dbfs) == pytest.approx((snr_db, -40), abs=0.6)
        assert burst.drift_hz_per_s == pytest.approx(30, abs=5 if receiver == "refined" else 60)
        assert burst.stop_sample == pytest.approx(len(samples), abs=10 * rate_hz / B)
        count = len(burst.tracks.timing_chips)
        assert burst.tracks.timing_chips[-1] == pytest.approx(-ppm * 1e-6 * count * 2**sf, abs=0.2)


@pytest.mark.parametrize("waveform", MAKERS)
def test_the_snr_of_a_strong_frame_is_not_held_down_by_its_own_skirts(waveform):
    (burst,) = decode(air(MAKERS[waveform](bytes(range(100)), 7), snr_db=15, rate_hz=1e6), 1e6)
    assert burst.snr_db == pytest.approx(15, abs=1)


def test_inverted_iq_is_heard_only_when_asked_for_and_keeps_its_signs():
    samples = air(
        lora_frame(PAYLOAD, 8, invert_iq=True, crc=False), psk_css_frame(b"upright", 8), offset_hz=7e3
    )
    assert [burst.packet.payload for burst in decode(samples, RATE) if burst.packet] == [b"upright"]
    bursts = [
        burst for burst in decode(samples, RATE, Channel(lora=LoraOptions(invert_iq=True))) if burst.packet
    ]
    assert [(burst.packet.payload, burst.inverted, round(burst.cfo_hz, -1)) for burst in bursts] == [
        (PAYLOAD, True, 7e3),
        (b"upright", False, 7e3),
    ]


@pytest.mark.parametrize("signed", [False, True])
def test_a_sync_word_is_filtered_in_either_form(signed):
    data = lora_coding.encode_frame(PAYLOAD, 9, LoraHeader(16), implicit=False, ldro=False)
    samples = air(lora_coding.modulate(data, 9, 16, (16, 472 if signed else 88)))
    for words, expected in (((0x2B,), PAYLOAD), (None, PAYLOAD), ((0x12, 0x34), Outcome.WRONG_SYNC_WORD)):
        bursts = decode(samples, RATE, Channel(lora=LoraOptions(sync_words=words)))
        assert (heard(bursts), bursts[0].sync_word) == ([expected], 0x2B)


def test_lora_with_random_padding_and_no_phase_law_falls_back_to_magnitudes():
    rng = np.random.default_rng(2)
    data = lora_coding.encode_frame(PAYLOAD, 8, LoraHeader(16), implicit=False, ldro=False)
    last = lora_coding._crc(PAYLOAD)
    data[-5:] = lora_coding.encode_block([last[0] >> 4, last[1] & 15, last[1] >> 4, 9, 3, 15, 6, 1], 8, 8, 1)
    frame = lora_coding.modulate(data, 8, 8, (8, 16))
    frame.phases_cycles[13:] = rng.random(len(data))
    assert [heard(decode(air(frame, snr_db=-11.5, seed=seed), RATE)) for seed in range(5)] == [[PAYLOAD]] * 5


@pytest.mark.parametrize("sf", [5, 6, 9])
def test_an_implicit_header(sf):
    samples = air(lora_frame(PAYLOAD, sf, implicit=True, coding_rate=3), snr_db=0, offset_hz=-9e3)
    assert heard(decode(samples, RATE, Channel(sfs=(sf,), lora=LoraOptions(implicit=LoraHeader(16, 3))))) == [
        PAYLOAD
    ]


@pytest.mark.parametrize("snr_db", [-10, -5, 20])
def test_one_waveform_never_comes_out_as_the_other(snr_db):
    rng = np.random.default_rng(1)
    unguarded_lora = Channel(
        waveforms=("lora",), sfs=(7,), lora=LoraOptions(implicit=LoraHeader(4, 1, crc=False))
    )
    unguarded_psk = Channel(waveforms=("psk-css",), sfs=(7,), raw=RawFormat(20, 4, 4))
    for make, channel in ((psk_css_frame, unguarded_lora), (lora_frame, unguarded_psk)):
        samples = air(*(make(rng.bytes(16), 7) for _ in range(60)), snr_db=snr_db, gap=0)
        assert not any(burst.packet for burst in decode(samples, RATE, channel))


def test_the_non_coherent_receiver_reads_shifts_and_says_when_it_needs_phase():
    samples = air(
        psk_css_frame(PAYLOAD, 8, 1),
        psk_css_frame(PAYLOAD, 8, 4),
        snr_db=-7,
        offset_hz=18e3,
        clock_offset_ppm=20,
    )
    assert heard(decode(samples, RATE, Channel(receiver="non-coherent"))) == [PAYLOAD, Outcome.NEEDS_PHASE]


@pytest.mark.parametrize("raw", [RawFormat(1, 0, 8), RawFormat(5, 5, 4), RawFormat(40, 3, 2)])
@pytest.mark.parametrize("first", [b"\xa5", b""])
@pytest.mark.parametrize("snr_db", [-7, 5])
def test_raw_bursts_of_any_shape_even_when_zeros_prolong_the_preamble(raw, first, snr_db):
    payload = first.ljust(psk_css.coding.raw_length(8, raw), b"\0")
    assert heard(decode(air(raw_burst(payload, 8, raw), snr_db=snr_db), RATE, Channel(raw=raw))) == [payload]


@pytest.mark.parametrize("early", range(3, 9))
def test_a_premature_alarm_does_not_shift_a_raw_burst(monkeypatch, early):
    scan = Detectors.scan

    def twice(detector, *chips):
        alarms = scan(detector, *chips)
        return alarms + [(lane, replace(alarm, window=alarm.window - early, lag=0)) for lane, alarm in alarms]

    monkeypatch.setattr(Detectors, "scan", twice)
    tally = link.run(link.raw_link(7, 1, symbols=24), -7.5, 60, seed=1)
    assert max(abs(burst.data_start_sample - sent.data_start_sample) for sent, burst in tally.pairs) < 1
    assert tally.extra == 0


def test_each_failure_has_its_reason_and_costs_only_itself():
    good, rng = psk_css_frame(PAYLOAD, 7), np.random.default_rng(0)
    bad_header, bad_crc = (psk_css_frame(PAYLOAD, 7, 1) for _ in range(2))
    bad_header.shifts[16:24], bad_crc.shifts[26:30] = rng.integers(128, size=8), rng.integers(128, size=4)
    header = psk_css.coding.header_digits(np.array([psk_css.coding.header_word(16, 1, 7)]))[:, 0]
    unknown = psk_css.coding.modulate(header, np.ones(8, int), 7)
    lost = air(lora_frame(PAYLOAD, 7), snr_db=100)
    lost[7000:] = 0
    add_noise(lost, 0.6, rng)
    samples = np.concatenate([air(bad_header, bad_crc, unknown), lost, air(good), air(good)[:-3000]])
    bursts = sorted(decode(samples, RATE), key=lambda burst: burst.data_start_sample)
    reasons = Outcome.BAD_HEADER, Outcome.BAD_CRC, Outcome.UNKNOWN_CODING, Outcome.SIGNAL_LOST
    assert heard(bursts) == [*reasons, PAYLOAD, Outcome.TRUNCATED]


def test_a_bug_in_one_burst_costs_only_that_burst(monkeypatch):
    real = psk_css.coding.decode_body
    monkeypatch.setattr(
        psk_css.coding, "decode_body", lambda word, *rest: real(word, *rest) if word & 1023 else 1 / 0
    )
    bursts = decode(air(psk_css_frame(b"", 7), psk_css_frame(PAYLOAD, 7)), RATE)
    assert heard(bursts) == [Outcome.INTERNAL_ERROR, PAYLOAD]
    assert "ZeroDivisionError" in bursts[0].error


def test_a_gap_loses_only_what_it_cuts_and_shifts_no_time():
    samples, receiver = (
        air(*(psk_css_frame(bytes([i]) * 16, 7) for i in range(3))),
        Receiver([Channel()], RATE),
    )
    whole, cut = decode(samples, RATE), round(len(samples) * 0.58)
    bursts = receiver.feed(samples[:cut]) + receiver.skip(1001) + receiver.skip(10**15)
    bursts += receiver.feed(samples[cut + 1001 :]) + receiver.finish()
    assert heard(bursts) == [bytes(16), Outcome.SAMPLES_LOST, b"\2" * 16]
    assert bursts[2].data_start_sample - 10**15 == pytest.approx(whole[2].data_start_sample, abs=0.3)


@pytest.mark.parametrize("scale", [1e-12, 2048.0, 1e12])
def test_any_scale(scale):
    assert heard(decode(air(lora_frame(PAYLOAD, 9), snr_db=-12) * np.float32(scale), RATE)) == [PAYLOAD]


def test_the_noise_floor():
    receiver, samples = Receiver([Channel()], 1e6), np.zeros(600_000, np.complex64)
    add_noise(samples, 8e-6, np.random.default_rng(0))
    receiver.feed(samples)
    assert receiver.noise_dbfs() == [pytest.approx(-60, abs=0.3)]


def test_overlapping_channels_publish_once_but_twins_on_two_channels_twice():
    one = air(lora_frame(PAYLOAD, 7), rate_hz=1e6, offset_hz=15e3)
    assert [
        burst.channel_index for burst in decode(one, 1e6, [Channel(0), Channel(20e3)]) if burst.packet
    ] == [1]
    twins = one + air(lora_frame(PAYLOAD, 7), rate_hz=1e6, offset_hz=200e3, seed=1)
    assert heard(decode(twins, 1e6, [Channel(0), Channel(200e3)])) == [PAYLOAD] * 2


@pytest.mark.parametrize("kind", ["lora", "psk-css"])
def test_a_busy_band(kind):
    stronger, both = crowding.collide(kind, 8, 6, 20, seed=1)
    assert stronger == 20
    assert both >= 19
    assert crowding.other_sf(kind, 6, seed=2) == 6
    assert crowding.neighbour(kind, 8, seed=3) == 8


@pytest.mark.parametrize("difference_db", [20, 30])
def test_a_strong_frame_that_starts_in_the_last_symbols_of_a_weak_one(difference_db):
    rng = np.random.default_rng(0)
    for lag_symbols in np.arange(17, 37, 0.77):
        senders = [(8, 0, 0, 0), (8, difference_db, lag_symbols * 2**8 / B, 0)]
        samples, sent = crowding.air_of("lora", senders, rng)
        assert sent[1] in heard(decode(samples, crowding.RATE_HZ, Channel(sfs=(8,)))), lag_symbols


def test_a_flood_of_headers_is_bounded_and_starves_nobody():
    """Each claims the longest frame, and none delivers."""
    claim = render(psk_css_frame(bytes(1023), 7, 1, "fec"), B, 500e3, Impairments(-100e3)).samples[
        : 4 * 128 * 25
    ]
    flood = np.tile(claim, 400)
    for offset_hz in (-100e3, 100e3):
        frame = render(lora_frame(PAYLOAD, 9), B, 500e3, Impairments(offset_hz)).samples
        flood[2_000_000 : 2_000_000 + len(frame)] += frame
    add_noise(flood, 1.0, np.random.default_rng(0))
    receiver, bursts = Receiver([Channel(-100e3), Channel(100e3)], 500e3), []
    flooded = receiver._workers._bank._lanes[0]
    for block in np.array_split(flood, 40):
        bursts += receiver.feed(block)
        assert sum(job.sf == 7 for job in flooded.jobs.lane.receptions) <= jobs.MOST_ATTEMPTS
        assert sum(each.rows.nbytes for each in flooded._stream._stretches) < 20e6
    assert [burst.channel_index for burst in bursts if burst.packet] == [0, 1]
    outcomes = [burst.outcome for burst in bursts if not burst.packet]
    assert set(outcomes) == {Outcome.OVERLOADED}
    assert 300 < len(outcomes) <= 400  # Each is given up once, and not taken up again by the second search.


def test_many_short_frames_under_one_long_frame_each_come_out_once():
    """The second search waits for the long frame's end, and then meets all of them again."""
    long = render(lora_frame(bytes(range(200)), 12), B, 250e3, Impairments(1000)).samples
    samples, payloads = np.pad(3 * long, (20_000, 80_000)), [bytes(range(200))]
    for index, start in enumerate(range(400_000, len(long) - 20_000, 12_000)):
        payloads.append(index.to_bytes(2, "big"))
        short = render(lora_frame(payloads[-1], 7), B, 250e3, Impairments(-2000)).samples
        samples[start : start + len(short)] += 1.5 * short
    add_noise(samples, 0.5, np.random.default_rng(0))
    heard = [burst.packet.payload if burst.packet else b"" for burst in decode(samples, 250e3)]
    assert len(payloads) > 90
    assert sorted(heard) == sorted(payloads)


def test_interference_that_repeats_every_symbol_does_not_swamp_the_receiver():
    samples = np.tile(np.exp(2j * np.pi * np.random.default_rng(0).random(256)).astype(np.complex64), 2000)
    add_noise(samples, 1e-3, np.random.default_rng(1))
    outcomes = {burst.outcome for burst in decode(samples, RATE)}
    assert not outcomes & {Outcome.OVERLOADED, Outcome.DECODED}
