"""The likeliest LoRa payload, and its chance of being wrong.

Blocks are independent, so a payload's probability is the product of its words'. With a CRC, only payloads
that pass remain, and the risk of the best is the share of their probability that the others hold. Listed
words are combined and checked one by one. The rest pass by chance: unlisted words, and any word at all in a
block that is garbled or follows a slip. A block that fits badly therefore raises the risk.

That chance is not always 2^-16. The CRC misses the same error in the last two bytes and in the CRC itself,
and one wrong block at the frame's tail often makes just that.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Ints
from rxd.receiver.decoding.damage import DOUBTFUL, damaged
from rxd.receiver.decoding.lora.blocks import Block
from rxd.receiver.decoding.lora.slips import slip_odds
from rxd.records import Damaged
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.layout import HEADER_NIBBLES, Layout, Span

# The prior that a block says nothing true, as under another signal. It is an assumption, set equal to
# that of one stray symbol: a block that overrules a clear symbol is then itself in doubt.
_GARBLED = 1e-4
_CHANCE_PASS = 2.0**-15  # derived: one of the CRC's 16 bits is a parity, which a 4/5 word's errors often keep
_TAIL_NIBBLES = 8  # the last two bytes and the CRC
# A slip near the end makes small errors, which cancel in the CRC more often than random ones do. This share
# was chosen with `python -m benchmarks.wrong_payloads cut`.
_SLIP_CHANCE_PASS = 2.0**-4
# A frame fades if its peaks vary this many times as much as noise explains, which a steady frame near the
# threshold does less than once in 1,000.
_FADING_SCATTER = 2.0
# In a fade, noise peaks get too much credit, so the true payload is unlisted more often than the likelihoods
# say. This much is therefore added to what may pass by chance. In the fastest fading of
# `python -m benchmarks.wrong_payloads moving`, that withholds one payload in twenty.
_UNLISTED_IN_FADING = 1.0
# Combinations of words under this probability are not checked, and count as passing by chance. It trades time
# against the risk's precision, as does the most that are kept.
_LEAST_PROBABILITY = 1e-7
_MOST_COMBINATIONS = 1024


class Choice(NamedTuple):
    words: list[int]  # one for each block, with its padding
    risk: float  # the chance that its payload is wrong


class _Candidates(NamedTuple):
    """A block's words that differ in more than their padding, best first. The sum falls short of 1."""

    words: list[int]
    probabilities: list[float]


class _Combinations(NamedTuple):
    """Ways to pick a word from each of some blocks."""

    ranks: Ints  # [combination, block]
    probabilities: Floats
    syndromes: Ints  # what each adds to the syndrome of the blocks' best words


def payload_of(words: Sequence[int], layout: Layout) -> tuple[bytes, int]:
    """The payload in a word from each block, and its syndrome."""
    packed = sum(word << 4 * span.first_nibble for word, span in zip(words, layout.spans, strict=True))
    return coding.unpack_body(packed >> 4 * layout.header_nibbles, layout.header)


def _garbled_weight(block: Block) -> float:
    """A garbled block holds free symbols, or noise if that fits better."""
    return _GARBLED * math.exp(max(-block.free_log_likelihood, 0.0))


def block_weight(block: Block) -> float:
    """How much likelier the symbols are as a block of this shape, sound or garbled, than as free symbols."""
    return sum(block.weights) + block.unlisted + _garbled_weight(block)


def _fades(blocks: Sequence[Block]) -> bool:
    """In a steady frame, the variance of the peaks' metrics is twice their mean."""
    peaks = np.concatenate([block.peak_nats for block in blocks])
    return bool(peaks.var() > _FADING_SCATTER * 2 * max(peaks.mean(), 1.0))


