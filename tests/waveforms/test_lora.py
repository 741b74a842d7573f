import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd import InputError, LoraHeader
from rxd.transmit import lora_frame
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.layout import Span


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


@given(st.integers(5, 6), st.integers(0, 255), st.integers(1, 4), st.booleans(), st.booleans())
def test_an_sx126x_frame_has_the_airtime_of_semtechs_driver(sf, length, coding_rate, crc, implicit):
    frame = lora_frame(
        bytes(length), sf, coding_rate=coding_rate, crc=crc, implicit=implicit, framing="sx126x"
    )
    bits = max(0, 8 * length + 16 * crc + 20 * (not implicit) - 4 * sf)
    assert frame.chips / 2**sf == 8 + 6.25 + 8 + (4 + coding_rate) * math.ceil(bits / (4 * sf))


def test_an_sx126x_first_block_is_not_reduced():
    """At SF5 it holds the worked example's header alone, so its shifts are that example's before `4b + 1`."""
    shifts = coding.encode_frame(b"rxd", 5, LoraHeader(3), implicit=False, ldro=False, framing="sx126x")
    assert (shifts[2:10] - 1).tolist() == [27, 13, 0, 0, 0, 27, 0, 25]


@given(st.integers(5, 12), st.booleans(), st.integers(1, 4), st.integers(0, 2**48), st.integers(0, 7))
def test_a_block_is_read_back_exactly_and_no_wrong_symbol_passes(sf, ldro, coding_rate, word, wrong):
    span = Span(0, sf - 2 * ldro, coding_rate, 0)
    word %= 16**span.rows
    shifts = coding.encode_block(coding.unpack_nibbles(word, span.rows), sf, span.rows, coding_rate)
    assert coding.exact_word(shifts, sf, span) == word
    shifts[wrong % len(shifts)] ^= 2
    assert coding.exact_word(shifts, sf, span) is None


@given(st.integers(0, 255), st.integers(0, 513), st.integers(1, 15))
def test_the_table_of_syndromes_agrees_with_the_crc(length, place, error):
    header, count = LoraHeader(length), 2 * length + 4
    place %= count
    added = coding.unpack_body(0, header)[1] ^ coding.unpack_body(error << 4 * place, header)[1]
    assert coding.nibble_syndromes()[count - 1 - place, error] == added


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
