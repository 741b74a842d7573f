from hypothesis import given
from hypothesis import strategies as st

from rxd.channel import check_channel
from rxd.diagnose.search.grid import BANDWIDTHS_HZ, grid
from rxd.diagnose.search.listening import receivable
from tests.support.signals import Memory


@given(rate_hz=st.integers(62_500, 20_000_000), place=st.floats(-1, 1))
def test_every_frame_that_fits_in_the_band_is_within_reach_of_a_valid_channel(rate_hz, place):
    stream = Memory(range(2 * rate_hz), rate_hz, 868e6)
    channels = [channel for group in grid(stream) for channel in group]
    for channel in channels:
        check_channel(channel, rate_hz, 868e6)
    for bandwidth_hz in (each for each in BANDWIDTHS_HZ if receivable(each, rate_hz)):
        carrier_hz = 868e6 + place * (rate_hz - bandwidth_hz) / 2
        row = [each.frequency_hz for each in channels if each.bandwidth_hz == bandwidth_hz]
        assert 868e6 in row
        assert min(abs(each - carrier_hz) for each in row) <= bandwidth_hz / 3 + 1
