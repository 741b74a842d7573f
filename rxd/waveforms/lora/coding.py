"""LoRa frames, from bytes to chirps, with the inverse of each step.

A block's Hamming words are held as *planes*: bit `w` of plane `i` is bit `i` of word `w`. One symbol
carries one plane, and each parity plane is an XOR of the four data planes. A row of nibbles is
*packed* into one integer, with the first nibble lowest.
"""

import binascii
from collections.abc import Sequence
from functools import cache
from typing import get_args

import numpy as np

from rxd.arrays import Floats, Ints
from rxd.channel import LORA_SPREADING_FACTORS, LoraFraming, LoraHeader
from rxd.dsp.chirps import Transmission
from rxd.errors import InputError
from rxd.waveforms.lora.layout import HEADER_NIBBLES, Layout, Span

MAX_PAYLOAD_BYTES = 255
VALID_HEADER_SHARE = 1 / 512  # 2^11 of the 2^20 values of five nibbles are headers
_CRC_POLYNOMIAL = 0x11021
_HEADER_CHECKS = (0xF00, 0x8E1, 0x49A, 0x257, 0x12F)
# What the SX126x's two extra chirps hold is unconfirmed. This is the shift of a data symbol of value 0.
_EXTRA_SHIFT = 1


def default_ldro(sf: int, bandwidth_hz: float) -> bool:
    """The convention: low data rate optimisation is on when a symbol lasts over 16 ms."""
    return (1 << sf) / bandwidth_hz > 0.016


def plane_masks(coding_rate: int) -> tuple[int, ...]:
    """Which data planes each symbol of a block sums."""
    return (1, 2, 4, 8, *((0b1111,) if coding_rate == 1 else (0b0111, 0b1110, 0b1011, 0b1101)[:coding_rate]))


@cache
def plane_shifts(sf: int, rows: int) -> Ints:
    """`[symbol in the block, plane]`: the shift sent, after the diagonal interleaver and Gray mapping."""
    plane, turn = np.arange(1 << rows), np.arange(8)[:, None] % rows
    value = (plane >> turn | plane << (rows - turn)) & ((1 << rows) - 1)
    for step in (1, 2, 4, 8):
        value ^= value >> step
    return np.asarray(((value << (sf - rows)) + 1) % (1 << sf), np.int64)


@cache
def spread_planes() -> Ints:
    """Each plane with its bits four places apart, as the lowest bits of packed nibbles."""
    places = np.arange(max(LORA_SPREADING_FACTORS))
    return np.asarray(((np.arange(1 << len(places))[:, None] >> places & 1) << 4 * places).sum(axis=1))


def unpack_nibbles(packed: int, count: int) -> tuple[int, ...]:
    return tuple([packed >> place & 15 for place in range(0, 4 * count, 4)])


@cache
def _hamming_words(coding_rate: int) -> list[int]:
    """Each nibble's word, with its bits sixteen places apart."""
    masks = list(enumerate(plane_masks(coding_rate)))
    return [sum(((nibble & mask).bit_count() & 1) << 16 * i for i, mask in masks) for nibble in range(16)]


def encode_block(nibbles: Sequence[int], sf: int, rows: int, coding_rate: int) -> list[int]:
    """The shifts of one block. Missing nibbles are zero."""
    words, shifts = _hamming_words(coding_rate), plane_shifts(sf, rows)
    planes = sum(words[nibble] << place for place, nibble in enumerate(nibbles))
    return [shifts.item(i, planes >> 16 * i & 0xFFFF) for i in range(4 + coding_rate)]


@cache
def _spread_plane_of_shift(sf: int, rows: int) -> Ints:
    """`[symbol in the block, shift]`: the inverse of `plane_shifts`, spread. An unused shift has -1."""
    table = np.full((8, 1 << sf), -1)
    np.put_along_axis(table, plane_shifts(sf, rows), spread_planes()[: 1 << rows], axis=1)
    return table


