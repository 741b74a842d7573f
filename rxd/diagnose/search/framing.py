"""Works out the settings of a burst that carries none: implicit-header LoRa, and raw PSK-CSS."""

import math
from typing import NamedTuple, get_args

import numpy as np

from rxd.arrays import Singles
from rxd.channel import PSK_ORDERS, Channel, LoraFraming, LoraHeader, RawFormat
from rxd.diagnose.search.bandwidths import inside_band
from rxd.diagnose.search.listening import listen
from rxd.diagnose.search.signals import HEADER_SYMBOLS, Framing, carrier_hz, symbol_samples, symbol_snr_db
from rxd.diagnose.search.symbols import Symbols
from rxd.diagnose.streams import Stream
from rxd.receiver.decoding.lora.blocks import decode_block
from rxd.receiver.effort import Effort
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.layout import Span, first_span

_PEAK_NATS = 20.0  # the weight of a symbol's peak against noise, as at about 4 dB above the threshold
_LEAST_AGREEMENT = 0.9  # of a LoRa frame's symbols with the nearest code words, where no CRC holds
_LEAST_RAW_SNR_DB = 14.0  # in a symbol. Below this, a PSK-CSS header may simply have been lost
_ON_POINTS_SHARE = 0.85  # of a raw burst's phases that must lie on an order's points. A lower order gets half
_ZERO_BITS = 12  # after the usual lead-in, this many phase bits may be zero by chance: 1 burst in 4,000
_AROUND_SYMBOLS = 4  # heard on each side of a raw burst


class _Reading(NamedTuple):
    """LoRa symbols, read with one framing, coding rate and LDRO setting."""

    coding_rate: int
    ldro: bool
    log_likelihood: float
    agreement: float  # the share of the symbols whose highest bin is the decoded one
    nibbles: list[int]


def _read(metrics: Singles, sf: int, first: Span, coding_rate: int, ldro: bool) -> _Reading:
    nibbles, sent = list[int](), list[int]()
    # Symbols outside the blocks may have any value, which makes layouts of different extent comparable.
    free_nats = metrics.max(axis=1) - math.log(1 << sf)
    likelihood, span = float(free_nats.sum()), first
    while span.stop <= len(metrics):
        block = decode_block(metrics[span.start : span.stop], span.rows, span.coding_rate)
        likelihood += block.log_likelihood - float(free_nats[span.start : span.stop].sum())
        nibbles += block.nibbles(0)
        sent += coding.encode_block(block.nibbles(0), sf, span.rows, span.coding_rate)
        span = Span(span.stop, sf - 2 * ldro, coding_rate, len(nibbles))
    highest = metrics[first.start :][: len(sent)].argmax(axis=1)
    agreement = np.count_nonzero(highest == sent) / max(len(sent), 1)
    return _Reading(coding_rate, ldro, likelihood, agreement, nibbles)


def _lora_framing(symbols: Symbols) -> Framing | None:
    """The layout whose code words fit best, and the length at which its CRC holds."""
    sf, metrics = symbols.burst.sf, np.ascontiguousarray(_PEAK_NATS * symbols.levels)
    usual = coding.default_ldro(sf, symbols.burst.bandwidth_hz)
    readings = (
        _read(metrics, sf, first, coding_rate, ldro)
        for first in dict.fromkeys(first_span(sf, framing) for framing in get_args(LoraFraming))
        for ldro in ((usual, not usual) if sf >= 7 else (False,))
        for coding_rate in (4, 3, 2, 1)
    )
    best = max(readings, key=lambda reading: reading.log_likelihood)
    nibbles = best.nibbles
    for length in range(min(len(nibbles) // 2 - 2, coding.MAX_PAYLOAD_BYTES), 1, -1):
        header = LoraHeader(length, best.coding_rate)
        _, crc_holds = coding.parse_body(nibbles[: 2 * length + 4], header)
        if crc_holds:
            return Framing(header, best.ldro)
    # Without a CRC the frame ends somewhere in the last block. The guess is that zeros pad it.
    before_last = max(0, len(nibbles) - (sf - 2 * best.ldro))
    used = max([before_last + 1, *(index + 1 for index, nibble in enumerate(nibbles) if nibble)])
    length = min(math.ceil(used / 2), len(nibbles) // 2)
    if best.agreement < _LEAST_AGREEMENT or not 1 <= length <= coding.MAX_PAYLOAD_BYTES:
        return None
    return Framing(LoraHeader(length, best.coding_rate, crc=False), best.ldro)


def _raw_framing(stream: Stream, symbols: Symbols) -> Framing | None:
    """The receiver reads the burst as 8-PSK throughout. The phases that occur give the order and lead-in."""
    burst, count, rate_hz = symbols.burst, len(symbols.levels), stream.sample_rate_hz
    offset_hz = inside_band(carrier_hz(burst) - stream.center_hz, burst.bandwidth_hz, rate_hz)
    raw = RawFormat(count, lead_in=0, psk_order=8)
    channel = Channel(stream.center_hz + offset_hz, burst.bandwidth_hz, ("psk-css",), (burst.sf,), raw=raw)
    symbol = symbol_samples(burst, rate_hz)
    within = range(
        int(burst.start_sample - _AROUND_SYMBOLS * symbol),
        int(burst.data_start_sample + (count + _AROUND_SYMBOLS) * symbol),
    )
    heard = list(listen(stream, [channel], mirrored=burst.inverted, within=within, effort=Effort.DETAILED))
    detail = next((each.detail for each in heard if each.packet), None)
    if detail is None:
        return None
    turns = np.angle(detail.constellation) / (2 * np.pi)
    eighths = np.rint(8 * turns).astype(int) % 8
    order = next(order for order in PSK_ORDERS if np.mean(eighths % (8 // order) == 0) > _ON_POINTS_SHARE)
    lead_in, usual = (
        int(np.flatnonzero(np.rint(order * turns) % order).min(initial=count)),
        RawFormat().lead_in,
    )
    if order == 1 or usual <= lead_in <= usual + _ZERO_BITS / math.log2(order):
        lead_in = min(usual, count)
    return Framing(raw=RawFormat(count, lead_in, order))


def find_framing(stream: Stream, symbols: Symbols) -> Framing | None:
    """The settings that fit a burst's symbols, or None."""
    if len(symbols.levels) < HEADER_SYMBOLS:
        return None
    if symbols.burst.waveform == "lora":
        return _lora_framing(symbols)
    return _raw_framing(stream, symbols) if symbol_snr_db(symbols.burst) > _LEAST_RAW_SNR_DB else None
