"""Belief propagation over GF(2^bits), one check at a time, with Walsh–Hadamard transforms.

A check says that its terms XOR to zero, so the distribution of one term is the XOR convolution of the
others', which the transform turns into a product.

Messages from checks to symbols are nearly all of the decoder's memory. Each entry is kept as one byte, a
float32 cut to five bits of exponent and three of mantissa. A row of zeros is a message that says nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.waveforms.fec.graph import Graph

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint32]

_DROPPED_BITS = 20
_BYTE_ZERO = (127 - 31) << 3  # byte 0 stands for 2^-31, byte 248 for 1
_HALF_STEP = 1 << (_DROPPED_BITS - 1)

# A satisfied check whose symbols are all surer than this is passed over, so few errors cost little.
_SETTLED = 0.999


class _Checks(NamedTuple):
    """A `Graph` and its field's tables, in a form that a kernel can take."""

    starts: Ints
    terms: Ints
    term_logs: Ints
    powers: Ints
    logs: Ints
    bits: int


class _Work(NamedTuple):
    """Room for one check. Each table has a row for each of its terms."""

    products: Words  # each value times the term's coefficient
    beliefs: Singles  # the symbol's distribution without this check
    spectra: Singles  # the transform of the term's distribution
    before: Singles  # row i is the product of the first i spectra
    after: Singles  # row i is the product of the last i spectra
    others: Singles  # one row: the product of all spectra but one
    spare: Singles  # one row


@kernel
def _butterflies2(source: Singles, target: Singles) -> None:
    half = len(source) >> 1
    for i in range(half):
        a, b = source[np.uint64(2 * i)], source[np.uint64(2 * i + 1)]
        target[i] = a + b
        target[np.uint64(i + half)] = a - b


@kernel
def _butterflies4(source: Singles, target: Singles) -> None:
    quarter = len(source) >> 2
    for i in range(quarter):
        a, b = source[np.uint64(4 * i)], source[np.uint64(4 * i + 1)]
        c, d = source[np.uint64(4 * i + 2)], source[np.uint64(4 * i + 3)]
        target[i] = (a + b) + (c + d)
        target[np.uint64(i + quarter)] = (a - b) + (c - d)
        target[np.uint64(i + 2 * quarter)] = (a + b) - (c + d)
        target[np.uint64(i + 3 * quarter)] = (a - b) - (c - d)


@kernel
def hadamard(row: Singles, spare: Singles, bits: int) -> None:
    """Transform `row` in place, unscaled. Every pass has the same shape, so every pass vectorises."""
    pairs = (bits + 3) >> 2
    narrow = 4 * pairs - bits  # so many passes take one bit, not two
    for pair in range(pairs):
        if 2 * pair < narrow:
            _butterflies2(row, spare)
        else:
            _butterflies4(row, spare)
        if 2 * pair + 1 < narrow:
            _butterflies2(spare, row)
        else:
            _butterflies4(spare, row)


@kernel
def _expand(byte: int) -> np.float32:
    return np.uint32((byte + _BYTE_ZERO) << _DROPPED_BITS).view(np.float32)


@kernel
def _tabulate_products(products: Words, powers: Ints, log: int, bits: int) -> None:
    """products[v] = x^log · v for every v. The product is linear in the bits of v."""
    products[0] = 0
    for bit in range(bits):
        step = powers[log + bit]
        upper = products[1 << bit :]
        for v in range(1 << bit):
            upper[v] = products[v] ^ step


@kernel
def _gather_term(prior: Singles, message: Bytes, products: Words, belief: Singles, term: Singles) -> None:
    """A symbol's distribution given the channel and one message, and that of the symbol's product."""
    total = np.float32(0)
    for v in range(len(belief)):
        belief[v] = prior[v] * _expand(message[v])
        total += belief[v]
    scale = np.float32(1) / total
    for v in range(len(belief)):
        term[products[v]] = belief[v] * scale


@kernel
def _answer_term(
    term: Singles, products: Words, belief: Singles, message: Bytes, spare: Singles
) -> tuple[int, float]:
    """Store what a check says of a term as a message. Returns the likeliest value and its probability."""
    for v in range(len(term)):
        spare[v] = term[products[v]]
    for v in range(len(term)):
        byte = np.int32(((np.float32(spare[v]).view(np.int32) + _HALF_STEP) >> _DROPPED_BITS) - _BYTE_ZERO)
        message[v] = byte if byte > 0 else 0  # rounding can leave an entry negative
    total = np.float32(0)
    best = np.uint32(0)
    for v in range(len(term)):
        spare[v] = belief[v] * _expand(message[v])
        total += spare[v]
        # Positive floats sort as their bits do, and an integer maximum vectorises. The low bits carry v.
        key = np.uint32((np.float32(spare[v]).view(np.uint32) & 0xFFFF8000) | v)
        best = key if key > best else best
    value = int(best & 0x7FFF)
    return value, spare[value] / total


