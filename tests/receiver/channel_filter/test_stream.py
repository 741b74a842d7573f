import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rxd.receiver.channel_filter.stream import Extent, Stream

BLOCK = 16


class Source:
    """Makes blocks whose samples are their own numbers, once each, and only while its history has them."""

    def __init__(self):
        self.extent, self.made, self.expired_chips = Extent(), set(), 0
        self.stream = Stream(BLOCK, self.extent, self.rebuild)

    def rebuild(self, first, rows):
        assert first >= self.expired_chips // BLOCK
        for block, row in enumerate(rows, first):
            assert block not in self.made
            self.made.add(block)
            row[:] = 2 * BLOCK * block + np.arange(2 * BLOCK)

    def grow(self, blocks):
        self.extent.blocks += blocks
        self.extent.stop_chips += blocks * BLOCK


@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.integers(0, 400), st.floats(0, 1), st.integers(0, 99)), max_size=40
    )
)
def test_a_stream_keeps_what_is_asked_for_with_what_was_written(steps):
    source, kept, expected = Source(), 0, np.arange(2 * BLOCK * 400, dtype=np.complex64)
    for blocks, look_back_chips, place, length in steps:
        source.grow(blocks)
        end = source.stream.stop_chips
        start = kept + int(place * (end - kept))
        wanted = expected[2 * start : 2 * min(start + length, end)]
        view = source.stream.view(start, start + length)
        np.testing.assert_array_equal(view, wanted)
        view += 1j
        wanted += 1j
        kept = max(kept, end - look_back_chips)
        source.stream.keep(kept, end - 100)
        source.expired_chips = end - 100


def test_only_what_is_looked_at_is_made_and_silence_lies_beyond_both_ends():
    source = Source()
    source.grow(100)
    source.extent.stop_chips += 5
    assert source.stream.view(-8, 1).tolist() == [0] * 17 + [1]
    assert source.stream.view(1599, 2000).tolist() == [3198, 3199] + [0] * 10
    assert source.made == {0, 99}


def test_a_stream_gives_back_a_long_bursts_memory():
    source = Source()
    for _ in range(100):
        source.grow(10)
        source.stream.keep(0, source.stream.stop_chips - 100)
    assert 1 <= source.stream.held_bytes / (990 * BLOCK * 16) <= 2
    source.grow(10)
    source.stream.keep(source.stream.stop_chips - 50, source.stream.stop_chips - 100)
    assert source.stream.held_bytes == 0