class Posterior:
    """What one pass over the symbols says of the payload. `share` is the probability of the layout."""

    def __init__(self, blocks: list[Block], layout: Layout, share: float) -> None:
        self.layout, self._share, self._blocks = layout, share, blocks
        self._candidates: list[_Candidates] = []
        fits_nats = []
        for block, span in zip(blocks, layout.spans, strict=True):
            if span.first_nibble < layout.header_nibbles:
                listed, total = self._with_header(block)
            else:
                listed, total = list(zip(block.words, block.weights, strict=True)), block_weight(block)
            if span.first_nibble + span.rows > layout.nibble_count:
                listed = _merge_padding(listed, layout.nibble_count - span.first_nibble)
            self._candidates.append(
                _Candidates([w for w, _ in listed], [weight / total for _, weight in listed])
            )
            fits_nats.append(math.log(total))
        self.fit_nats = sum(fits_nats)  # how much better the frame's code fits than free symbols
        self._slip_odds = slip_odds(blocks, fits_nats)

    def _with_header(self, block: Block) -> tuple[list[tuple[int, float]], float]:
        """The first block's words that start with the header as read, and the weight under any header."""
        header, mask = self.layout.header, (1 << 4 * HEADER_NIBBLES) - 1
        packed = sum(nibble << 4 * i for i, nibble in enumerate(coding.header_nibbles(header)))
        listed, total = [], block.unlisted + _garbled_weight(block)
        for word, weight in zip(block.words, block.weights, strict=True):
            if word & mask == packed:
                listed.append((word, weight / coding.VALID_HEADER_SHARE))
            elif not coding.parse_header(coding.unpack_nibbles(word, HEADER_NIBBLES)):
                continue
            total += weight / coding.VALID_HEADER_SHARE
        return listed or [(block.words[0] & ~mask | packed, 0.0)], total

    @cached_property
    def unchecked_choice(self) -> Choice:
        """The likeliest payload, whatever its CRC."""
        probability = self._share * math.prod(each.probabilities[0] for each in self._candidates)
        return Choice(
            [each.words[0] for each in self._candidates], 1 - probability / (1 + sum(self._slip_odds))
        )

    @cached_property
    def checked_choice(self) -> Choice | None:
        """The likeliest payload that passes the CRC, if one is found."""
        layout, spans = self.layout, self.layout.spans
        split = sum(span.first_nibble + span.rows <= layout.nibble_count - _TAIL_NIBBLES for span in spans)
        head, tail = self._combine(range(split)), self._combine(range(split, len(spans)))
        wanted = head.syndromes ^ payload_of(self.unchecked_choice.words, layout)[1]
        offered = np.zeros(1 << 16, bool)
        offered[tail.syndromes] = True
        matched = np.flatnonzero(offered[wanted])
        places, tails = np.nonzero(wanted[matched, None] == tail.syndromes)
        if not len(tails):
            return None
        heads = matched[places]
        passing = head.probabilities[heads] * tail.probabilities[tails]
        best = int(passing.argmax())
        ranks = [*head.ranks[heads[best]].tolist(), *tail.ranks[tails[best]].tolist()]
        words = [each.words[rank] for each, rank in zip(self._candidates, ranks, strict=True)]
        head_sum, tail_sum = float(head.probabilities.sum()), float(tail.probabilities.sum())
        unchecked = 1 / self._share - head_sum * tail_sum + sum(self._slip_odds)
        if _fades(self._blocks):
            unchecked += _UNLISTED_IN_FADING
        cancelling = self._cancelling_in_tail(split, ranks, tail_sum)
        by_chance = unchecked * _CHANCE_PASS + head.probabilities[heads[best]] * cancelling
        return Choice(words, float(1 - passing[best] / (passing.sum() + by_chance)))

    def _cancelling_in_tail(self, split: int, ranks: list[int], checked: float) -> float:
        """The probability of unchecked tails that differ from the chosen one in a way that the CRC misses.

        The tail is the blocks from `split` on, and the tails that were checked add up to `checked`.
        """
        spans, candidates = self.layout.spans[split:], self._candidates[split:]
        chosen = [each.probabilities[rank] for each, rank in zip(candidates, ranks[split:], strict=True)]
        cancelling, in_several_blocks = sum(self._slip_odds[split:]) * _SLIP_CHANCE_PASS, 1 - checked
        for span, each, own in zip(spans, candidates, chosen, strict=True):
            in_this_alone = (1 - sum(each.probabilities)) * math.prod(chosen) / own
            cancelling += in_this_alone * _cancelling_share([span], self.layout)
            in_several_blocks -= in_this_alone
        return cancelling + in_several_blocks * _cancelling_share(spans, self.layout)

    def _combine(self, indices: range) -> _Combinations:
        """The likeliest combinations of these blocks' words."""
        ranks, probabilities = np.zeros((1, len(indices)), np.int64), np.ones(1)
        syndromes = np.zeros(1, np.int64)
        for column, index in enumerate(indices):
            products = np.multiply.outer(probabilities, self._candidates[index].probabilities).ravel()
            kept = np.flatnonzero(products > _LEAST_PROBABILITY)
            if len(kept) > _MOST_COMBINATIONS:
                kept = kept[np.argpartition(products[kept], -_MOST_COMBINATIONS)[-_MOST_COMBINATIONS:]]
            probabilities = products[kept]
            earlier, rank = np.divmod(kept, len(self._candidates[index].words))
            ranks, syndromes = ranks[earlier], syndromes[earlier]
            if rank.any():
                ranks[:, column] = rank
                syndromes ^= self._syndromes(index)[rank]
        return _Combinations(ranks, probabilities, syndromes)

    def _syndromes(self, index: int) -> Ints:
        """What each of a block's words adds to the syndrome of its best."""
        span, words, count = (
            self.layout.spans[index],
            np.array(self._candidates[index].words),
            self.layout.nibble_count,
        )
        places = np.arange(
            max(span.first_nibble, self.layout.header_nibbles), min(span.first_nibble + span.rows, count)
        )
        errors = (words ^ words[0])[:, None] >> 4 * (places - span.first_nibble) & 15
        return np.asarray(
            np.bitwise_xor.reduce(coding.nibble_syndromes()[count - 1 - places, errors], axis=1)
        )

    def damaged(self, choice: Choice) -> Damaged:
        """The choice's payload, with each byte's doubt from the words that differ from it there."""
        layout, doubts = self.layout, []
        in_step = self._share * (1 - np.cumsum(self._slip_odds) / (1 + sum(self._slip_odds)))
        for chosen, each, span, share in zip(
            choice.words, self._candidates, layout.spans, in_step, strict=True
        ):
            agrees = (np.array(each.words) ^ chosen)[:, None] >> 4 * np.arange(span.rows) & 15 == 0
            doubts.append(1 - share * (np.array(each.probabilities) @ agrees))
        doubtful = np.concatenate(doubts)[layout.header_nibbles : layout.nibble_count] > DOUBTFUL
        return damaged(payload_of(choice.words, layout)[0], doubtful[::2] | doubtful[1::2])


def _cancelling_share(spans: Sequence[Span], layout: Layout) -> float:
    """The share of the errors in these consecutive blocks that the CRC misses.

    Two wrong symbols put the same error on any subset of a block's nibbles. The CRC misses a subset that is
    made of twins: a nibble of the last two bytes, and the one of the CRC that it was added to.
    """
    held = range(spans[0].first_nibble, min(spans[-1].first_nibble + spans[-1].rows, layout.nibble_count))
    crc = layout.nibble_count - 4
    twins = ((crc - 2, crc), (crc - 1, crc + 1), (crc - 4, crc + 2), (crc - 3, crc + 3))
    return (2.0 ** sum(own in held and twin in held for own, twin in twins) - 1) / 2.0 ** len(held)


def _merge_padding(listed: list[tuple[int, float]], used: int) -> list[tuple[int, float]]:
    """Sum the weights of words whose first `used` nibbles agree. Real chips pad with anything."""
    mask, merged = (1 << 4 * used) - 1, dict[int, tuple[int, float]]()
    for word, weight in listed:
        best, total = merged.get(word & mask, (word, 0.0))
        merged[word & mask] = best, total + weight
    return sorted(merged.values(), key=lambda pair: -pair[1])
