"""Reading LoRa sync words and headers from demodulated symbols."""

import math
from functools import cache, lru_cache
from typing import NamedTuple, get_args

import numpy as np

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.channel import LoraFraming, LoraHeader, LoraOptions, WaveformName
from rxd.dsp.chirps import Transmission, phasors
from rxd.dsp.pulse import Pulse
from rxd.receiver.contract import BodyReader, Header, Preamble, ShiftGrids, Symbols, Sync
from rxd.receiver.decoding.lists import log_mean_exp
from rxd.receiver.decoding.lora.blocks import decode_block
from rxd.receiver.decoding.lora.body import read_body
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.layout import Layout, first_span

_COMMON_SYNC_WORDS = (0x12, 0x34, 0x2B)
# Another sync word must beat a common or wanted one by this. It gives those three about two thirds of the
# prior, so noise seldom changes them, and a rare word needs a slightly stronger signal.
_SYNC_NATS = 5.0
# A header must fit this much better than free symbols. By Markov's inequality, other symbols then pass for
# one at most once in exp(this). More would lose weak frames.
_HEADER_NATS = 6.0


class _FirstBlock(NamedTuple):
    """The first block, read in one framing."""

    header: LoraHeader | None  # None unless a valid one fits well enough
    log_likelihood: float  # against noise
    nibbles: tuple[int, ...]
    framing: LoraFraming


@cache
def _phase_laws(sf: int) -> tuple[Samples, Samples]:
    """Semtech's chips, and the textbook."""
    return phasors(coding.chip_phase_cycles(np.arange(1 << sf), sf)), np.ones(1 << sf, np.complex64)


@lru_cache(maxsize=64)
def _sync_table(sf: int, favoured: tuple[int, ...]) -> tuple[Ints, Floats]:
    """The shifts of all 256 words, then of their signed forms, and each one's head start."""
    shifts = [coding.sync_shifts(word, sf, signed=signed) for signed in (False, True) for word in range(256)]
    return np.array(shifts), np.where(np.isin(np.arange(512) % 256, favoured), _SYNC_NATS, 0.0)


class Lora:
    """Implements `Waveform`."""

    name: WaveformName = "lora"
    preamble = Preamble(up_stop=-4.25, down_start=-2.25, down_count=2, sync_count=2, least_up_count=5)
    matched_pulse = Pulse(roll_off=0.08, span_chips=12)  # a LoRa chirp's spectrum is nearly square

    def __init__(self, sf: int, options: LoraOptions, bandwidth_hz: float) -> None:
        self.sf, self._options, self._usual_ldro = sf, options, coding.default_ldro(sf, bandwidth_hz)
        # Below SF7 only the SX126x's framing has room for a header. Without one, either may come.
        self._framings: tuple[LoraFraming, ...] = ("sx126x",)
        count = first_span(sf, "sx126x").stop
        if sf < 7 and options.implicit:
            self._framings = get_args(LoraFraming)
            count = min(count, Layout(options.implicit, sf, implicit=True, ldro=False).symbol_count)
        self.first_orders: Ints = np.ones(count, np.int64)
        body_steps = (1, 4) if options.ldro is None else (4 if options.ldro else 1,)
        self.shift_grids = (
            [ShiftGrids(1, 4, step) for step in body_steps] if sf >= 7 else [ShiftGrids(1, 1, 1)]
        )
        self.phase_laws = _phase_laws(sf)
        favoured = _COMMON_SYNC_WORDS if options.sync_words is None else options.sync_words
        self._sync_shifts, self._sync_bonus = _sync_table(sf, tuple(favoured))

    def read_sync(self, metrics: Singles) -> Sync:
        totals = metrics[0, self._sync_shifts[:, 0]] + metrics[1, self._sync_shifts[:, 1]] + self._sync_bonus
        best = int(totals.argmax())
        wanted = self._options.sync_words is None or best % 256 in self._options.sync_words
        likelihood = float(totals[best]) - math.log(256 + 3 * math.exp(_SYNC_NATS))
        return Sync(best % 256, tuple(self._sync_shifts[best].tolist()), likelihood, wanted)

    def rebuild(self, values: Ints, orders: Ints, up_count: int, sync: Sync | None) -> Transmission:
        return coding.modulate(values, self.sf, up_count, sync.shifts if sync else (0, 0))

    def read_header(self, symbols: Symbols) -> Header:
        metrics = symbols.metrics(0, len(self.first_orders))
        readings = [self._read_first_block(metrics, framing) for framing in self._framings]
        best = max(readings, key=lambda first: (first.header is not None, first.log_likelihood))
        body = self._read_body(symbols, best.header, best) if best.header else None
        return Header(best.log_likelihood, body)

    def _read_first_block(self, metrics: Singles, framing: LoraFraming) -> _FirstBlock:
        """The likeliest word that starts with a valid header. An erased symbol counts neither way."""
        span, implicit = first_span(self.sf, framing), self._options.implicit
        own = metrics[span.start : span.stop]
        if len(metrics) < span.stop:  # the other framing's whole frame is shorter: the rest count as erased
            own = np.pad(own, ((0, span.stop - len(metrics)), (0, 0)))
        share = 1.0 if implicit else coding.VALID_HEADER_SHARE
        block = decode_block(own, span.rows, span.coding_rate, share * math.exp(_HEADER_NATS))
        free = block.free_log_likelihood
        if len(self._framings) > 1:  # both must account for the same symbols
            free += log_mean_exp(np.concatenate([metrics[: span.start], metrics[span.stop :]]))
        for rank, weight in enumerate(block.weights):
            fit_nats = math.log(weight / share)
            if fit_nats < _HEADER_NATS:
                break
            nibbles = block.nibbles(rank)
            if header := implicit or coding.parse_header(nibbles):
                return _FirstBlock(header, free + fit_nats, nibbles, framing)
        return _FirstBlock(None, free + math.log(block.weights[0]), (), framing)

    def _read_body(self, symbols: Symbols, header: LoraHeader, first: _FirstBlock) -> BodyReader:
        span, known = first_span(self.sf, first.framing), len(self.first_orders)
        # Nothing is assumed of an SX126x's two extra chirps.
        shifts = [0] * span.start + coding.encode_block(first.nibbles, self.sf, span.rows, span.coding_rate)
        trust = [0.0] * span.start + [1.0] * (span.stop - span.start)
        symbols.assume(0, np.array(shifts[:known])[:, None], np.array(trust[:known])[:, None])

        implicit, ldro = self._options.implicit is not None, self._options.ldro
        layouts = [
            Layout(header, self.sf, implicit=implicit, ldro=setting, framing=first.framing)
            for setting in ((False, True) if ldro is None else (ldro,))
        ]
        if ldro is None and len(layouts[0].spans) == 1:  # the setting changes nothing in so short a frame
            layouts = [layouts[self._usual_ldro]]
        return (yield from read_body(symbols, layouts, known))
