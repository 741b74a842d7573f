import itertools

import numpy as np
import pytest

from rxd.receiver.decoding.lora import blocks
from rxd.receiver.decoding.lora.blocks import decode_block
from rxd.receiver.decoding.mishaps import ABSENT, NEAR_SPACED, STRAY
from rxd.waveforms.lora import coding


def reference_weights(metrics, shifts):
    """Every word's weight, straight from the model in the module's docstring."""
    ratios, size = np.exp(metrics.astype(float)), metrics.shape[1]
    stray = (
        np.minimum(STRAY / size * np.maximum(ratios, 1), blocks._SECOND_PEAK) * ratios.max(axis=1)[:, None]
    )
    mixed = ratios + NEAR_SPACED * (np.roll(ratios, 1, axis=1) + np.roll(ratios, -1, axis=1)) + stray + ABSENT
    over_free = mixed / (ratios.mean(axis=1) + ABSENT)[:, None]
    return over_free[np.arange(len(metrics)), shifts].prod(axis=1) / len(shifts)


@pytest.mark.parametrize("coding_rate", [1, 2, 3, 4])
def test_a_block_decodes_as_an_exhaustive_search_would(coding_rate):
    rng, words = np.random.default_rng(coding_rate), list(itertools.product(range(16), repeat=3))
    shifts = np.array([coding.encode_block(word, 5, 3, coding_rate) for word in words])
    symbols, overruled = np.arange(4 + coding_rate), 0
    for _ in range(60):
        metrics = rng.normal(-3, 2.5, (len(symbols), 32)).astype(np.float32)
        metrics[symbols, shifts[rng.integers(len(words))]] += 6
        weights, block = reference_weights(metrics, shifts), decode_block(metrics, 3, coding_rate, 0.0)
        best = np.argsort(-weights)[: len(block.words)]
        assert block.nibbles(0) == words[best[0]]
        assert block.weights == pytest.approx(weights[best], rel=1e-2)
        assert sum(block.weights) + block.unlisted == pytest.approx(weights.sum(), rel=1e-2)
        overruled += not np.array_equal(metrics.argmax(axis=1), shifts[best[0]])
    assert overruled > 20


@pytest.mark.parametrize("erased", [1, 2, 3])
def test_erased_symbols_leave_the_weight_of_all_words_that_could_fill_them(erased):
    metrics = np.full((5, 512), -60, np.float32)
    metrics[np.arange(5), coding.encode_block(range(9), 9, 9, 1)] = 60
    metrics[:erased] = 0
    block = decode_block(metrics, 9, 1)
    assert block.weights[0] == pytest.approx(512.0 ** (1 - erased), rel=0.01)
    assert sum(block.weights) + block.unlisted == pytest.approx(1, rel=0.15)


def test_a_runner_up_is_found_beside_an_erased_symbol_whatever_that_held():
    for first in range(16):
        word, metrics = (first, 9, 3, 15, 6, 1, 12), np.full((5, 128), -20, np.float32)
        shifts = coding.encode_block(word, 7, 7, 1)
        metrics[np.arange(5), shifts] = 20
        metrics[0], metrics[1, shifts[1] ^ 9] = np.linspace(0, 0.1, 128), 26
        block = decode_block(metrics, 7, 1)
        assert block.nibbles(1) == word


def test_a_symbol_that_is_not_a_number_counts_as_erased():
    metrics = np.full((5, 128), -60, np.float32)
    metrics[np.arange(5), coding.encode_block(range(7), 7, 7, 1)] = 60
    metrics[2] = np.nan
    assert decode_block(metrics, 7, 1).nibbles(0) == tuple(range(7))
