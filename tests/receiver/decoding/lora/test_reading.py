"""Headers and framings, through the whole receiver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxd import Channel, LoraHeader, LoraOptions, decode
from rxd.transmit import Impairments, add_noise, lora_frame, render

B, RATE = 125e3, 250e3


def heard(frame, channel, snr_db=8):
    samples = np.pad(render(frame, B, RATE, Impairments(-7e3, 15)).samples, (300, 0))
    add_noise(samples, 2 * 10 ** (-snr_db / 10), np.random.default_rng(0))
    return [burst for burst in decode(samples, RATE, channel) if burst.packet], len(samples)


@settings(max_examples=60)
@given(
    st.sampled_from([5, 6]),
    st.sampled_from([("sx126x", False), ("sx126x", True), ("sx127x", True)]),
    st.binary(min_size=1, max_size=24),
    st.integers(1, 4),
    st.fixed_dictionaries({name: st.booleans() for name in ("crc", "ldro", "chip_phase")}),
    st.integers(0, 31),
)
def test_sf5_and_sf6_in_either_framing_whatever_the_extra_chirps_hold(
    sf, kind, payload, rate, options, extra
):
    framing, implicit = kind
    frame = lora_frame(payload, sf, coding_rate=rate, implicit=implicit, framing=framing, **options)
    if framing == "sx126x":
        frame.shifts[13:15] = extra
    header = LoraHeader(len(payload), rate, options["crc"]) if implicit else None
    bursts, count = heard(frame, Channel(sfs=(5, 6), lora=LoraOptions(implicit=header)))
    assert [(burst.sf, burst.packet.payload) for burst in bursts] == [(sf, payload)]
    assert bursts[0].stop_sample == pytest.approx(count, abs=8)


@pytest.mark.parametrize("framing", ["sx126x", "sx127x"])
@pytest.mark.parametrize("sf", [5, 6])
def test_a_frame_of_one_block_in_either_framing(sf, framing):
    frame = lora_frame(b"\x5a", sf, crc=False, implicit=True, framing=framing)
    bursts, _ = heard(frame, Channel(sfs=(sf,), lora=LoraOptions(implicit=LoraHeader(1, crc=False))))
    assert [burst.packet.payload for burst in bursts] == [b"\x5a"]
