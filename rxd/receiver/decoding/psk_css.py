"""Reading PSK-CSS headers, bodies and raw bursts from demodulated symbols.

The header is the likeliest of all header words: the one whose eight symbols have the largest sum of
log-likelihoods. A body is accepted by its CRC-32 alone, after a short list search or the LDPC decoder.
"""

import math
from functools import cache
from itertools import islice

import numpy as np

from rxd.arrays import Floats, Ints, Singles
from rxd.channel import RawFormat, WaveformName
from rxd.dsp.chirps import Transmission
from rxd.dsp.fft import up_chirp
from rxd.receiver.contract import BodyReader, Header, Preamble, Reading, ShiftGrids, Symbols, Sync
from rxd.receiver.decoding import ldpc
from rxd.receiver.decoding.lists import best_first, log_mean_exp
from rxd.records import Outcome, Packet
from rxd.waveforms.fec import CODES, Code
from rxd.waveforms.psk_css import coding
from rxd.waveforms.symbols import HEADER_SYMBOLS

_WORDS = 1 << 15
_WORDS_PER_CODING = 1 << 12
# A header must fit this much better than free symbols. By Markov's inequality, other symbols then pass for
# one at most once in exp(this). More would lose weak frames.
_HEADER_NATS = 6.0
# The prior against a reserved coding, so that noise seldom turns a known code into one. Chosen, not measured.
_UNKNOWN_CODING_NATS = 5.0
# CRC-32 checks on an uncoded frame. Each is a 2^-32 chance of a wrong payload, so all together are 2^-26.
_MOST_TRIES = 64
_MOST_CODED_TRIES = 4  # before the LDPC decoder, which finds the rest at a higher cost
_TRY_NATS = 15.0  # a guess this far below the hard decisions is right too seldom to be worth a CRC
_CODES_BY_ID = {code.header_id: code for code in CODES.values()}


