import itertools

import numpy as np
import pytest

from rxd.receiver.decoding.lora.blocks import decode_block
from rxd.waveforms.lora import coding


@pytest.mark.parametrize("coding_rate", [1, 2, 3, 4])
def test_a_block_decodes_as_an_exhaustive_search_would(coding_rate):
    rng, words = np.random.default_rng(coding_rate), list(itertools.product(range(16), repeat=3))
    shifts = np.array([coding.encode_block(word, 5, 3, coding_rate) for word in words])
    symbols, overruled = np.arange(4 + coding_rate), 0
    for _ in range(60):
        metrics = rng.normal(0, 2.5, (len(symbols), 32)).astype(np.float32)
        metrics[symbols, shifts[rng.integers(len(words))]] += 6
        totals = metrics[symbols, shifts].sum(axis=1)
        block, best = decode_block(metrics, 3, coding_rate), np.argsort(-totals)
        listed = range(min(3, len(block.deficits)))
        assert [block.nibbles(rank) for rank in listed] == [words[best[rank]] for rank in listed]
        assert block.deficits == pytest.approx(totals.max() - totals[best[: len(block.deficits)]], abs=1e-3)
        overruled += not np.array_equal(metrics.argmax(axis=1), shifts[best[0]])
    assert overruled > 20
