"""Maximum-likelihood decoding of an interleaver block over whole symbols.

A word's log-likelihood is the sum of its symbols' metrics.
Any four independent planes fix the rest. For each such set of symbols the search runs through their
likeliest values and looks the others up, and it leaves a branch once that cannot enter the list.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from operator import xor

import numpy as np

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.waveforms.lora.coding import plane_masks, plane_shifts

# These four trade time against the chance of missing the right word. They were chosen, not derived.
LIST_NATS = 14.0  # how far below the best a word may lie and still be listed
LIST_WORDS = 24  # the most words in a block's list
_DEPTH = 20  # values of each symbol that the search starts from
_MOST_WORDS = 20_000  # tried in one block, which bounds the time spent on noise
_DISTANCE = {1: 2, 2: 2, 3: 3, 4: 4}  # the fewest symbols in which two words differ, by coding rate


@dataclass(frozen=True, slots=True)
class Block:
    """A block's likeliest words, best first."""

    planes: list[int]  # each word's four data planes, twelve bits apart
    deficits: list[float]  # nats below the best
    log_likelihood: float  # of the best, with its prior
    rows: int
    used: int  # nibbles that are not padding

    def padded(self, rank: int) -> tuple[int, ...]:
        bits = [self.planes[rank] >> row for row in range(self.rows)]
        return tuple([x & 1 | x >> 11 & 2 | x >> 22 & 4 | x >> 33 & 8 for x in bits])

    def nibbles(self, rank: int) -> tuple[int, ...]:
        return self.padded(rank)[: self.used]


@cache
def _information_sets(coding_rate: int) -> Ints:
    """Per row: four independent symbols, then for every symbol the mask of those four that sum to it."""
    masks, rows = plane_masks(coding_rate), []
    for chosen in combinations(range(len(masks)), 4):
        sums = {
            reduce(xor, (masks[s] for i, s in enumerate(chosen) if pick >> i & 1), 0): pick
            for pick in range(16)
        }
        if len(sums) == 16:
            rows.append([*chosen, *(sums[mask] for mask in masks)])
    return np.array(rows, np.int64)


@kernel
def _rank(metrics: Singles, shifts: Ints, planes: Ints, costs: Floats) -> None:
    """Each symbol's likeliest planes, and their metrics."""
    last = planes.shape[1] - 1
    for s in range(len(metrics)):
        row, sent, plane, cost = metrics[s], shifts[s], planes[s], costs[s]
        for rank in range(last + 1):
            plane[rank], cost[rank] = 0, -1e30
        for value in range(len(sent)):
            metric, rank = row[np.uint32(sent[value])], last
            if metric > cost[last]:
                while rank > 0 and metric > cost[rank - 1]:
                    plane[rank], cost[rank] = plane[rank - 1], cost[rank - 1]
                    rank -= 1
                plane[rank], cost[rank] = value, metric


@kernel
def _search(
    metrics: Singles,
    shifts: Ints,
    sets: Ints,
    spare: int,
    mask: int,
    planes: Ints,
    tops: Floats,
    words: Ints,
    costs: Floats,
) -> None:
    """List the cheapest words that differ within `mask`.

    At least `spare` other symbols cost as much as the dearest chosen one.
    """
    _rank(metrics, shifts, planes, tops)
    last, limit, tried = len(words) - 1, 1e20, 0
    hopeless = (len(metrics) - 4) * math.log(shifts.shape[1]) + 2 * LIST_NATS  # worse than random symbols
    for rank in range(last + 1):
        words[rank], costs[rank] = -1, 1e30
    for depth in (1, 3, planes.shape[1]):  # the shallow rounds tighten the limit
        limit = min(limit, hopeless) if depth > 1 else limit
        for row in sets:
            a, b, c, d = row[0], row[1], row[2], row[3]
            for i in range(depth):
                cost_a = tops[a, 0] - tops[a, i]
                for j in range(depth):
                    cost_b = tops[b, 0] - tops[b, j]
                    if cost_a + cost_b + spare * max(cost_a, cost_b) > limit:
                        break
                    for k in range(depth):
                        cost_c = tops[c, 0] - tops[c, k]
                        partial, dearest = cost_a + cost_b + cost_c, max(cost_a, cost_b, cost_c)
                        if partial + spare * dearest > limit:
                            break
                        for m in range(depth):
                            cost_d = tops[d, 0] - tops[d, m]
                            if partial + cost_d + spare * max(dearest, cost_d) > limit:
                                break
                            tried += 1
                            if tried > _MOST_WORDS:
                                return
                            cost, word = 0.0, 0
                            for s in range(len(metrics)):
                                pick = row[4 + s]
                                plane = planes[a, i] * (pick & 1) ^ planes[b, j] * (pick >> 1 & 1)
                                plane ^= planes[c, k] * (pick >> 2 & 1) ^ planes[d, m] * (pick >> 3)
                                cost += tops[s, 0] - metrics[s, shifts[s, plane]]
                                word |= plane << 12 * s if s < 4 else 0
                            if cost >= limit:
                                continue
                            rank = 0
                            while rank < last and costs[rank] < 1e30 and (words[rank] ^ word) & mask:
                                rank += 1
                            if cost < costs[rank]:
                                while rank > 0 and cost < costs[rank - 1]:
                                    words[rank], costs[rank] = words[rank - 1], costs[rank - 1]
                                    rank -= 1
                                words[rank], costs[rank] = word, cost
                                limit = min(limit, costs[last], costs[0] + LIST_NATS)


def decode_block(metrics: Singles, rows: int, coding_rate: int, used: int | None = None) -> Block:
    """Decode `[symbol, shift]` metrics. Nibbles after the first `used` are padding, which may be anything."""
    sf = metrics.shape[1].bit_length() - 1
    planes, tops = np.empty((len(metrics), _DEPTH), np.int64), np.empty((len(metrics), _DEPTH))
    words, costs = np.empty(LIST_WORDS, np.int64), np.empty(LIST_WORDS)
    sets, spare = _information_sets(coding_rate), _DISTANCE[coding_rate] - 1
    mask = ((1 << (rows if used is None else used)) - 1) * 0x001_001_001_001
    _search(metrics, plane_shifts(sf, rows), sets, spare, mask, planes, tops, words, costs)
    best = float(costs[0])
    deficits = [cost - best for cost in costs.tolist() if cost <= best + LIST_NATS]
    log_likelihood = sum(tops[:, 0].tolist()) - best - 4 * rows * math.log(2)
    return Block(
        words[: len(deficits)].tolist(), deficits, log_likelihood, rows, rows if used is None else used
    )
