import hashlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.payloads import sender_of, summary
from tests.support.networks import meshcore, meshcore_advert, meshcore_text

SYNC = 0x12
CLUB_KEY = bytes(range(16))


@given(
    text=st.text("ab :\né🌲", max_size=35),
    hash_size=st.integers(1, 3),
    hops=st.integers(0, 21),
    codes=st.sampled_from([(), (0x1234, 0)]),
)
def test_public_text_is_read_behind_any_path(reader, text, hash_size, hops, codes):
    path = bytes(range(hash_size * hops))
    packet = meshcore_text(
        f"Ann: {text}", route=0 if codes else 1, codes=codes, path=path, hash_size=hash_size
    )
    decoded = reader().read(packet, SYNC)
    assert (decoded["sender"], decoded["text"], decoded["channel"]) == ("Ann", text, "Public")
    assert ("".join(decoded["path"]), len(decoded["path"])) == (path.hex(), hops)
    assert decoded.get("transport_codes", []) == list(codes)


@pytest.mark.parametrize(
    ("channel", "key"),
    [
        ({"name": "#bot"}, hashlib.sha256(b"#bot").digest()[:16]),
        ({"name": "Club", "key": CLUB_KEY.hex()}, CLUB_KEY),
    ],
)
def test_other_channels_open_only_when_given(reader, channel, key):
    packet = meshcore_text("Ann: a: b", key, path=b"\xab")
    assert (
        summary(reader(meshcore=[channel]).read(packet, SYNC))
        == f'Ann on {channel["name"]}: "a: b" (path ab)'
    )
    assert list(reader().read(packet, SYNC))[-1] == "channel_hash"


def test_a_wrong_mac_or_a_mac_that_fits_by_chance_gives_no_text(reader):
    packet = bytearray(meshcore_text("Ann: hello"))
    packet[3] ^= 1
    assert "text" not in reader().read(bytes(packet), SYNC)
    assert "text" not in reader().read(meshcore_text(b"\xff\x93\xc2\x01"), SYNC)


def test_an_advert_is_believed_only_with_its_signature(reader):
    packet = meshcore_advert(b"\xf2" + struct.pack("<ii", 45_000_000, -130_500_000) + b"skip" + b"Hill")
    decoded = reader().read(packet, SYNC)
    assert summary(decoded) == 'advert of repeater 03a107bff3ce "Hill" at 45.00000, -130.50000'
    assert sender_of(decoded).name == "Hill"
    forged = reader().read(packet[:-1] + b"t", SYNC)
    assert (forged["signature_valid"], "name" in forged, sender_of(forged)) == (False, False, None)


@pytest.mark.parametrize(
    ("packet", "words"),
    [
        (meshcore(3, bytes.fromhex("bb40ba70")), "acknowledges bb40ba70"),
        (meshcore(3, bytes.fromhex("bb40ba700155")), "acknowledges bb40ba70"),
        (meshcore(10, bytes.fromhex("13bb40ba70"), route=2), "acknowledges bb40ba70"),
        (meshcore(2, b"\xd0\x0a" + bytes(18)), "direct text 0a > d0, encrypted"),
        (meshcore(7, bytes(51)), "anonymous request"),
        (meshcore(9, bytes(9) + b"\xaa\xbb", route=2, path=b"\xf6"), "trace via aa bb, SNR -2.5 dB"),
        (meshcore(11, b"\x92" + bytes(13), route=2), "control"),
        (meshcore(15, b"any", route=2), "custom"),
    ],
)
def test_other_types_give_their_clear_fields(reader, packet, words):
    assert summary(reader().read(packet, SYNC)) == words


@pytest.mark.parametrize(
    "packet",
    [
        meshcore(3, bytes(3)),
        meshcore(2, bytes(21)),
        meshcore(12, bytes(4)),
        meshcore(3, bytes(4), path=bytes(4), hash_size=4),
        meshcore(3, bytes(4), path=bytes(66), hash_size=2),
        b"\x4d" + meshcore(3, bytes(4))[1:],
    ],
)
def test_what_no_node_sends_is_not_read(reader, packet):
    assert reader(protocols=["meshcore"]).read(packet, SYNC) is None
