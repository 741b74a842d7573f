"""LoRa frames, from bytes to chirps, with the inverse of each step.

A block's Hamming words are held as *planes*: bit `w` of plane `i` is bit `i` of word `w`. One symbol
carries one plane, and each parity plane is an XOR of the four data planes.
"""

import binascii
from collections.abc import Sequence
from functools import cache

import numpy as np

from rxd.arrays import Floats, Ints
from rxd.channel import LORA_SPREADING_FACTORS, LoraHeader
from rxd.dsp.chirps import Transmission
from rxd.errors import InputError

MAX_PAYLOAD_BYTES = 255
HEADER_NIBBLES = 5
FIRST_BLOCK_RATE = 4
_HEADER_CHECKS = (0xF00, 0x8E1, 0x49A, 0x257, 0x12F)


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


def parse_body(nibbles: Sequence[int], header: LoraHeader) -> tuple[bytes, bool]:
    """The payload, and whether a CRC follows it and holds."""
    data = bytes(low | high << 4 for low, high in zip(nibbles[::2], nibbles[1::2], strict=True))
    payload = _whiten(data[: header.length])
    return payload, data[header.length :] == _crc(payload)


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


def encode_frame(payload: bytes, sf: int, header: LoraHeader, *, implicit: bool, ldro: bool) -> Ints:
    """The shifts of all data symbols."""
    data = _whiten(payload) + (_crc(payload) if header.crc else b"")
    nibbles = ([] if implicit else header_nibbles(header)) + [
        n for byte in data for n in (byte & 15, byte >> 4)
    ]
    shifts, rows = encode_block(nibbles[: sf - 2], sf, sf - 2, FIRST_BLOCK_RATE), sf - 2 * ldro
    for start in range(sf - 2, len(nibbles), rows):
        shifts += encode_block(nibbles[start : start + rows], sf, rows, header.coding_rate)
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
) -> Transmission:
    for holds, complaint in (
        (sf in LORA_SPREADING_FACTORS, f"LoRa has spreading factors 5 to 12, not {sf}"),
        (sf >= 7 or implicit, f"LoRa at SF{sf} needs an implicit header"),
        (len(payload) <= MAX_PAYLOAD_BYTES, f"a LoRa payload has at most 255 bytes, not {len(payload)}"),
        (1 <= coding_rate <= 4, f"the coding rate must be 1 to 4 (4/5 to 4/8), not {coding_rate}"),
        (0 <= sync_word <= 0xFF, f"the sync word must be 0x00 to 0xFF, not {sync_word:#x}"),
        (6 <= preamble_symbols <= 0xFFFF, f"a LoRa preamble has 6 to 65535 chirps, not {preamble_symbols}"),
    ):
        if not holds:
            raise InputError(complaint)
    data = encode_frame(
        bytes(payload), sf, LoraHeader(len(payload), coding_rate, crc), implicit=implicit, ldro=ldro
    )
    return modulate(
        data, sf, preamble_symbols, sync_shifts(sync_word, sf), inverted=invert_iq, chip_phase=chip_phase
    )
