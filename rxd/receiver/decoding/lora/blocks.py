"""The likeliest words of a LoRa interleaver block, and how much probability lies outside that list.

A word's likelihood is the product of its symbols'. A symbol's is not left to white noise alone. With `L(k)`
the demodulator's likelihood ratio for bin `k` of `M`, shift `k` has

    L(k) + NEAR · (L(k − 1) + L(k + 1)) + STRAY / M · max(L) · max(L(k), 1) + ABSENT

for a peak that is one bin off, for someone else's peak, and for a signal that is not there. So a symbol that
looks certain can still be overruled, and a word that overrules one is not taken for certain either.

Any four independent symbols fix the rest. For each such set the search runs through their likeliest values
and looks the others up. It leaves a branch once that is too unlikely to matter.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from operator import xor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.receiver.decoding.mishaps import ABSENT, NEAR, NEAR_SPACED, STRAY
from rxd.waveforms.lora import coding

_SECOND_PEAK = 2e-3  # caps the third term: the assumed weight of a clear peak beside a larger one

# These trade time against probability that is only estimated, not listed, which raises a payload's risk.
_LIST_WORDS = 256
_LIST_SHARE = 1e-5  # of the best word's weight, under which a word is not looked for
_DEPTH = 20  # values of each symbol that the search starts from
_MOST_WORDS = 60_000  # tried in one block, which bounds the time spent on noise
_HOPELESS_WEIGHT = 1e-5  # a word that fits so much worse than free symbols is not looked for

_NEGLIGIBLE_NATS = 20.0  # a bin so far below the largest is under every floor, and is spared its exponential
_DISTANCE = {1: 2, 2: 2, 3: 3, 4: 4}  # the fewest symbols in which two words differ, by coding rate


@dataclass(frozen=True, slots=True)
class Block:
    """A block's likeliest words, best first. A word is its nibbles, packed with the first one lowest.

    A weight is the word's prior times its likelihood, over the likelihood of symbols that are free to take
    any shift. So the weights of random symbols sum to 1 on average, and those of a real block to far more.
    """

    words: list[int]
    weights: list[float]
    unlisted: float  # the weight of all other words, partly estimated
    free_log_likelihood: float  # against noise
    peak_nats: Floats  # each symbol's largest metric
    rows: int

    @property
    def log_likelihood(self) -> float:
        """Of the best word, with its prior, against noise."""
        return self.free_log_likelihood + math.log(self.weights[0])

    def nibbles(self, rank: int) -> tuple[int, ...]:
        return coding.unpack_nibbles(self.words[rank], self.rows)


_Four = tuple[int, int, int, int]  # the planes of a set's symbols


class _Ranking(NamedTuple):
    """Each symbol's likelihoods, scaled to a sum of 1."""

    likelihoods: Singles  # [symbol, plane]
    is_ranked: NDArray[np.bool_]  # [symbol, plane]
    planes: Ints  # [symbol, rank]: the likeliest planes
    ranked: Floats  # [symbol, rank]: their likelihoods
    peak_nats: Floats  # [symbol]: the largest metric itself


class _Sets(NamedTuple):
    """Every set of four independent symbols in a block."""

    orders: Ints  # [set, place]: the set's four symbols, then the others
    sums: Ints  # [set, symbol]: the mask of those of the four whose planes sum to this symbol's
    spread: Ints  # `coding.spread_planes`


@cache
def _information_sets(coding_rate: int) -> _Sets:
    masks, orders, sums = coding.plane_masks(coding_rate), [], []
    for chosen in combinations(range(len(masks)), 4):
        picks = {
            reduce(xor, (masks[s] for i, s in enumerate(chosen) if pick >> i & 1), 0): pick
            for pick in range(16)
        }
        if len(picks) == 16:
            orders.append([*chosen, *(s for s in range(len(masks)) if s not in chosen)])
            sums.append([picks[mask] for mask in masks])
    return _Sets(np.array(orders), np.array(sums), coding.spread_planes())


@kernel
def _insert(items: Ints, scores: Floats, item: int, score: float) -> None:
    """Put an item into a list that is sorted best first. The last one drops out."""
    rank = len(items) - 1
    while rank > 0 and score > scores[rank - 1]:
        items[rank], scores[rank] = items[rank - 1], scores[rank - 1]
        rank -= 1
    items[rank], scores[rank] = item, score


@kernel
def _rank(metrics: Singles, shifts: Ints, near: float, bins: Floats, out: _Ranking) -> tuple[float, float]:
    """Fill `out`, which holds zeros, by the module's model. `bins` is work space for one symbol.

    Returns the log-likelihood of free symbols, and the ratio to it of the symbols' sums, multiplied together.
    """
    size, free_nats, sum_over_free = len(bins), 0.0, 1.0
    for s in range(len(metrics)):
        row, top = metrics[s], math.log(ABSENT)
        for k in range(size):
            top = row[k] if row[k] > top else top
        absent, total = ABSENT * math.exp(-top), 0.0
        for k in range(size):
            bins[k] = math.exp(row[k] - top) if row[k] > top - _NEGLIGIBLE_NATS else 0.0
            total += bins[k]
        free = total / size + absent

        likelihoods, planes, ranked, total = out.likelihoods[s], out.planes[s], out.ranked[s], 0.0
        for plane in range(len(likelihoods)):
            k = shifts[s, plane]
            stray = STRAY / size * (math.exp(float(row[k])) if row[k] > 0 else 1.0)
            stray = stray if stray < _SECOND_PEAK else _SECOND_PEAK
            likelihood = bins[k] + near * (bins[k - 1] + bins[(k + 1) & (size - 1)]) + stray + absent
            likelihoods[plane] = likelihood
            total += likelihood
            if likelihood > ranked[-1]:
                _insert(planes, ranked, plane, likelihood)

        for plane in range(len(likelihoods)):
            likelihoods[plane] /= total
        for rank in range(len(planes)):
            out.is_ranked[s, planes[rank]], ranked[rank] = True, likelihoods[planes[rank]]
        out.peak_nats[s] = top
        free_nats += top + math.log(free)
        sum_over_free *= total / free
    return free_nats, sum_over_free


