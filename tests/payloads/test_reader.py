import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.config.decode import NETWORKS
from rxd.payloads import sender_of, summary
from rxd.payloads.aprs import Aprs
from tests.support import networks
from tests.support.networks import SYNC_WORDS

KEYS = {
    "lorawan": [
        {"dev_addr": networks.DEV_ADDR, "nwk_s_key": networks.NWK_S_KEY.hex()},
        {"dev_eui": networks.DEV_EUI, "app_key": networks.APP_KEY.hex()},
    ]
}
# Fields that only a key, a signature or a readable text can give.
CONTENT = {"portnum", "body", "text", "name", "latitude", "plaintext", "info"}

# For each network, well-formed bytes to damage, and what seals them. Damage from outside the seal
# would never reach the parsers behind a cipher or a signature.
SEEDS = {
    "meshtastic": [
        (networks.protobuf({1: port, 2: body, 6: (1,)}), networks.meshtastic)
        for port, body in [
            (1, "hello"),
            (3, {1: (1,), 2: (2,), 3: -3, 9: 3}),
            (4, {1: "!1", 2: "long", 8: bytes(8)}),
            (5, {2: {1: bytes(4)}, 3: 1}),
            (67, {1: (1,), 2: {1: 50, 2: 3.3}, 3: {1: 20.0}}),
            (70, {1: bytes(8), 2: b"\x01\x02"}),
            (71, {4: {1: 1, 2: 2.5}}),
        ]
    ],
    "meshcore": [
        (b"Ann: hello", networks.meshcore_text),
        (b"\xf2" + bytes(12) + b"Hill", networks.meshcore_advert),
        (networks.meshcore_text("Ann: hello", route=0, codes=(1, 2), path=b"ab"), bytes),
        (networks.meshcore(9, bytes(12), route=2, path=b"a"), bytes),
        (networks.meshcore(11, b"\x92" + bytes(13), route=2), bytes),
        (networks.meshcore(3, bytes(4)), bytes),
    ],
    "lorawan": [
        (b"hello", lambda text: networks.lorawan_data(text, port=0)),
        (networks.lorawan_data(b"hi", fopts=b"abc", dev_addr="01020304"), bytes),
        *((frame, bytes) for frame in networks.lorawan_join(1)[:2]),
    ],
    "aprs": [
        *(
            (info, lambda info: networks.aprs("", "S32UVT") + info)
            for info in [
                b"@092345z4903.  N/07201.75W>088/036/A=001234",
                b"!/5L!!<*e7>7P[",
                b'`(_fn"Oj/"4T}',
                b":N1CALL   :hi{42",
            ]
        ),
        (networks.aprs('`(_fn"Oj/', "S32ULZ"), bytes),
    ],
}


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice(
            [b"", rng.randbytes(1), bytes([rng.choice(b" 09{\0\x7f\x80\xff")]), data[at : at + 4]]
        )
        data[at : at + rng.choice([0, 1, 1, 1, 9])] = new
    return bytes(data)


def check(decoded):
    if decoded is not None:
        assert json.loads(json.dumps(decoded, allow_nan=False, ensure_ascii=False).encode()) == decoded
        assert summary(decoded)


def test_the_reference_packets_give_their_fields(reader, recordings):
    manifest = json.loads((recordings / "payloads/manifest.json").read_text())
    assert {entry["protocol"] for entry in manifest} == set(NETWORKS)
    for entry in manifest:
        network, keys, expected = entry["protocol"], entry["keys"], entry["expected"]
        if network == "lorawan":
            table = keys | {key: expected[key] for key in ("dev_addr", "dev_eui") if key in expected}
        else:
            names = {"channel_name": "name", "psk_base64": "psk", "channel_key": "key"}
            table = {names[key]: value for key, value in keys.items()}
        read = reader(**({network: [table]} if keys else {})).read
        decoded = read(bytes.fromhex(entry["hex"]), SYNC_WORDS[network])
        assert {key: decoded.get(key) for key in expected} == expected, entry["id"]
        assert decoded["protocol"] == network
        check(decoded)


@pytest.mark.parametrize("network", NETWORKS)
def test_a_seeded_fuzz_run(reader, network):
    rng, read, recognised = random.Random(16), reader(protocols=[network], **KEYS).read, 0
    for _ in range(3000):
        data, seal = rng.choice(SEEDS[network])
        decoded = read(seal(damaged(data, rng)), SYNC_WORDS[network])
        check(decoded)
        recognised += decoded is not None
    assert recognised > 1000


@given(payload=st.binary(max_size=300), sync_word=st.sampled_from([None, 0, 0x12, 0x2B, 0x34]))
def test_any_bytes_are_safe(reader, payload, sync_word):
    check(reader(**KEYS).read(payload, sync_word))


def test_random_bytes_give_no_content_and_seldom_a_header(reader):
    rng, read = random.Random(16), reader(**KEYS).read
    payloads = [rng.randbytes(rng.randrange(80)) for _ in range(2000)]
    assert not any(read(payload, None) for payload in payloads)
    shared = [decoded for payload in payloads if (decoded := read(payload, 0x12))]
    assert len(shared) < 0.03 * len(payloads)
    for decoded in [*shared, *(read(payload, 0x2B) for payload in payloads)]:
        assert not CONTENT & set(decoded or ())


@pytest.mark.parametrize(
    ("packet", "network", "certain"),
    [
        (networks.aprs(">hi"), "aprs", True),
        (networks.meshcore_text("Ann: hi"), "meshcore", True),
        (networks.meshcore(3, bytes(4)), "meshcore", False),
        (networks.meshcore(0, bytes(20), route=0, codes=(1, 0)), "meshcore", False),
        (networks.lorawan_data(b"hi"), "lorawan", True),
        (networks.lorawan_data(b"hi", dev_addr="01020304"), "lorawan", False),
        (b"\0" + bytes(range(22)), "lorawan", False),
        (networks.meshtastic_text("hi"), "meshtastic", True),
    ],
)
def test_networks_share_a_sync_word_and_only_proof_does_without_it(reader, packet, network, certain):
    read = reader(**KEYS).read
    assert read(packet, 0x12)["protocol"] == network
    assert (read(packet, 0x55) is not None) == certain
    assert reader(protocols=[name for name in NETWORKS if name != network]).read(packet, 0x12) is None


def test_a_bug_in_one_decoder_is_logged_without_its_text(reader, monkeypatch, _no_decoder_raises):
    monkeypatch.setattr(Aprs, "read", lambda *_: int("a key"))
    assert reader().read(networks.meshtastic_text("hi"), 0x2B)["body"] == {"text": "hi"}
    entry = _no_decoder_raises.pop()
    assert entry["network"] == "aprs"
    assert "a key" not in str(entry)


@given(data=st.data())
def test_a_foreign_decoded_object_cannot_raise(reader, data):
    packet = data.draw(st.sampled_from([seal(seed) for seeds in SEEDS.values() for seed, seal in seeds]))
    decoded = reader(**KEYS).read(packet, 0x12)
    junk = st.none() | st.text() | st.floats() | st.integers() | st.lists(st.none())
    decoded |= data.draw(st.dictionaries(st.sampled_from(sorted(decoded)), junk, max_size=2))
    assert isinstance(summary(decoded), str)
    sender_of(decoded)