def exact_word(shifts: Sequence[int], sf: int, span: Span) -> int | None:
    """The packed nibbles for which `encode_block` gives just these shifts in `span`, if there are any."""
    table = _spread_plane_of_shift(sf, span.rows)
    a, b, c, d, *parity = (table.item(i, shift) for i, shift in enumerate(shifts[span.start : span.stop]))
    expected = [a ^ b ^ c ^ d] if span.coding_rate == 1 else [a ^ b ^ c, b ^ c ^ d, a ^ b ^ d, a ^ c ^ d]
    if min(a, b, c, d) < 0 or parity != expected[: span.coding_rate]:
        return None
    return int(a | b << 1 | c << 2 | d << 3)


@cache
def _whitening() -> int:
    sequence = [0xFF]
    while len(sequence) < MAX_PAYLOAD_BYTES:
        sequence.append((sequence[-1] << 1 & 0xFF) | (sequence[-1] & 0xB8).bit_count() & 1)
    return int.from_bytes(bytes(sequence), "little")


def _whiten(data: bytes) -> bytes:
    mask = _whitening() & ((1 << 8 * len(data)) - 1)
    return (int.from_bytes(data, "little") ^ mask).to_bytes(len(data), "little")


def _crc(payload: bytes) -> bytes:
    return (binascii.crc_hqx(payload[:-2], 0) ^ int.from_bytes(payload[-2:], "big")).to_bytes(2, "little")


def header_nibbles(header: LoraHeader) -> list[int]:
    fields = header.length << 4 | header.coding_rate << 1 | header.crc
    checks = sum(((fields & mask).bit_count() & 1) << (4 - i) for i, mask in enumerate(_HEADER_CHECKS))
    return [fields >> 8, fields >> 4 & 15, fields & 15, checks >> 4, checks & 15]


def parse_header(nibbles: Sequence[int]) -> LoraHeader | None:
    header = LoraHeader(nibbles[0] << 4 | nibbles[1], nibbles[2] >> 1, bool(nibbles[2] & 1))
    valid = 1 <= header.coding_rate <= 4 and header_nibbles(header) == list(nibbles[:HEADER_NIBBLES])
    return header if valid else None


def body_nibble_count(header: LoraHeader) -> int:
    return 2 * header.length + 4 * header.crc


def unpack_body(packed: int, header: LoraHeader) -> tuple[bytes, int]:
    """The payload in the nibbles after the header, and its syndrome, which is 0 where the CRC holds."""
    data = (packed & ((1 << 8 * (header.length + 2)) - 1)).to_bytes(header.length + 2, "little")
    payload = _whiten(data[: header.length])
    return payload, int.from_bytes(data[header.length :], "little") ^ int.from_bytes(_crc(payload), "little")


def parse_body(nibbles: Sequence[int], header: LoraHeader) -> tuple[bytes, bool]:
    """The payload, and whether a CRC follows it and holds."""
    payload, syndrome = unpack_body(sum(nibble << 4 * i for i, nibble in enumerate(nibbles)), header)
    return payload, header.crc and syndrome == 0


@cache
def nibble_syndromes() -> Ints:
    """`[nibbles before the CRC's last, error]`: what an error in one nibble adds to the syndrome."""
    of_bit = [1 << bit for bit in range(16)]  # x^i modulo the CRC's polynomial
    while len(of_bit) < 8 * MAX_PAYLOAD_BYTES:
        of_bit.append(of_bit[-1] << 1 ^ (_CRC_POLYNOMIAL if of_bit[-1] >> 15 else 0))
    from_end = np.array([*of_bit[8:16], *of_bit[:8], *of_bit]).reshape(-1, 2, 4)[:, ::-1].reshape(-1, 1, 4)
    return np.asarray(np.bitwise_xor.reduce(from_end * (np.arange(16)[:, None] >> np.arange(4) & 1), axis=2))


