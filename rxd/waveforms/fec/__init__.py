"""The error-correcting codes of PSK-CSS: LDPC codes over whole symbols. docs/fec.md defines them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Ints
from rxd.waveforms.fec.field import POLYNOMIALS
from rxd.waveforms.fec.graph import Graph, graph_of

__all__ = ["CODES", "Code"]

MAX_DATA_SYMBOLS = 1174  # 1023 bytes and the CRC, at 7 bits


@dataclass(frozen=True, slots=True)
class Code:
    """A systematic code for every frame size. A symbol is a value of `bits` = SF + log2 Q bits."""

    name: str
    header_id: int
    parity_symbols: Callable[[int], int]

    def symbol_count(self, data_symbols: int, bits: int) -> int:
        """The length of the coded body."""
        if bits not in POLYNOMIALS or not 1 <= data_symbols <= MAX_DATA_SYMBOLS:
            raise ValueError(f"there is no code for {data_symbols} symbols of {bits} bits")
        return data_symbols + self.parity_symbols(data_symbols)

    def graph(self, data_symbols: int, bits: int) -> Graph:
        return graph_of(data_symbols, self.symbol_count(data_symbols, bits) - data_symbols, bits)

    def encode(self, data: Ints, bits: int) -> Ints:
        """The data symbols, then their parity symbols."""
        graph = self.graph(len(data), bits)
        data = np.asarray(data, np.int64)
        if np.any(data >> bits):
            raise ValueError(f"a data symbol does not fit in {bits} bits")
        return graph.encode(data)


CODES = {
    code.name: code
    for code in (
        Code("fec", 1, lambda data_symbols: max(5 * data_symbols // 8 - 3, (data_symbols + 8) // 3)),
        Code("fec-light", 2, lambda data_symbols: data_symbols // 10 + 2),
    )
}
