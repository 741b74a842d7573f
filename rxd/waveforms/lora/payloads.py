"""Choosing a LoRa payload from its blocks' lists of words.

The CRC is weak: the same error in the last two bytes and in the CRC goes unnoticed, and one wrong block
often makes just that. So few payloads are tried, and one is refused if such a twin is nearly as likely.
"""

from dataclasses import dataclass
from itertools import islice

from rxd.channel import LoraHeader
from rxd.waveforms.base import best_first
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.blocks import Block

_MOST_TRIES = 32
_TRY_NATS = 8.0
_RIVAL_NATS = 5.0
_UNCHECKED_RIVAL_NATS = 2.0
_WEAK_NIBBLES = 8  # the last two bytes and the CRC

Picks = dict[int, int]  # block: place in its list, where that is not the first


@dataclass(frozen=True, slots=True)
class Search:
    blocks: list[Block]
    header_nibbles: list[int]  # as already read; none for an implicit header
    header: LoraHeader
    checked: bool  # whether the CRC must hold

    def _payload(self, picks: Picks) -> bytes | None:
        nibbles = [n for i, block in enumerate(self.blocks) for n in block.nibbles[picks.get(i, 0)]]
        skip = len(self.header_nibbles)
        if nibbles[:skip] != self.header_nibbles:
            return None
        payload, holds = coding.parse_body(nibbles[skip:], self.header)
        return payload if holds or not self.checked else None

    def likeliest(self) -> tuple[bytes, Picks] | None:
        for _, picks in islice(best_first([block.deficits for block in self.blocks], _TRY_NATS), _MOST_TRIES):
            if (payload := self._payload(picks)) is not None:
                return payload, picks
        return None

    def has_rival(self, payload: bytes, picks: Picks) -> bool:
        """Whether another payload fits about as well. With a CRC, only the tail can differ."""
        first, covered = len(self.blocks), 0
        while first > 0 and not (self.checked and covered >= _WEAK_NIBBLES):
            first -= 1
            covered += len(self.blocks[first].nibbles[0])
        head = {i: place for i, place in picks.items() if i < first}
        limit = sum(self.blocks[i].deficits[place] for i, place in picks.items() if i >= first)
        limit += _RIVAL_NATS if self.checked else _UNCHECKED_RIVAL_NATS
        for _, tail in islice(best_first([block.deficits for block in self.blocks[first:]], limit), 600):
            if self._payload(head | {first + i: place for i, place in tail.items()}) not in (None, payload):
                return True
        return False
