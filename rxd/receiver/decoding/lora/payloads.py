"""Choosing a LoRa payload from its blocks' lists of words.

The CRC is weak: the same error in the last two bytes and in the CRC goes unnoticed, and one wrong block
often makes just that. So few payloads are tried, and one is refused if such a twin is nearly as likely.
"""

from dataclasses import dataclass
from itertools import islice

from rxd.channel import LoraHeader
from rxd.receiver.decoding.lists import best_first
from rxd.receiver.decoding.lora.blocks import LIST_WORDS, Block
from rxd.waveforms.lora import coding

_MOST_TRIES = 32  # each further payload that meets the CRC is another 2^-16 chance of a wrong one
_TRY_NATS = 8.0  # payloads further below the likeliest are not tried, for the same reason
# A payload is withheld if another that passes the CRC lies within this. More loses frames, less lets wrong
# ones through; `python -m benchmarks.sensitivity wrong` counts both.
_RIVAL_NATS = 7.0
_UNCHECKED_RIVAL_NATS = 2.0  # the same with no CRC, where every other payload is a rival
_WEAK_NIBBLES = 8  # the last two bytes and the CRC

Picks = dict[int, int]  # block: place in its list, where that is not the first


@dataclass(frozen=True, slots=True)
class Search:
    blocks: list[Block]
    header_nibbles: list[int]  # as already read; none for an implicit header
    header: LoraHeader
    checked: bool  # whether the CRC must hold

    def _payload(self, picks: Picks) -> bytes | None:
        nibbles = [n for i, block in enumerate(self.blocks) for n in block.nibbles(picks.get(i, 0))]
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
        """Whether another payload fits about as well, or may lie just past the end of a full list."""
        margin = _RIVAL_NATS if self.checked else _UNCHECKED_RIVAL_NATS
        tail, covered = len(self.blocks), 0
        while tail > 0 and covered < _WEAK_NIBBLES:
            tail -= 1
            covered += self.blocks[tail].used
        # Each earlier block by itself, then those of the tail together.
        for group in (*([i] for i in range(tail)), range(tail, len(self.blocks))):
            lists = [self.blocks[i].deficits for i in group]
            own = [deficits[picks.get(i, 0)] for i, deficits in zip(group, lists, strict=True)]
            if max(map(len, lists)) == 1:
                continue
            if group[0] == tail and any(
                len(deficits) == LIST_WORDS and deficits[-1] < cost + margin / 2
                for deficits, cost in zip(lists, own, strict=True)
            ):
                return True
            for _, places in islice(best_first(lists, sum(own) + margin), LIST_WORDS**2):
                other = picks | {i: places.get(k, 0) for k, i in enumerate(group)}
                if self._payload(other) not in (None, payload):
                    return True
        return False