def sync_shifts(word: int, sf: int, *, signed: bool = False) -> tuple[int, ...]:
    """Some chips read a nibble of 8 or more as negative."""
    return tuple(
        8 * (nibble - 16 * (signed and nibble >= 8)) % (1 << sf) for nibble in (word >> 4, word & 15)
    )


def chip_phase_cycles(shifts: Ints, sf: int) -> Floats:
    """The phase that Semtech's chips give a data symbol, where the textbook has none."""
    return (shifts - 1) / (1 << sf) + 0.25


def modulate(
    data: Ints,
    sf: int,
    up_count: int,
    sync: Sequence[int],
    *,
    inverted: bool = False,
    chip_phase: bool = False,
) -> Transmission:
    size, lead = 1 << sf, up_count + len(sync) + 3
    shifts = np.concatenate([np.zeros(up_count), sync, np.zeros(3), data])
    origins = np.arange(len(shifts), dtype=np.float64) * size
    origins[lead:] -= 0.75 * size  # only a quarter of the third down-chirp is sent
    directions, cycles = np.ones(len(shifts)), np.zeros(len(shifts))
    directions[lead - 3 : lead] = -1
    if chip_phase:
        cycles[lead:] = chip_phase_cycles(data, sf)
    sign = -1 if inverted else 1
    return Transmission(sf, origins, shifts, sign * directions, sign * cycles, float(origins[lead]), None)


def encode_frame(
    payload: bytes,
    sf: int,
    header: LoraHeader,
    *,
    implicit: bool,
    ldro: bool,
    framing: LoraFraming = "sx127x",
) -> Ints:
    """The shifts of all data symbols."""
    layout = Layout(header, sf, implicit=implicit, ldro=ldro, framing=framing)
    data = _whiten(payload) + (_crc(payload) if header.crc else b"")
    nibbles = [] if implicit else header_nibbles(header)
    nibbles += [nibble for byte in data for nibble in (byte & 15, byte >> 4)]
    shifts = [_EXTRA_SHIFT] * layout.spans[0].start
    for span in layout.spans:
        shifts += encode_block(nibbles[span.first_nibble :][: span.rows], sf, span.rows, span.coding_rate)
    return np.array(shifts, np.int64)


def lora_frame(
    payload: bytes,
    sf: int,
    *,
    coding_rate: int = 1,
    crc: bool = True,
    implicit: bool = False,
    ldro: bool = False,
    sync_word: int = 0x12,
    preamble_symbols: int = 8,
    invert_iq: bool = False,
    chip_phase: bool = False,
    framing: LoraFraming | None = None,
) -> Transmission:
    """A frame. `framing` matters at SF5 and SF6: by default the SX126x's with a header, else the SX127x's."""
    framing = framing or ("sx127x" if implicit else "sx126x")
    for holds, complaint in (
        (sf in LORA_SPREADING_FACTORS, f"LoRa has spreading factors 5 to 12, not {sf}"),
        (framing in get_args(LoraFraming), f"the framing must be sx126x or sx127x, not {framing!r}"),
        (sf >= 7 or implicit or framing == "sx126x", f"an SX127x frame at SF{sf} needs an implicit header"),
        (len(payload) <= MAX_PAYLOAD_BYTES, f"a LoRa payload has at most 255 bytes, not {len(payload)}"),
        (1 <= coding_rate <= 4, f"the coding rate must be 1 to 4 (4/5 to 4/8), not {coding_rate}"),
        (0 <= sync_word <= 0xFF, f"the sync word must be 0x00 to 0xFF, not {sync_word:#x}"),
        (6 <= preamble_symbols <= 0xFFFF, f"a LoRa preamble has 6 to 65535 chirps, not {preamble_symbols}"),
    ):
        if not holds:
            raise InputError(complaint)
    header = LoraHeader(len(payload), coding_rate, crc)
    data = encode_frame(bytes(payload), sf, header, implicit=implicit, ldro=ldro, framing=framing)
    return modulate(
        data, sf, preamble_symbols, sync_shifts(sync_word, sf), inverted=invert_iq, chip_phase=chip_phase
    )