@kernel
def _plane(four: _Four, mask: int) -> int:
    """The sum of those of four planes that `mask` picks."""
    return (
        four[0] * (mask & 1) ^ four[1] * (mask >> 1 & 1) ^ four[2] * (mask >> 2 & 1) ^ four[3] * (mask >> 3)
    )


@kernel
def _complete(
    symbols: _Ranking, order: Ints, sums: Ints, four: _Four, likelihood: float, bar: float
) -> float:
    """A word's likelihood, given that of its set's four planes. 0 if it is under `bar`, or another set's."""
    for s in order[4:]:
        plane = _plane(four, sums[s])
        own = symbols.likelihoods[s, plane]
        likelihood *= own
        if likelihood <= bar:
            return 0.0
        for term in range(4):
            if symbols.is_ranked[s, plane] and sums[s] >> term & 1:  # it could replace this one of the four
                other = symbols.likelihoods[order[term], four[term]]
                if own > other or (own == other and s < order[term]):
                    return 0.0
    return likelihood


@kernel
def _search(
    symbols: _Ranking, bounds: Floats, sets: _Sets, least: float, words: Ints, likelihoods: Floats
) -> float:
    """List the likeliest words, and return the sum of the likelihoods of all that were met.

    A word is met once: under the set that holds its likeliest independent symbols of ranked value. If one of
    those has this `[symbol, rank]`, the symbols outside the set together cannot exceed `bounds`. Two shallow
    rounds raise the bar for the deep one. After the first, the bar is `least` or more.
    """
    planes, ranked = symbols.planes, symbols.ranked
    bar, total, tried = 0.0, 0.0, 0
    for done, depth in ((0, 1), (1, 3), (3, planes.shape[1])):
        for index in range(len(sets.orders)):
            order, sums = sets.orders[index], sets.sums[index]
            a, b, c, d = order[0], order[1], order[2], order[3]
            for i in range(depth):
                for j in range(depth):
                    two, bound_of_two = ranked[a, i] * ranked[b, j], min(bounds[a, i], bounds[b, j])
                    if two * bound_of_two < bar:
                        break
                    for k in range(depth):
                        three, bound_of_three = two * ranked[c, k], min(bound_of_two, bounds[c, k])
                        if three * bound_of_three < bar:
                            break
                        for m in range(done if i < done and j < done and k < done else 0, depth):
                            likelihood = three * ranked[d, m]
                            if likelihood * min(bound_of_three, bounds[d, m]) < bar:
                                break
                            tried += 1
                            if tried > _MOST_WORDS:
                                return total
                            four = planes[a, i], planes[b, j], planes[c, k], planes[d, m]
                            likelihood = _complete(symbols, order, sums, four, likelihood, bar)
                            total += likelihood
                            if likelihood > likelihoods[-1]:
                                word = 0
                                for s in range(4):
                                    word |= sets.spread[_plane(four, sums[s])] << s
                                _insert(words, likelihoods, word, likelihood)
                                bar = max(bar, likelihoods[0] * _LIST_SHARE)
        bar = max(bar, least)
    return total


def decode_block(
    metrics: Singles, rows: int, coding_rate: int, least_weight: float = _HOPELESS_WEIGHT
) -> Block:
    """Decode `[symbol, shift]` log-likelihood ratios. Words under `least_weight` are not looked for."""
    count, size = metrics.shape
    sf, values = size.bit_length() - 1, 1 << rows
    ranking = _Ranking(
        likelihoods=np.zeros((count, values), np.float32),
        is_ranked=np.zeros((count, values), np.bool_),
        planes=np.zeros((count, min(_DEPTH, values)), np.int64),
        ranked=np.zeros((count, min(_DEPTH, values))),
        peak_nats=np.zeros(count),
    )
    near = NEAR if rows == sf else NEAR_SPACED
    free_nats, sum_over_free = _rank(metrics, coding.plane_shifts(sf, rows), near, np.empty(size), ranking)
    to_weight = sum_over_free / values**4

    # Outside a word's set, as many symbols as the code's distance less one are unranked, or no likelier than
    # the weakest in the set.
    bounds = np.maximum(ranking.ranked, max(ranking.ranked[:, -1].tolist())) ** (_DISTANCE[coding_rate] - 1)
    words, likelihoods = np.empty(_LIST_WORDS, np.int64), np.zeros(_LIST_WORDS)
    met = _search(
        ranking, bounds, _information_sets(coding_rate), least_weight / to_weight, words, likelihoods
    )
    listed = likelihoods[likelihoods >= likelihoods[0] * _LIST_SHARE].tolist()
    unlisted = max(met - sum(listed), 0.0) + _out_of_reach(ranking)
    weights = [likelihood * to_weight for likelihood in listed]
    return Block(
        words[: len(listed)].tolist(), weights, unlisted * to_weight, free_nats, ranking.peak_nats, rows
    )


def _out_of_reach(symbols: _Ranking) -> float:
    """An estimate of the words that the search cannot meet, because only three of their symbols are ranked.

    It takes the three surest symbols as those, and the words as a random share of all rows of symbols.
    """
    count, values = symbols.likelihoods.shape
    ranked_shares = sorted(symbols.ranked.sum(axis=1).tolist())[:-3]
    return float(math.prod(max(1 - share, 0.0) for share in ranked_shares) / values ** (count - 4))
