"""The codes are an air format. Nothing here may be changed to make a test pass."""

import hashlib
import re
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.waveforms.fec import CODES
from rxd.waveforms.fec.field import field_of

DOC = (Path(__file__).parents[3] / "docs" / "fec.md").read_text(encoding="utf-8")
POLYNOMIALS = dict(
    zip(range(7, 16), (0x83, 0x11D, 0x211, 0x409, 0x805, 0x1053, 0x201B, 0x4443, 0x8003), strict=True)
)


# A transmitter that follows docs/fec.md step by step, and shares no code with rxd.


def multiply(a, c, bits):
    product = 0
    while c:
        if c & 1:
            product ^= a
        a, c = a << 1, c >> 1
        if a >> bits:
            a ^= POLYNOMIALS[bits]
    return product


def inverse(a, bits):
    result = 1
    for _ in range(bits - 1):
        a = multiply(a, a, bits)
        result = multiply(result, a, bits)
    return result


def closeness(neighbours, u, v):
    if v in neighbours[u]:
        return 3 + neighbours[u].count(v)
    if any(v in neighbours[a] for a in neighbours[u]):
        return 2
    return int(any(v in neighbours[b] for a in neighbours[u] for b in neighbours[a]))


def plain_parity(coding, data, bits):
    k = len(data)
    m = max(5 * k // 8 - 3, (k + 8) // 3) if coding == 1 else k // 10 + 2
    state = 1

    def draw(n):
        nonlocal state
        state = (1664525 * state + 1013904223) % 2**32
        return state // 2**16 % n

    def window():
        start = draw(m)
        return [(start + i) % m for i in range(min(m, 32))]

    neighbours = [[(c - 1) % m, (c + 1) % m] for c in range(m)]
    links = []
    for _ in range(k):
        u = min(window(), key=lambda c: len(neighbours[c]))
        others = [c for c in window() if c != u]
        costs = [2 * len(neighbours[c]) + 3 * closeness(neighbours, u, c) for c in others]
        v = others[costs.index(min(costs))]
        neighbours[u].append(v)
        neighbours[v].append(u)
        links.append(tuple(sorted((u, v))))

    used = set()

    def draw_gain(link, barred=0):
        gain = 1 + draw(2**bits - 1)
        while gain == barred or (link, gain) in used:
            gain = 1 + draw(2**bits - 1)
        used.add((link, gain))
        return gain

    sums = [0] * m
    for symbol, (low, high) in zip(data, links, strict=True):
        term = multiply(1 + draw(2**bits - 1), symbol, bits)
        sums[low] ^= term
        sums[high] ^= multiply(draw_gain((low, high)), term, bits)

    gains, product, carried = [], 1, 0
    for i in range(m - 1):
        gains.append(draw_gain((i, i + 1)))
        product = multiply(product, gains[i], bits)
        carried = multiply(gains[i], sums[i] ^ carried, bits)
    closing_gain = draw_gain((0, m - 1), barred=product)
    last = multiply(carried ^ sums[m - 1], inverse(product ^ closing_gain, bits), bits)
    parity = [sums[0] ^ last]
    for i in range(1, m - 1):
        parity.append(sums[i] ^ multiply(gains[i - 1], parity[i - 1], bits))
    parity.append(last)
    return parity[0::2] + parity[1::2]


def plain_data(payload, coding, sf, phase_bits):
    word = len(payload) | phase_bits << 10 | coding << 12
    body = payload + zlib.crc32(word.to_bytes(3, "big") + payload).to_bytes(4, "big")
    size = sf + phase_bits
    bits = [int(bit) for byte in body for bit in f"{byte:08b}"]
    bits += [0] * (-len(bits) % size)
    pn9 = [1] * 9
    while len(pn9) < len(bits):
        pn9.append(pn9[-9] ^ pn9[-4])
    text = "".join(str(bit ^ mask) for bit, mask in zip(bits, pn9, strict=False))
    return word, [int(text[i : i + size], 2) for i in range(0, len(text), size)]


def plain_frame(payload, coding, sf, phase_bits):
    word, data = plain_data(payload, coding, sf, phase_bits)
    a, b, c = word % 127, word // 127 % 127, word // 127**2
    header = [(a + b * i + c * i * i + 3**i) % 127 << (sf - 7) for i in range(1, 9)]
    values = data + plain_parity(coding, data, sf + phase_bits)
    phase_of = {p ^ p >> 1: p for p in range(8)}
    return {
        "header": header,
        "values": values,
        "shifts": [value >> phase_bits for value in values],
        "phases": [phase_of[value % (1 << phase_bits)] for value in values],
    }


def ramp(count, bits):
    return (37 * np.arange(count) + 1) % (1 << bits)


@given(st.sampled_from(list(CODES.values())), st.integers(7, 15), st.integers(3, 150), st.integers(0))
def test_encoder_matches_the_documented_steps(code, bits, count, seed):
    data = np.random.default_rng(seed).integers(0, 1 << bits, count).tolist()
    assert code.encode(np.array(data), bits).tolist() == data + plain_parity(code.header_id, data, bits)


@pytest.mark.parametrize("code", CODES.values(), ids=CODES)
def test_every_short_length_in_the_smallest_field_where_gains_are_drawn_again(code):
    for count in range(3, 100):
        data = ramp(count, 7)
        assert code.encode(data, 7)[count:].tolist() == plain_parity(code.header_id, data.tolist(), 7)


@pytest.mark.parametrize("name", CODES)
def test_documented_frames(name):
    code = CODES[name]
    block = re.search(rf"`hello` with `{name}`.*?```text\n(.*?)```", DOC, re.DOTALL)[1]
    lines = [line.replace("|", "").split() for line in block.splitlines()]
    frame = {line[0]: [int(number) for number in line[1:]] for line in lines}
    assert frame == plain_frame(b"hello", code.header_id, 8, 2)
    assert code.encode(np.array(frame["values"][:8]), 10).tolist() == frame["values"]


def test_documented_vectors():
    rows = re.findall(r"^\| `([\w-]+)` \| (\d+) \| (\d+) \| (\d+) \| ([\d ]+)…? \| `(\w{8})` \|$", DOC, re.M)
    assert len(rows) == 11
    for name, bits, count, checks, start, crc in rows:
        data = ramp(int(count), int(bits))
        parity = CODES[name].encode(data, int(bits))[len(data) :]
        assert parity.tolist() == plain_parity(CODES[name].header_id, data.tolist(), int(bits))
        assert len(parity) == int(checks)
        assert parity[:8].tolist() == [int(number) for number in start.split()]
        assert zlib.crc32(parity.astype(">u2").tobytes()) == int(crc, 16)


@pytest.mark.parametrize(
    ("name", "header_id", "digest"), [("fec", 1, "9a199f0990c78637"), ("fec-light", 2, "ef3c8a7584a23c57")]
)
def test_frozen_codewords(name, header_id, digest):
    words = hashlib.sha256()
    for bits in range(7, 16):
        longest = -(-8 * 1027 // bits)
        for count in (*range(3, 64), *range(64 + bits, longest, 211), longest):
            words.update(CODES[name].encode(ramp(count, bits), bits).astype(">u2").tobytes())
    assert (CODES[name].header_id, words.hexdigest()[:16]) == (header_id, digest)


def test_airtime_is_that_of_lora_4_5():
    assert [CODES["fec"].symbol_count(count, 9) for count in (18, 49)] == [26, 76]


@pytest.mark.parametrize("bits", range(7, 16))
def test_field_tables(bits):
    field = field_of(bits)
    assert sorted(field.powers[: field.order]) == list(range(1, 1 << bits))
    pairs = np.random.default_rng(bits).integers(1, 1 << bits, (50, 2)).tolist()
    for a, b in [*pairs, (0, 1), (0, field.order), (1, 1)]:
        assert field.multiply(a, b) == field.multiply(b, a) == multiply(a, b, bits)
        assert field.divide(a, b) == multiply(a, inverse(b, bits), bits)
    assert field.multiply(0, 0) == 0


@pytest.mark.parametrize(
    ("data", "bits"), [([1, 2, 128], 7), ([1, 2, -1], 7), ([1, 2, 3], 16), ([], 9), ([0] * 1175, 7)]
)
def test_encoder_refuses_what_no_frame_holds(data, bits):
    with pytest.raises(ValueError, match=f"{bits} bits"):
        CODES["fec"].encode(np.array(data), bits)