@kernel
def _multiply(target: Singles, a: Singles, b: Singles) -> None:
    for v in range(len(target)):
        target[v] = a[v] * b[v]


@kernel
def _sweep(
    checks: _Checks,
    priors: Singles,
    messages: Bytes,
    decisions: Ints,
    confidence: Floats,
    work: _Work,
) -> int:
    term_logs, powers, logs, bits = checks.term_logs, checks.powers, checks.logs, checks.bits
    products, beliefs, spectra = work.products, work.beliefs, work.spectra
    before, after, others, spare = work.before, work.after, work.others, work.spare
    updated = 0
    for check in range(len(checks.starts) - 1):
        terms = checks.terms[checks.starts[check] : checks.starts[check + 1]]
        degree = len(terms)
        syndrome, unsure = 0, False
        for term in terms:
            syndrome ^= powers[logs[decisions[term >> 1]] + term_logs[term]]
            unsure |= confidence[term >> 1] < _SETTLED
        if syndrome == 0 and not unsure:
            continue
        updated += degree
        for i in range(degree):
            term = terms[i]
            _tabulate_products(products[i], powers, term_logs[term], bits)
            _gather_term(priors[term >> 1], messages[term ^ 1], products[i], beliefs[i], spectra[i])
            hadamard(spectra[i], spare, bits)
            _multiply(before[i + 1], before[i], spectra[i])
        for i in range(degree):
            j = degree - 1 - i
            term = terms[j]
            _multiply(others, before[j], after[i])
            _multiply(after[i + 1], after[i], spectra[j])
            hadamard(others, spare, bits)
            value, probability = _answer_term(others, products[j], beliefs[j], messages[term], spare)
            decisions[term >> 1] = value
            confidence[term >> 1] = probability
    return updated


@kernel
def _likeliest(
    priors: Singles, messages: Bytes, values: Ints, probabilities: Floats, belief: Singles
) -> None:
    last = values.shape[1] - 1
    for symbol in range(len(priors)):
        prior, lower, higher = priors[symbol], messages[2 * symbol], messages[2 * symbol + 1]
        total = np.float32(0)
        for v in range(len(belief)):
            belief[v] = prior[v] * _expand(lower[v]) * _expand(higher[v])
            total += belief[v]
        ranked, shares = values[symbol], probabilities[symbol]
        least = 0.0
        for v in range(len(belief)):
            if belief[v] > least:
                place = last
                while place > 0 and shares[place - 1] < belief[v]:
                    ranked[place], shares[place] = ranked[place - 1], shares[place - 1]
                    place -= 1
                ranked[place], shares[place] = v, belief[v]
                least = shares[last]
        for place in range(last + 1):
            shares[place] /= total


class Propagation:
    """One frame's messages. `priors[s, v]` is the channel's probability of value v at symbol s, never 0."""

    def __init__(self, graph: Graph, priors: Singles, decisions: Ints) -> None:
        field = graph.field
        self._checks = _Checks(
            graph.check_starts, graph.check_terms, graph.term_logs, field.powers, field.logs, field.bits
        )
        self._priors = priors
        symbols, size = priors.shape
        self.decisions = decisions
        self.confidence: Floats = priors[np.arange(symbols), decisions].astype(np.float64)
        self._messages = np.zeros((2 * symbols, size), np.uint8)
        degree = int(np.diff(graph.check_starts).max())
        beliefs, spectra, before, after = np.empty((4, degree + 1, size), np.float32)
        others, spare = np.empty((2, size), np.float32)
        before[0], after[0] = 1 / size, 1  # the empty products; the first also scales the inverse transform
        self._work = _Work(
            np.empty((degree, size), np.uint32), beliefs, spectra, before, after, others, spare
        )

    def sweep(self) -> int:
        """Update each check that needs it, in order. Returns the number of messages sent."""
        return _sweep(self._checks, self._priors, self._messages, self.decisions, self.confidence, self._work)

    def likeliest(self, count: int) -> tuple[Ints, Floats]:
        """Each symbol's `count` likeliest values, best first, and their probabilities."""
        values = np.zeros((len(self._priors), count), np.int64)
        probabilities = np.zeros(values.shape)
        _likeliest(self._priors, self._messages, values, probabilities, self._work.spare)
        return values, probabilities
