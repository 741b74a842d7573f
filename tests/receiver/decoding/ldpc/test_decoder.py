"""Decoding, from symbol likelihoods to data."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.fec_candidates import Size, ldpc, random_word, symbol_metrics
from rxd.receiver.decoding.ldpc import Budget, decode, warm_up
from rxd.receiver.decoding.ldpc.decoder import MAX_ACCEPT_CALLS
from rxd.receiver.decoding.ldpc.propagation import Propagation
from rxd.waveforms.fec import CODES

FEC = CODES["fec"]


@pytest.fixture
def sweeps(monkeypatch):
    """The number of messages sent in each sweep: the decoder's work, without a clock."""
    sent, sweep = [], Propagation.sweep

    def counted(self):
        sent.append(sweep(self))
        return sent[-1]

    monkeypatch.setattr(Propagation, "sweep", counted)
    return sent


@given(
    st.sampled_from(list(CODES.values())),
    st.builds(Size, st.integers(7, 12), st.sampled_from([1, 2, 4, 8]), st.integers(0, 120)),
    st.integers(0),
)
def test_a_symbol_that_is_clearly_wrong_is_corrected(code, size, seed):
    rng = np.random.default_rng(seed)
    word = random_word(code, size, rng)
    heard = word.copy()
    heard[rng.integers(size.data_symbols)] ^= rng.integers(1, 1 << size.bits)
    data = word[: size.data_symbols]
    decoded = decode(code, symbol_metrics(heard, size, 5, rng), len(data), partial(np.array_equal, data))
    np.testing.assert_array_equal(decoded.data, data)
    np.testing.assert_array_equal(decoded.beliefs.values[:, 0], word)
    assert np.all(decoded.beliefs.probabilities == [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("name", "size", "snr_db", "frames", "most_lost"),
    [
        ("fec", Size(7, 4, 16), -12.25, 1000, 10),
        ("fec", Size(7, 4, 51), -13.0, 500, 5),
        ("fec-light", Size(7, 4, 16), -10.5, 500, 5),
        ("fec-light", Size(7, 4, 51), -10.5, 500, 5),
        ("fec", Size(7, 1, 1023), -14.0, 3, 0),
        ("fec-light", Size(7, 1, 1023), -11.0, 3, 0),
        ("fec", Size(12, 8, 51), -25.5, 5, 0),
    ],
    ids=str,
)
def test_sensitivity(name, size, snr_db, frames, most_lost):
    code, rng = CODES[name], np.random.default_rng(1)
    words = (random_word(code, size, rng) for _ in range(frames))
    lost = sum(not ldpc(code, size, word, symbol_metrics(word, size, snr_db, rng)) for word in words)
    assert lost <= most_lost


@pytest.mark.parametrize("payload_bytes", [16, 51, 300])
def test_a_gap_of_a_sixth_of_the_frame_is_filled_wherever_it_falls(payload_bytes):
    size, rng = Size(7, 4, payload_bytes), np.random.default_rng(2)
    word = random_word(FEC, size, rng)
    gap = len(word) // 6
    for start in range(0, len(word) - gap + 1, gap // 4):
        metrics = symbol_metrics(word, size, 0, rng)
        metrics[start : start + gap] = 0
        assert ldpc(FEC, size, word, metrics), start


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_symbols_that_are_not_finite_count_as_erased(value):
    size, rng = Size(7, 4, 16), np.random.default_rng(3)
    word = random_word(FEC, size, rng)
    metrics = symbol_metrics(word, size, 0, rng)
    metrics[2] = metrics[7, 100] = value
    assert ldpc(FEC, size, word, metrics)


def test_the_crc_picks_a_codeword_that_is_not_the_likeliest():
    code, size, rng = CODES["fec-light"], Size(7, 4, 16), np.random.default_rng(4)
    word = random_word(code, size, rng)
    data = word[: size.data_symbols].copy()
    data[0] ^= 1
    metrics = np.zeros((len(word), 512), np.float32)
    metrics[np.arange(len(word)), word] = 20
    metrics[np.arange(len(word)), code.encode(data, 9)] += 1
    assert ldpc(code, size, word, metrics)


def test_few_errors_cost_few_messages(sweeps):
    size, rng = Size(12, 4, 200), np.random.default_rng(5)
    word = random_word(FEC, size, rng)
    metrics = symbol_metrics(word, size, -15, rng)
    metrics[[3, 50]] = symbol_metrics(word[[3, 50]], size, -15, rng, signal=False)
    assert ldpc(FEC, size, word, metrics)
    assert sum(sweeps) < len(word) / 2


def test_too_little_information_is_refused_without_a_sweep(sweeps):
    size, rng = Size(7, 4, 51), np.random.default_rng(6)
    word = random_word(FEC, size, rng)
    metrics = symbol_metrics(word, size, -19, rng)
    decoded = decode(FEC, metrics, size.data_symbols, lambda _: True)
    assert (decoded.data, decoded.beliefs, sweeps) == (None, None, [])


def test_a_long_frame_a_little_under_capacity_is_refused_without_a_sweep(sweeps):
    size, rng = Size(8, 4, 1023), np.random.default_rng(6)
    word = random_word(FEC, size, rng)
    assert not ldpc(FEC, size, word, symbol_metrics(word, size, -18.3, rng))
    assert sweeps == []


@pytest.mark.parametrize(("share", "decodes"), [(0.25, True), (0.7, False)])
def test_symbols_after_a_strong_signal_stopped_count_as_erased(share, decodes, sweeps):
    size, rng = Size(7, 4, 200), np.random.default_rng(6)
    word = random_word(FEC, size, rng)
    metrics, lost = symbol_metrics(word, size, 0, rng), slice(round(len(word) * (1 - share)), None)
    metrics[lost] = symbol_metrics(word[lost], size, 0, rng, signal=False)
    assert ldpc(FEC, size, word, metrics - 128) == decodes  # less Es/N0, they are ratios against noise
    assert bool(sweeps) == decodes


def test_all_decodings_of_a_frame_share_one_budget(sweeps):
    size, rng, budget = Size(7, 4, 200), np.random.default_rng(6), Budget(5_000_000)
    word = random_word(FEC, size, rng)
    for _ in range(5):
        decode(
            FEC, symbol_metrics(word, size, -5, rng, signal=False), size.data_symbols, lambda _: False, budget
        )
    assert budget.is_spent
    assert 4_000_000 < sum(sweeps) << size.bits <= 5_000_000


@pytest.mark.parametrize("code", CODES.values(), ids=CODES)
@pytest.mark.parametrize(("size", "snr_db"), [(Size(7, 4, 16), -5), (Size(12, 8, 1023), -14)], ids=str)
def test_noise_taken_for_a_frame_costs_bounded_work_and_memory(code, size, snr_db, sweeps):
    warm_up()
    rng, offered = np.random.default_rng(7), []
    word = random_word(code, size, rng)
    metrics = symbol_metrics(word, size, snr_db, rng, signal=False)
    sweeps.clear()
    tracemalloc.start()
    decoded = decode(code, metrics, size.data_symbols, offered.append)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert decoded.data is None
    assert len(offered) <= MAX_ACCEPT_CALLS
    assert 0 < len(sweeps) <= 30
    assert sum(sweeps) << size.bits < 700e6
    assert peak_bytes < 100e6
    assert decoded.beliefs.values.shape == decoded.beliefs.probabilities.shape == (len(word), 4)
    assert np.all(decoded.beliefs.probabilities.sum(axis=1) <= 1.0001)


def test_beliefs_of_a_lost_frame_are_better_than_hard_decisions():
    size, rng = Size(7, 4, 51), np.random.default_rng(8)
    gains = []
    while len(gains) < 20:
        word = random_word(FEC, size, rng)
        metrics = symbol_metrics(word, size, -14, rng)
        right = np.sum(metrics.argmax(axis=1) == word)
        decoded = decode(FEC, metrics, size.data_symbols, partial(np.array_equal, word[: size.data_symbols]))
        if decoded.data is None:
            gains.append(np.sum(decoded.beliefs.values[:, 0] == word) - right)
    assert np.mean(gains) > 3


def test_metrics_in_any_layout():
    size, rng = Size(7, 4, 16), np.random.default_rng(9)
    word = random_word(FEC, size, rng)
    metrics = np.asfortranarray(symbol_metrics(word, size, -10, rng), np.float64)
    metrics.flags.writeable = False
    assert ldpc(FEC, size, word, metrics)


@pytest.mark.parametrize("shape", [(25, 512), (26, 500), (26, 64)])
def test_metrics_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(ValueError, match=r"shape|no code"):
        decode(FEC, np.zeros(shape, np.float32), 18, lambda _: True)
