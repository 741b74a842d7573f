import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd import InputError, LoraHeader
from rxd.transmit import lora_frame
from rxd.waveforms.lora import coding


def test_the_worked_example():
    shifts = coding.encode_frame(b"rxd", 7, LoraHeader(3), implicit=False, ldro=False)
    assert shifts.tolist() == [109, 53, 1, 1, 1, 109, 1, 101, 66, 4, 63, 38, 106, 2, 126, 0, 32, 49]
    assert lora_frame(b"rxd", 7).chips == 30.25 * 128


def test_our_shifts_are_the_reference_transmitters(recordings):
    vectors = json.loads((recordings / "lora-vectors/manifest.json").read_text())
    assert len(vectors) >= 28
    for vector in vectors:
        for payload, shifts in zip(map(bytes.fromhex, vector["payloads"]), vector["symbols"], strict=True):
            header = LoraHeader(len(payload), int(vector["coding_rate"][-1]) - 4, vector["has_crc"])
            ours = coding.encode_frame(
                payload, vector["sf"], header, implicit=vector["implicit_header"], ldro=vector["ldro"]
            )
            assert ours.tolist() == shifts, vector["file"]


@given(st.integers(0, 255), st.integers(1, 4), st.booleans(), st.integers(0, 19))
def test_a_header_round_trips_and_one_wrong_bit_spoils_it(length, coding_rate, crc, bit):
    nibbles = coding.header_nibbles(LoraHeader(length, coding_rate, crc))
    assert coding.parse_header(nibbles) == LoraHeader(length, coding_rate, crc)
    nibbles[bit // 4] ^= 1 << bit % 4
    assert coding.parse_header(nibbles) is None


@pytest.mark.parametrize(
    ("payload", "sf", "options", "cause"),
    [
        (bytes(256), 7, {}, "255"),
        (b"", 6, {"framing": "sx127x"}, "implicit"),
        (b"", 6, {"framing": "sx128x"}, "sx126x or sx127x"),
        (b"", 13, {}, "5 to 12"),
        (b"", 7, {"preamble_symbols": 5}, "preamble"),
        (b"", 7, {"sync_word": 256}, "sync word"),
    ],
)
def test_a_bad_frame_names_its_cause(payload, sf, options, cause):
    with pytest.raises(InputError, match=cause):
        lora_frame(payload, sf, **options)
