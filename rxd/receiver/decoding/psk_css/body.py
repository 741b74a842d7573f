"""Reading a PSK-CSS frame's payload, once its header is known.

Only the CRC-32 accepts a payload, after a short list search or the LDPC decoder. Unlike LoRa's, it has no
blind spot, so the number of payloads tried bounds the chance of a wrong one.
"""

import math
from collections.abc import Generator
from itertools import islice
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Ints
from rxd.receiver.contract import BodyReader, Reading, Symbols, Task
from rxd.receiver.decoding import ldpc
from rxd.receiver.decoding.damage import DOUBTFUL, damaged
from rxd.receiver.decoding.lists import best_first
from rxd.records import Damaged, Outcome, Packet
from rxd.waveforms.fec import Code
from rxd.waveforms.psk_css import coding
from rxd.waveforms.symbols import HEADER_SYMBOLS

# CRC-32 checks on an uncoded frame. Each is a 2^-32 chance of a wrong payload, so all together are 2^-26.
_MOST_TRIES = 64
_MOST_CODED_TRIES = 4  # before the LDPC decoder, which finds the rest at a higher cost
_TRY_NATS = 15.0  # a guess this far below the hard decisions is right too seldom to be worth a CRC
# A pass that changes the symbols' doubts by less than this on average would fail as before, and is skipped.
# A changed decision counts as 1.
_LEAST_CHANGE = 0.005
_CHUNK_SYMBOLS = 32  # whose metrics are held at once, which bounds the memory


class _Guess(NamedTuple):
    """The likeliest value of each symbol, and its chance of being wrong."""

    values: Ints
    doubts: Floats

    def repeats(self, other: "_Guess") -> bool:
        changes = np.where(self.values == other.values, np.abs(self.doubts - other.doubts), 1.0)
        return float(changes.mean()) < _LEAST_CHANGE


class Body:
    """The body of the frame with this header word. `header` holds the header symbols' values."""

    def __init__(self, symbols: Symbols, sf: int, word: int, header: Ints, code: Code | None) -> None:
        fields = coding.header_fields(word)
        self._symbols, self._word, self._header, self._code = symbols, word, header, code
        self._length, self._order, self._width = fields.length, 1 << fields.phase_bits, sf + fields.phase_bits
        self._data_count = coding.data_symbol_count(fields.length, self._width)
        self._count = code.symbol_count(self._data_count, self._width) if code else self._data_count
        self._budget = ldpc.Budget()
        self._guesses: list[_Guess] = []

    def read(self) -> BodyReader:
        symbols, data = self._symbols, slice(self._data_count)
        failed: list[_Guess] = []
        yield np.full(self._count, self._order)
        for _ in symbols.passes():
            values, deficits = symbols.likeliest(HEADER_SYMBOLS, HEADER_SYMBOLS + self._count)
            payload = self._try_likeliest(values[data], deficits[data])
            if payload is None:
                guess = _Guess(values[:, 0].copy(), 1 - 1 / np.exp(-deficits).sum(axis=1))
                if any(map(guess.repeats, failed)):
                    continue
                failed.append(guess)
                self._guesses.append(_Guess(guess.values[data], guess.doubts[data]))
                if self._code:
                    payload = yield from self._correct(self._code)
            if payload is not None:
                return self._reading(payload, values[:, 0])
            if self._budget.is_spent:
                break
        present = symbols.is_present()
        outcome = Outcome.BAD_CRC if present else Outcome.SIGNAL_LOST
        return Reading(Outcome.GAVE_UP if self._budget.is_spent else outcome, damaged=self._damaged(present))

    def _checked(self, data: Ints) -> bytes | None:
        return coding.decode_body(self._word, data, self._width)

    def _try_likeliest(self, values: Ints, deficits: Floats) -> bytes | None:
        """Check the hard decisions, then the runners-up of the least certain symbols."""
        if (payload := self._checked(values[:, 0])) is not None:
            return payload
        tries = _MOST_CODED_TRIES if self._code else _MOST_TRIES
        for _, picks in islice(best_first(deficits.tolist(), _TRY_NATS), 1, tries):
            guess = values[:, 0].copy()
            for symbol, rank in picks.items():
                guess[symbol] = values[symbol, rank]
            if (payload := self._checked(guess)) is not None:
                return payload
        return None

    def _correct(self, code: Code) -> Generator[Task, None, bytes | None]:
        """Run the code's decoder. If it fails, its beliefs go back into synchronisation."""
        decoded = ldpc.Decoded(None, None)

        def work() -> None:
            nonlocal decoded
            metrics = self._symbols.metrics(HEADER_SYMBOLS, HEADER_SYMBOLS + self._count)
            decoded = ldpc.decode(
                code, metrics, self._data_count, lambda data: self._checked(data) is not None, self._budget
            )

        task = Task(work)
        if ldpc.is_large(self._count, self._width):
            yield task
        if not task.finish():
            self._budget.entries = 0
        if decoded.data is not None:
            return self._checked(decoded.data)
        if beliefs := decoded.beliefs:
            self._symbols.assume(HEADER_SYMBOLS, beliefs.values, beliefs.probabilities)
            data = slice(self._data_count)
            self._guesses[-1] = _Guess(beliefs.values[data, 0], 1 - beliefs.probabilities[data, 0])
        return None

    def _reading(self, payload: bytes, heard: Ints) -> Reading:
        code, sent = self._code, coding.encode_body(self._word, payload, self._width)
        sent = code.encode(sent, self._width) if code else sent
        corrected = int(np.count_nonzero(sent != heard))
        packet = Packet(payload, "ok", self._order, code.name if code else "none", corrected)
        return Reading(Outcome.DECODED, packet, np.concatenate([self._header, sent]))

    def _damaged(self, present: bool) -> Damaged:
        """The guess of the pass that expected the fewest errors."""
        guess = min(self._guesses, key=lambda guess: guess.doubts.sum())
        doubtful = guess.doubts > DOUBTFUL
        for start in range(0, 0 if present else self._data_count, _CHUNK_SYMBOLS):
            stop = min(start + _CHUNK_SYMBOLS, self._data_count)
            tops = self._symbols.metrics(HEADER_SYMBOLS + start, HEADER_SYMBOLS + stop).max(axis=1)
            doubtful[start:stop] |= tops < self._width * math.log(2)  # noise explains it as well as any value
        bytes_in_doubt = np.packbits(np.repeat(doubtful, self._width))[: self._length + coding.CRC_BYTES] > 0
        return damaged(coding.body_bytes(guess.values, self._width)[: self._length], bytes_in_doubt)
