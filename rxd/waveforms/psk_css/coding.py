"""PSK-CSS frames and raw bursts, from bytes to chirps and back."""

import zlib
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Ints
from rxd.channel import MAX_RAW_SYMBOLS, PSK_ORDERS, SPREADING_FACTORS, RawFormat
from rxd.dsp.chirps import Transmission
from rxd.dsp.pulse import Pulse
from rxd.errors import InputError
from rxd.waveforms.fec import CODES
from rxd.waveforms.symbols import HEADER_SYMBOLS, split_values

PULSE = Pulse(roll_off=0.25, span_chips=8)
CODINGS = ("none", *CODES)
MAX_PAYLOAD_BYTES = 1023
CRC_BYTES = 4
HEADER_FIELD = 127  # the header's digits are integers modulo this prime
_CHIRPS_EACH_WAY = 8

Bits = NDArray[np.uint8]


def header_word(length: int, psk_order: int, coding_id: int) -> int:
    return length | (psk_order.bit_length() - 1) << 10 | coding_id << 12


class HeaderFields(NamedTuple):
    length: int
    phase_bits: int
    coding_id: int


def header_fields(word: int) -> HeaderFields:
    """The inverse of `header_word`."""
    return HeaderFields(word & MAX_PAYLOAD_BYTES, word >> 10 & 3, word >> 12)


def header_digits(words: Ints) -> Ints:
    """`[symbol, word]`: the Reed–Solomon coset. A symbol's shift is its digit times `2 ** (sf - 7)`."""
    i = np.arange(1, HEADER_SYMBOLS + 1)[:, None]
    a, b, c = words % HEADER_FIELD, words // HEADER_FIELD % HEADER_FIELD, words // HEADER_FIELD**2
    return np.asarray((a + b * i + c * i * i + 3**i) % HEADER_FIELD, np.int64)


@cache
def _pn9() -> Bits:
    bits = [1] * 9
    while len(bits) < 511:
        bits.append(bits[-9] ^ bits[-4])
    return np.array(bits, np.uint8)


def _crc(word: int, payload: bytes) -> bytes:
    return zlib.crc32(word.to_bytes(3, "big") + payload).to_bytes(CRC_BYTES, "big")


def _bits_of(data: bytes, count: int) -> Bits:
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count) if data else np.zeros(count, np.uint8)


def _values_of(bits: Bits, width: int) -> Ints:
    return np.asarray((bits.reshape(-1, width) << np.arange(width)[::-1]).sum(axis=1), np.int64)


def _spread(values: Ints, width: int) -> Bits:
    return ((values[:, None] >> np.arange(width)[::-1]) & 1).astype(np.uint8).ravel()