@cache
def _header_tables() -> tuple[Ints, Singles]:
    """Every word's `[symbol, word]` digits, and its log prior."""
    words = np.arange(_WORDS)
    known = np.isin(words // _WORDS_PER_CODING, [0, *_CODES_BY_ID])
    return coding.header_digits(words), np.where(known, 0, -_UNKNOWN_CODING_NATS).astype(np.float32)


def _best_word(metrics: Singles) -> tuple[int, float]:
    """The likeliest header word, given `[symbol, digit]` metrics."""
    digits, prior = _header_tables()
    hard = metrics.argmax(axis=1)
    for word in np.flatnonzero((digits[0] == hard[0]) & (digits[1] == hard[1])):
        if np.array_equal(digits[:, word], hard):
            return int(word), float(metrics.max(axis=1).sum())
    totals = prior + sum(row.take(column) for row, column in zip(metrics, digits, strict=True))
    return int(totals.argmax()), float(totals.max())


class PskCss:
    """Implements `Waveform`."""

    name: WaveformName = "psk-css"
    preamble = Preamble(up_stop=0, down_start=-16, down_count=8)
    matched_pulse = coding.PULSE

    def __init__(self, sf: int, raw: RawFormat | None = None) -> None:
        self.sf, self._raw = sf, raw
        self.shift_grids = [ShiftGrids(0, 1 if raw else 1 << (sf - 7), 1)]
        self.phase_laws = (up_chirp(1 << sf).astype(np.complex64),)
        self.first_orders: Ints = (
            coding.raw_orders(raw)[:HEADER_SYMBOLS] if raw else np.ones(HEADER_SYMBOLS, np.int64)
        )

    def read_sync(self, metrics: Singles) -> None:
        """There are no sync chirps."""

    def rebuild(self, values: Ints, orders: Ints, up_count: int, sync: Sync | None) -> Transmission:
        return coding.modulate(values, orders, self.sf)

    def read_header(self, symbols: Symbols) -> Header:
        if self._raw:
            free = sum(log_mean_exp(symbols.metrics(s, s + 1)) for s in range(len(self.first_orders)))
            return Header(free, self._read_raw(symbols, self._raw), checked=False)
        metrics, spacing = symbols.metrics(0, HEADER_SYMBOLS), 1 << (self.sf - 7)
        word, metric = _best_word(metrics[:, : coding.HEADER_FIELD * spacing : spacing])
        likelihood = metric - math.log(_WORDS_PER_CODING * (1 + len(CODES)))
        if likelihood < log_mean_exp(metrics) + _HEADER_NATS:
            return Header(likelihood, None)
        return Header(likelihood, self._read_body(symbols, word, _header_tables()[0][:, word] * spacing))

    def _read_raw(self, symbols: Symbols, raw: RawFormat) -> BodyReader:
        if raw.psk_order > 1 and raw.lead_in < raw.symbols and not symbols.has_phase:
            return Reading(Outcome.NEEDS_PHASE)
        yield coding.raw_orders(raw)[len(self.first_orders) :]
        next(symbols.passes())
        if not symbols.is_present():
            return Reading(Outcome.SIGNAL_LOST)
        values = symbols.likeliest(0, raw.symbols)[0][:, 0]
        packet = Packet(coding.raw_payload(values, self.sf, raw), "none", raw.psk_order, "none")
        return Reading(Outcome.DECODED, packet, values)

    def _read_body(self, symbols: Symbols, word: int, header: Ints) -> BodyReader:
        length, phase_bits, coding_id = coding.header_fields(word)
        code = _CODES_BY_ID.get(coding_id)
        if coding_id and not code:
            return Reading(Outcome.UNKNOWN_CODING)
        if phase_bits and not symbols.has_phase:
            return Reading(Outcome.NEEDS_PHASE)
        symbols.assume(0, header[:, None], np.ones((HEADER_SYMBOLS, 1)))
        width = self.sf + phase_bits
        data_count = coding.data_symbol_count(length, width)
        count = code.symbol_count(data_count, width) if code else data_count
        yield np.full(count, 1 << phase_bits)
        for _ in symbols.passes():
            values, deficits = symbols.likeliest(HEADER_SYMBOLS, HEADER_SYMBOLS + count)
            tries = _MOST_CODED_TRIES if code else _MOST_TRIES
            payload = _try_likeliest(word, width, values[:data_count], deficits[:data_count], tries)
            if payload is None and code:
                payload = _correct(word, width, code, data_count, symbols)
            if payload is not None:
                sent = coding.encode_body(word, payload, width)
                sent = code.encode(sent, width) if code else sent
                corrected = int(np.count_nonzero(sent != values[:, 0]))
                packet = Packet(payload, "ok", 1 << phase_bits, code.name if code else "none", corrected)
                return Reading(Outcome.DECODED, packet, np.concatenate([header, sent]))
        return Reading(Outcome.BAD_CRC if symbols.is_present() else Outcome.SIGNAL_LOST)


def _try_likeliest(word: int, width: int, values: Ints, deficits: Floats, tries: int) -> bytes | None:
    """Check the hard decisions, then the runners-up of the least certain symbols."""
    for _, picks in islice(best_first(deficits.tolist(), _TRY_NATS), tries):
        guess = values[:, 0].copy()
        for symbol, rank in picks.items():
            guess[symbol] = values[symbol, rank]
        if (payload := coding.decode_body(word, guess, width)) is not None:
            return payload
    return None


def _correct(word: int, width: int, code: Code, data_count: int, symbols: Symbols) -> bytes | None:
    """Run the code's decoder. If it fails, its beliefs go back into synchronisation."""
    metrics = symbols.metrics(HEADER_SYMBOLS, HEADER_SYMBOLS + code.symbol_count(data_count, width))
    decoded = ldpc.decode(
        code, metrics, data_count, lambda data: coding.decode_body(word, data, width) is not None
    )
    if decoded.data is not None:
        return coding.decode_body(word, decoded.data, width)
    symbols.assume(
        HEADER_SYMBOLS, decoded.beliefs.values, np.asarray(decoded.beliefs.probabilities, np.float64)
    )
    return None
