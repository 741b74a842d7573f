"""Where a LoRa frame's nibbles lie among its symbols."""

from typing import NamedTuple

from rxd.channel import LoraFraming, LoraHeader

HEADER_NIBBLES = 5
FIRST_BLOCK_RATE = 4


class Span(NamedTuple):
    """One interleaver block."""

    start: int  # its first data symbol
    rows: int  # the nibbles that it holds
    coding_rate: int
    first_nibble: int  # counted from the frame's first, which may be the header's

    @property
    def stop(self) -> int:
        return self.start + 4 + self.coding_rate


def first_span(sf: int, framing: LoraFraming) -> Span:
    """Below SF7, an SX126x sends two chirps that carry nothing, and then a first block at the full rate."""
    if sf < 7 and framing == "sx126x":
        return Span(2, sf, FIRST_BLOCK_RATE, 0)
    return Span(0, sf - 2, FIRST_BLOCK_RATE, 0)


class Layout:
    """A frame's blocks. Its nibbles are the header's, unless it is implicit, the payload's and the CRC's."""

    def __init__(
        self, header: LoraHeader, sf: int, *, implicit: bool, ldro: bool, framing: LoraFraming = "sx127x"
    ) -> None:
        self.header, self.sf, self.ldro = header, sf, ldro
        self.header_nibbles = 0 if implicit else HEADER_NIBBLES
        self.nibble_count = self.header_nibbles + 2 * header.length + 4 * header.crc
        first, rows, rate = first_span(sf, framing), sf - 2 * ldro, header.coding_rate
        self.spans = [first] + [
            Span(first.stop + index * (4 + rate), rows, rate, nibble)
            for index, nibble in enumerate(range(first.rows, self.nibble_count, rows))
        ]
        self.symbol_count = self.spans[-1].stop
