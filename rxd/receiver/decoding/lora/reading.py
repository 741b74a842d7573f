"""Reading LoRa sync words, headers and payloads from demodulated symbols."""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.channel import LoraHeader, LoraOptions, WaveformName
from rxd.dsp.chirps import Transmission, phasors
from rxd.dsp.pulse import Pulse
from rxd.receiver.contract import BodyReader, Header, Preamble, Reading, Symbols, Sync
from rxd.receiver.decoding.lists import log_mean_exp
from rxd.receiver.decoding.lora.blocks import Block, decode_block
from rxd.receiver.decoding.lora.payloads import Search
from rxd.records import Outcome, Packet
from rxd.waveforms.lora import coding
from rxd.waveforms.symbols import HEADER_SYMBOLS

_COMMON_SYNC_WORDS = (0x12, 0x34, 0x2B)
# Another sync word must beat a common or wanted one by this. It gives those three about two thirds of the
# prior, so noise seldom changes them, and a rare word needs a slightly stronger signal.
_SYNC_NATS = 5.0
# A header must fit this much better than free symbols. By Markov's inequality, other symbols then pass for
# one at most once in exp(this). More would lose weak frames.
_HEADER_NATS = 6.0
_UNCHECKED_NATS = 12.0  # the same bound for a whole frame with no CRC
# One first block in 512 starts with a valid header: 2^11 of the 2^20 values of its first five nibbles.
_VALID_HEADER_NATS = math.log(512)
# One LDRO setting must fit this much better for the other to go untried. More costs time, less loses frames.
_LDRO_NATS = 8.0
_LDRO_BLOCKS = 4  # the settings are compared on so many blocks at most, to bound the time


@dataclass(frozen=True, slots=True)
class _Layout:
    """How a frame's nibbles are cut into blocks."""

    header: LoraHeader
    sf: int
    skip: int  # header nibbles
    ldro: bool

    @property
    def rows(self) -> int:
        return self.sf - 2 * self.ldro

    @property
    def nibble_count(self) -> int:
        return self.skip + coding.body_nibble_count(self.header)

    @property
    def block_count(self) -> int:
        """Blocks after the first."""
        return max(0, -(-(self.nibble_count - (self.sf - 2)) // self.rows))

    @property
    def symbol_count(self) -> int:
        return HEADER_SYMBOLS + self.block_count * (4 + self.header.coding_rate)

    def decode(self, symbols: Symbols, index: int) -> Block:
        """Block `index`, counted from the one after the first."""
        rate = self.header.coding_rate
        start = HEADER_SYMBOLS + index * (4 + rate)
        used = min(self.rows, self.nibble_count - (self.sf - 2) - index * self.rows)
        return decode_block(symbols.metrics(start, start + 4 + rate), self.rows, rate, used)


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
        self.first_orders: Ints = np.ones(HEADER_SYMBOLS, np.int64)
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
        metrics = symbols.metrics(0, HEADER_SYMBOLS)
        block = decode_block(metrics, self.sf - 2, coding.FIRST_BLOCK_RATE)
        for rank, deficit in enumerate(block.deficits):
            nibbles = block.nibbles(rank)
            if header := self._options.implicit or coding.parse_header(nibbles):
                likelihood = (
                    block.log_likelihood - deficit + (0 if self._options.implicit else _VALID_HEADER_NATS)
                )
                if likelihood < log_mean_exp(metrics) + _HEADER_NATS:
                    break
                return Header(likelihood, self._read_body(symbols, header, nibbles))
        return Header(block.log_likelihood, None)

    def _read_body(self, symbols: Symbols, header: LoraHeader, first: tuple[int, ...]) -> BodyReader:
        shifts = coding.encode_block(first, self.sf, self.sf - 2, coding.FIRST_BLOCK_RATE)
        symbols.assume(0, np.array(shifts)[:, None], np.ones((HEADER_SYMBOLS, 1)))
        skip = 0 if self._options.implicit else coding.HEADER_NIBBLES
        off, on = (_Layout(header, self.sf, skip, ldro) for ldro in (False, True))
        layouts = [off, on] if self._options.ldro is None else [on if self._options.ldro else off]
        if len(layouts) == 2 and not off.block_count:  # the setting changes nothing in so short a frame
            layouts = [on if self._usual_ldro else off]
        count = layouts[0].symbol_count
        yield np.ones(count - HEADER_SYMBOLS, np.int64)
        if len(layouts) == 2:
            lead = 0.0
            for i in range(min(off.block_count, _LDRO_BLOCKS)):
                lead += on.decode(symbols, i).log_likelihood - off.decode(symbols, i).log_likelihood
                if abs(lead) > 4 * _LDRO_NATS:
                    break
            if abs(lead) > _LDRO_NATS or not header.crc:
                layouts = [on if lead > 0 else off]
        reading = Reading(Outcome.BAD_CRC)
        for layout in layouts:
            if layout.symbol_count > count:
                yield np.ones(layout.symbol_count - count, np.int64)
            for _ in symbols.passes():
                if (reading := self._read_payload(symbols, layout)).packet:
                    return reading
        return reading

    def _read_payload(self, symbols: Symbols, layout: _Layout) -> Reading:
        header, rate = layout.header, layout.header.coding_rate
        first = decode_block(
            symbols.metrics(0, HEADER_SYMBOLS),
            self.sf - 2,
            coding.FIRST_BLOCK_RATE,
            min(self.sf - 2, layout.nibble_count),
        )
        blocks = [first, *(layout.decode(symbols, i) for i in range(layout.block_count))]
        search = Search(blocks, coding.header_nibbles(header)[: layout.skip], header, header.crc)
        found = search.likeliest()
        if header.crc and header.length < 2 and not found:  # nobody has confirmed what chips send as this CRC
            search = replace(search, checked=False)
            found = search.likeliest()
        checked, alone = search.checked, found and not search.has_rival(*found)
        if not (checked and alone) and not symbols.is_present():
            return Reading(Outcome.SIGNAL_LOST)
        if not found:
            return Reading(Outcome.BAD_CRC if checked else Outcome.UNRELIABLE)
        if not (alone and (checked or _is_code_word(symbols, blocks, layout))):
            return Reading(Outcome.UNRELIABLE)
        payload, picks = found
        words = [block.padded(picks.get(i, 0)) for i, block in enumerate(blocks)]
        sent = coding.encode_block(words[0], self.sf, self.sf - 2, coding.FIRST_BLOCK_RATE)
        for word in words[1:]:
            sent += coding.encode_block(word, self.sf, layout.rows, rate)
        values = np.array(sent)
        corrected = int(np.count_nonzero(symbols.likeliest(0, len(values))[0][:, 0] != values))
        packet = Packet(payload, "ok" if checked else "none", 1, f"4/{4 + rate}", corrected, layout.ldro)
        return Reading(Outcome.DECODED, packet, values)


def _is_code_word(symbols: Symbols, blocks: list[Block], layout: _Layout) -> bool:
    """Whether the parity, which is all that guards a frame with no CRC, fits far better than chance."""
    free = sum(
        log_mean_exp(symbols.metrics(start, min(start + 64, layout.symbol_count)))
        for start in range(0, layout.symbol_count, 64)
    )
    fits = sum(block.log_likelihood for block in blocks) - free
    return fits + (_VALID_HEADER_NATS if layout.skip else 0) > _UNCHECKED_NATS
