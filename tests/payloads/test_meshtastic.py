import base64
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.payloads import Sender, sender_of, summary
from tests.support.networks import MESHTASTIC_KEY, meshtastic, meshtastic_node_info, meshtastic_text, varint

SYNC = 0x2B


@given(
    text=st.text(max_size=50), channel=st.text(min_size=1, max_size=11), packet_id=st.integers(0, 2**32 - 1)
)
def test_the_default_key_opens_text_under_any_channel_name(reader, text, channel, packet_id):
    decoded = reader().read(meshtastic_text(text, channel=channel, packet_id=packet_id), SYNC)
    assert (decoded["packet_id"], decoded["body"]) == (packet_id, {"text": text})


@pytest.mark.parametrize(
    ("psk", "key"),
    [
        (b"\x00", b""),
        (b"", b""),
        (b"\x05", MESHTASTIC_KEY[:-1] + b"\x05"),
        (b"short", b"short" + bytes(11)),
        (bytes(range(16)), bytes(range(16))),
        (bytes(range(20)), bytes(range(20)) + bytes(12)),
        (bytes(range(32)), bytes(range(32))),
    ],
)
def test_a_psk_is_expanded_as_the_firmware_does(reader, psk, key):
    read = reader(meshtastic=[{"name": "Shed", "psk": base64.b64encode(psk).decode()}]).read
    decoded = read(meshtastic_text("hi", key=key, channel="Shed"), SYNC)
    assert (decoded["channel"], decoded["body"]) == ("Shed", {"text": "hi"})


def test_channels_with_one_hash_are_told_apart(reader):
    keys = {"ab": bytes(range(16)), "ba": bytes(reversed(range(16)))}
    read = reader(meshtastic=[{"name": name, "psk": key.hex()} for name, key in keys.items()]).read
    packets = {name: read(meshtastic_text("hi", key=key, channel=name), SYNC) for name, key in keys.items()}
    assert packets["ab"]["channel_hash"] == packets["ba"]["channel_hash"]
    assert [packet["channel"] for packet in packets.values()] == ["ab", "ba"]


def test_a_wrong_key_with_the_right_hash_gives_only_the_header(reader):
    read, wrong = reader().read, MESHTASTIC_KEY[::-1]
    for packet_id in range(3000):
        decoded = read(meshtastic_text("x" * (packet_id % 9), key=wrong, packet_id=packet_id), SYNC)
        assert decoded["channel_hash"] == 8
        assert "portnum" not in decoded
    assert summary(decoded) == "!11223344 > all: encrypted, with no key for channel hash 0x08"


def test_no_variant_of_the_default_key_is_guessed(reader):
    assert "portnum" not in reader().read(meshtastic_text("hi", key=MESHTASTIC_KEY[:-1] + b"\x02"), SYNC)


@pytest.mark.parametrize(
    ("data", "body", "words"),
    [
        (
            {1: 3, 2: {1: (-337_000_000,), 2: (1_512_000_000,), 3: -12, 16: 9_000_000, 40: 1}},
            {
                "latitude_i": -337_000_000,
                "longitude_i": 1_512_000_000,
                "altitude": -12,
                "ground_track": 9_000_000,
            },
            "position -33.70000, 151.20000, -12 m",
        ),
        ({1: 3, 3: 1}, {}, "position request"),
        (
            {1: 4, 2: {2: "Tree 🌲".encode()[:-1], 3: "T"}},
            {"long_name": "Tree ", "short_name": "T"},
            'node "Tree " (T)',
        ),
        ({1: 5, 2: {3: 0}, 6: (9,)}, {"error_reason": 0}, "acknowledges packet 9"),
        ({1: 5, 2: {3: 6}, 6: (9,)}, {"error_reason": 6}, "routing error 6 for packet 9"),
        (
            {1: 67, 2: {2: {1: 101, 2: 4.456, 3: math.nan}}},
            {"device_metrics": {"battery_level": 101, "voltage": 4.456}},
            "external power, 4.46 V",
        ),
        (
            {1: 67, 2: {3: {1: -4.5, 3: 1013.27}}},
            {"environment_metrics": {"temperature": -4.5, "barometric_pressure": 1013.27}},
            "-4.5 °C, 1013.3 hPa",
        ),
        (
            {1: 70, 2: {1: struct.pack("<I", 0xABCD), 2: varint(-30) + varint(-128), 4: 5}, 6: (9,)},
            {"route": ["0000abcd"], "snr_towards": [-30, -128], "snr_back": [5]},
            "traceroute reply via !0000abcd, SNR -7.5, ? dB",
        ),
        (
            {1: 71, 2: {4: {1: 1, 2: 2.5}}},
            {"neighbors": [{"node_id": 1, "snr": 2.5}]},
            "neighbours !00000001",
        ),
        ({1: 1, 2: "hi", 12: 1}, {"text": "hi"}, '"hi"'),
        ({1: 256, 2: b"\x01\x02"}, None, "port 256, 2 bytes"),
        ({1: 1, 2: b"\xff\xfe"}, None, "port 1, 2 bytes"),
    ],
)
def test_each_port_gives_its_body_and_a_line(reader, data, body, words):
    decoded = reader().read(meshtastic(data), SYNC)
    assert decoded.get("body") == body
    assert summary(decoded) == f"!11223344 > all on LongFast: {words}"


def test_node_info_names_the_sender(reader):
    assert sender_of(reader().read(meshtastic_node_info("Shed"), SYNC)) == Sender("!11223344", "Shed")
    assert sender_of(reader().read(meshtastic_text("Shed"), SYNC)) == Sender("!11223344")