def data_symbol_count(length: int, width: int) -> int:
    return -(-8 * (length + CRC_BYTES) // width)


def encode_body(word: int, payload: bytes, width: int) -> Ints:
    """Payload, CRC and padding, whitened, as values of `width` bits."""
    count = data_symbol_count(len(payload), width) * width
    return _values_of(_bits_of(payload + _crc(word, payload), count) ^ np.resize(_pn9(), count), width)


def body_bytes(values: Ints, width: int) -> bytes:
    """Payload, CRC and padding, unwhitened."""
    bits = _spread(values, width)
    return np.packbits(bits ^ np.resize(_pn9(), len(bits))).tobytes()


def decode_body(word: int, values: Ints, width: int) -> bytes | None:
    """The payload, if its CRC holds."""
    length = header_fields(word).length
    data = body_bytes(values, width)
    return data[:length] if data[length : length + CRC_BYTES] == _crc(word, data[:length]) else None


def raw_orders(raw: RawFormat) -> Ints:
    return np.where(np.arange(raw.symbols) < raw.lead_in, 1, raw.psk_order).astype(np.int64)


def raw_payload(values: Ints, sf: int, raw: RawFormat) -> bytes:
    width = sf + raw.psk_order.bit_length() - 1
    bits = np.concatenate([_spread(values[: raw.lead_in], sf), _spread(values[raw.lead_in :], width)])
    return np.packbits(bits).tobytes()


def modulate(values: Ints, orders: Ints, sf: int, cyclic_prefix_chips: int = 0) -> Transmission:
    """The preamble, then these data symbols."""
    size, lead = 1 << sf, 2 * _CHIRPS_EACH_WAY + (cyclic_prefix_chips > 0)
    shifts, cycles = split_values(values, orders)
    cycles = cycles + shifts * (shifts - size) / (2 * size) % 1  # a shifted chirp starts at its own phase
    data_start = 2 * _CHIRPS_EACH_WAY * size + cyclic_prefix_chips
    index = np.arange(-lead, len(values), dtype=np.float64)
    directions = np.where(index < -_CHIRPS_EACH_WAY, -1.0, 1.0)
    padded_shifts, padded_cycles = np.pad([shifts, cycles], ((0, 0), (lead, 0)))
    return Transmission(
        sf, data_start + index * size, padded_shifts, directions, padded_cycles, data_start, PULSE
    )


def _check(sf: int, psk_order: int) -> None:
    if sf not in SPREADING_FACTORS:
        raise InputError(f"PSK-CSS has spreading factors 7 to 12, not {sf}")
    if psk_order not in PSK_ORDERS:
        raise InputError(f"the PSK order must be 1, 2, 4 or 8, not {psk_order}")


def psk_css_frame(
    payload: bytes, sf: int, psk_order: int = 4, coding: str = "none", cyclic_prefix_chips: int = 0
) -> Transmission:
    _check(sf, psk_order)
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"a PSK-CSS payload has at most {MAX_PAYLOAD_BYTES} bytes, not {len(payload)}")
    if coding not in CODINGS:
        raise InputError(f"the coding must be one of {', '.join(CODINGS)}, not {coding!r}")
    if not 0 <= cyclic_prefix_chips <= 1 << sf:
        raise InputError(f"the cyclic prefix has 0 to {1 << sf} chips at SF{sf}, not {cyclic_prefix_chips}")
    code = CODES.get(coding)
    word, width = (
        header_word(len(payload), psk_order, code.header_id if code else 0),
        sf + psk_order.bit_length() - 1,
    )
    body = encode_body(word, bytes(payload), width)
    body = code.encode(body, width) if code else body
    values = np.concatenate([header_digits(np.array([word]))[:, 0] << (sf - 7), body])
    return modulate(values, np.repeat([1, psk_order], [HEADER_SYMBOLS, len(body)]), sf, cyclic_prefix_chips)


def raw_length(sf: int, raw: RawFormat) -> int:
    """The bytes in a raw burst's payload."""
    return len(raw_payload(np.zeros(raw.symbols, np.int64), sf, raw))


def raw_burst(payload: bytes, sf: int, raw: RawFormat, cyclic_prefix_chips: int = 0) -> Transmission:
    """The paper's burst. A short payload is padded with zeros, and bits past the last symbol are not sent."""
    _check(sf, raw.psk_order)
    if not (1 <= raw.symbols <= MAX_RAW_SYMBOLS and 0 <= raw.lead_in <= raw.symbols):
        raise InputError(f"a raw burst has 1 to {MAX_RAW_SYMBOLS} symbols, which include its lead-in")
    if len(payload) > (most := raw_length(sf, raw)):
        raise InputError(f"this raw burst holds {most} bytes, not {len(payload)}")
    width, lead_bits = sf + raw.psk_order.bit_length() - 1, raw.lead_in * sf
    bits = _bits_of(bytes(payload), lead_bits + (raw.symbols - raw.lead_in) * width)
    values = np.concatenate([_values_of(bits[:lead_bits], sf), _values_of(bits[lead_bits:], width)])
    return modulate(values, raw_orders(raw), sf, cyclic_prefix_chips)
