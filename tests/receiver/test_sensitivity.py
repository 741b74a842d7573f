"""A quick, seeded run of each row of docs/sensitivity.md. Every limit fails if 0.5 dB is lost."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import paper, sensitivity, theory
from benchmarks.false_packets import bursts_in_noise
from benchmarks.link import lora_link, psk_link, raw_link, recorded_link, run
from rxd.receiver.fine_sync.paper import Coherent, Loop, NonCoherent


@pytest.mark.parametrize(
    ("curve", "snrs_db"),
    [
        (theory.non_coherent, (-8.10, -22.05)),
        (theory.paper_qpsk, (-8.10, -22.05)),
        (theory.coherent, (-8.85, -22.63)),
        (theory.joint_qpsk, (-8.29, -22.23)),
    ],
)
def test_the_limits_at_sf7_and_sf12(curve, snrs_db):
    assert [theory.snr_for(curve, sf, 1e-3) for sf in (7, 12)] == pytest.approx(snrs_db, abs=0.011)


@pytest.mark.parametrize(
    ("receiver", "psk_order", "limit", "sf"),
    [(*row[:3], sf) for row in sensitivity.RAW_ROWS for sf in row[3]],
)
def test_raw_bursts_are_at_their_limit(receiver, psk_order, limit, sf):
    gap_db, _ = sensitivity.raw_gap_db(receiver, psk_order, limit, sf, 1e-2, 60 if sf < 10 else 20, seed=1)
    assert abs(gap_db) < 0.15


def test_no_raw_burst_is_missed_where_one_would_double_the_bit_errors():
    tally = run(raw_link(7, 1, symbols=8), -7.5, 3000, seed=22)
    assert tally.extra == 0
    assert max(abs(burst.data_start_sample - sent.data_start_sample) for sent, burst in tally.pairs) < 1


def test_wrong_peaks_do_not_slip_the_coherent_receivers_phase():
    snr_db = theory.snr_for(theory.paper_qpsk, 10, 1e-2)
    errors, _ = run(raw_link(10, 4, "coherent"), snr_db, 120, seed=310, fresh=32).bit_errors(20)
    assert errors.max() < 120  # a slip costs a bit in each later symbol


# Each `most` lies between the loss at that level, about a tenth, and the loss half a decibel lower.
@pytest.mark.parametrize(
    ("sf", "snr_db", "frames", "most"), [(7, -12.3, 200, 42), (9, -17.6, 200, 42), (12, -26.2, 100, 18)]
)
def test_lora(sf, snr_db, frames, most):
    tally = run(lora_link(sf, chip_phase=sf != 9), snr_db, frames, 1)
    assert tally.lost <= most
    assert tally.wrong == 0


@pytest.mark.parametrize(("row", "snr_db", "frames", "most"), [(0, -12.5, 200, 19), (2, -23.2, 80, 13)])
def test_real_lora_with_noise_added(recordings, row, snr_db, frames, most):
    name, *settings = sensitivity.RECORDED_ROWS[row][2]
    tally = run(recorded_link(Path(recordings, "real", name), *settings), snr_db, frames, 1)
    assert tally.lost <= most
    assert tally.wrong == 0


@pytest.mark.parametrize(("length", "snr_db", "frames", "most"), [(16, -13.0, 200, 35), (51, -13.4, 150, 20)])
def test_coded_psk_css(length, snr_db, frames, most):
    tally = run(psk_link(7, length, "fec"), snr_db, frames, 1)
    assert tally.lost <= most
    assert tally.wrong == 0
    assert np.mean([burst.packet.symbols_corrected for _, burst in tally.pairs if burst and burst.packet]) > 3


@pytest.mark.parametrize("snr_db", [10, 40])
def test_there_is_no_error_floor(snr_db):
    assert run(lora_link(7), snr_db, 300, 1).lost + run(psk_link(8), snr_db, 100, 1).lost == 0


@pytest.mark.parametrize("disturbance", ["drift", "phase noise", "echo", "carriers"])
@pytest.mark.parametrize("waveform", ["LoRa 4/5", "PSK-CSS"])
def test_beyond_white_noise(waveform, disturbance):
    make, snr_db = sensitivity.DISTURBED_LINKS[waveform]
    assert run(sensitivity.DISTURBANCES[disturbance](make), snr_db, 60, 1).lost <= 3


def test_restless_noise_gives_nothing():
    assert bursts_in_noise(90, seed=2) == []


def test_the_timing_loop_has_the_papers_gain_on_a_steady_channel():
    loop, readings = Loop(0.0, 0.0, 1e9, 0.0, 0.0), np.random.default_rng(0).normal(0.3, 1, 50)
    for reading in readings:
        loop.correct(reading - loop.level, 1.0)
        loop.predict(1)
    assert loop.levels[1:] == pytest.approx((np.cumsum(readings) / np.arange(1, 51))[:-1])


@pytest.mark.parametrize(
    ("receiver", "ideal"), [(NonCoherent, theory.non_coherent), (Coherent, theory.coherent)]
)
def test_the_papers_receivers_under_its_conditions(receiver, ideal):
    snr_db, rng = theory.snr_for(ideal, 8, 1e-2), np.random.default_rng(1)
    assert paper.bit_error_rate(8, receiver, 1, snr_db, 40, rng)[0] < ideal(8, snr_db - 0.2)
