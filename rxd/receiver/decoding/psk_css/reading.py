"""Reading PSK-CSS headers and raw bursts from demodulated symbols.

The header is the likeliest of all header words: the one whose eight symbols have the largest sum of
log-likelihoods. Each symbol's has a floor for every mishap, so that no single one can veto a word.
"""

import math
from functools import cache

import numpy as np

from rxd.arrays import Ints, Singles
from rxd.channel import RawFormat, WaveformName
from rxd.dsp.chirps import Transmission
from rxd.dsp.fourier import up_chirp
from rxd.receiver.contract import BodyReader, Header, Preamble, Reading, ShiftGrids, Symbols, Sync
from rxd.receiver.decoding.lists import log_mean_exp
from rxd.receiver.decoding.mishaps import ABSENT, NEAR, NEAR_SPACED, STRAY
from rxd.receiver.decoding.psk_css.body import Body
from rxd.records import Outcome, Packet
from rxd.waveforms.fec import CODES
from rxd.waveforms.psk_css import coding
from rxd.waveforms.symbols import HEADER_SYMBOLS

_WORDS = 1 << 15
_WORDS_PER_CODING = 1 << 12
# A header must fit this much better than free symbols. By Markov's inequality, other symbols then pass for
# one at most once in exp(this). More would lose weak frames.
_HEADER_NATS = 6.0
# The prior against a reserved coding, so that noise seldom turns a known code into one. Chosen, not measured.
_UNKNOWN_CODING_NATS = 5.0
_CODES_BY_ID = {code.header_id: code for code in CODES.values()}


@cache
def _header_tables() -> tuple[Ints, Singles]:
    """Every word's `[symbol, word]` digits, and its log prior."""
    words = np.arange(_WORDS)
    known = np.isin(words // _WORDS_PER_CODING, [0, *_CODES_BY_ID])
    return coding.header_digits(words), np.where(known, 0, -_UNKNOWN_CODING_NATS).astype(np.float32)


def _digit_metrics(metrics: Singles, spacing: int) -> Singles:
    """`[symbol, digit]` from `[symbol, shift]`, allowing for a peak one bin off and for someone else's."""
    shifts = np.arange(coding.HEADER_FIELD) * spacing
    beside = np.maximum(metrics[:, shifts - 1], metrics[:, shifts + 1])
    beside += math.log(NEAR_SPACED if spacing >= 4 else NEAR)
    stray = metrics.max(axis=1, keepdims=True) + math.log(STRAY / metrics.shape[1])
    return np.asarray(np.maximum(np.maximum(metrics[:, shifts], beside), stray))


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
        metrics, spacing = np.fmax(symbols.metrics(0, HEADER_SYMBOLS), math.log(ABSENT)), 1 << (self.sf - 7)
        word, metric = _best_word(_digit_metrics(metrics, spacing))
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
        fields = coding.header_fields(word)
        code = _CODES_BY_ID.get(fields.coding_id)
        if fields.coding_id and not code:
            return Reading(Outcome.UNKNOWN_CODING)
        if fields.phase_bits and not symbols.has_phase:
            return Reading(Outcome.NEEDS_PHASE)
        symbols.assume(0, header[:, None], np.ones((HEADER_SYMBOLS, 1)))
        return (yield from Body(symbols, self.sf, word, header, code).read())
