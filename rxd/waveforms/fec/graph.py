"""The parity checks of a frame, and the encoder. This is an air format (docs/fec.md): it must never change.

Every symbol takes part in exactly two checks, so the code is a graph with a check at each vertex and a
symbol on each link. The parity symbols form a ring, and the data symbols are chords across it.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from rxd.arrays import Ints
from rxd.waveforms.fec.field import Field, field_of

# A chord's end is the best of so many checks, which keeps the construction linear in the frame's length.
_WINDOW = 32


class _Generator:
    """The format's own pseudo-random numbers."""

    def __init__(self) -> None:
        self._state = 1

    def below(self, limit: int) -> int:
        self._state = (1664525 * self._state + 1013904223) & 0xFFFFFFFF
        return (self._state >> 16) % limit


def _sending_order(checks: int) -> list[int]:
    """The ring's even links go first, so that a burst of interference does not take out a run of it."""
    return [*range(0, checks, 2), *range(1, checks, 2)]


@dataclass(frozen=True, slots=True)
class Graph:
    """Term 2s is symbol s in its lower check, term 2s + 1 the same symbol in its higher check."""

    field: Field
    term_checks: Ints
    term_logs: Ints  # the logarithm of each term's coefficient
    check_terms: Ints  # the terms, sorted by check
    check_starts: Ints  # where each check begins in `check_terms`, and where the last one ends

    @property
    def checks(self) -> int:
        return len(self.check_starts) - 1

    @property
    def symbols(self) -> int:
        return len(self.term_checks) // 2

    def syndrome(self, word: Ints) -> Ints:
        """The sum of each check's terms: all zero for a codeword."""
        terms = self.check_terms
        products = self.field.powers[self.field.logs[word[terms >> 1]] + self.term_logs[terms]]
        return np.bitwise_xor.reduceat(products, self.check_starts[:-1])

    def encode(self, data: Ints) -> Ints:
        """The data, then the parity symbols that satisfy every check."""
        field = self.field
        word = np.concatenate([data, np.zeros(self.checks, np.int64)])
        sums = self.syndrome(word).tolist()
        ring = len(data) + np.argsort(_sending_order(self.checks))
        gains = field.powers[self.term_logs[2 * ring + 1]].tolist()

        def round_the_ring(last: int) -> tuple[list[int], int]:
            parity, carried = [], last
            for total, gain in zip(sums[:-1], gains, strict=False):
                parity.append(total ^ carried)
                carried = field.multiply(parity[-1], gain)
            return parity, carried ^ sums[-1]

        last = field.divide(round_the_ring(0)[1], gains[-1] ^ reduce(field.multiply, gains[:-1]))
        word[ring] = [*round_the_ring(last)[0], last]
        return word


def _links(data_symbols: int, checks: int, generator: _Generator) -> list[tuple[int, int]]:
    """Each symbol's lower and higher check. Chords go where they even the load and close no short cycle."""
    ring = [(check, check + 1) for check in range(checks - 1)] + [(0, checks - 1)]
    neighbours = [[(check - 1) % checks, (check + 1) % checks] for check in range(checks)]

    def window() -> list[int]:
        start = generator.below(checks)
        return [(start + step) % checks for step in range(min(checks, _WINDOW))]

    def far_end(first: int) -> int:
        one_step = neighbours[first]
        two_steps = set().union(*(neighbours[check] for check in one_step))

        def cost(check: int) -> int:
            if check in one_step:
                closeness = 3 + one_step.count(check)
            elif check in two_steps:
                closeness = 2
            else:
                closeness = 0 if two_steps.isdisjoint(neighbours[check]) else 1
            return 2 * len(neighbours[check]) + 3 * closeness

        return min((check for check in window() if check != first), key=cost)

    chords = []
    for _ in range(data_symbols):
        first = min(window(), key=lambda check: len(neighbours[check]))
        second = far_end(first)
        neighbours[first].append(second)
        neighbours[second].append(first)
        chords.append((min(first, second), max(first, second)))
    return chords + ring


def _coefficients(
    links: list[tuple[int, int]], data_symbols: int, field: Field, generator: _Generator
) -> list[tuple[int, int]]:
    """Each symbol's coefficients in its lower and its higher check. Their ratio is its gain."""
    coefficients = []
    taken: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
    ring_gain = 1
    for symbol, link in enumerate(links):
        weight = 1 + generator.below(field.order) if symbol < data_symbols else 1
        barred = taken[link]  # equal gains on one link would make a codeword of two symbols
        if symbol == len(links) - 1:
            barred.add(ring_gain)  # or the ring would have no single solution
        while (gain := 1 + generator.below(field.order)) in barred:
            pass
        barred.add(gain)
        if symbol >= data_symbols:
            ring_gain = field.multiply(ring_gain, gain)
        coefficients.append((weight, field.multiply(weight, gain)))
    return coefficients


@lru_cache(maxsize=256)  # 100 kB each at most
def graph_of(data_symbols: int, checks: int, bits: int) -> Graph:
    field = field_of(bits)
    generator = _Generator()
    links = _links(data_symbols, checks, generator)
    coefficients = _coefficients(links, data_symbols, field, generator)
    sent = [*range(data_symbols), *(data_symbols + link for link in _sending_order(checks))]
    term_logs = field.logs[np.array(coefficients)[sent].ravel()]
    term_checks = np.array(links, np.int64)[sent].ravel()
    check_terms = np.argsort(term_checks, kind="stable")
    check_starts = np.searchsorted(term_checks[check_terms], np.arange(checks + 1))
    return Graph(field, term_checks, term_logs, check_terms, check_starts)
