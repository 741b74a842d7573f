"""Ordered-statistics search: the likeliest codewords near beliefs that have not settled on the right one.

The least sure symbols are solved for from the rest. The rest keep their likeliest values, but for up to two
that take a runner-up. Each codeword so made is scored by the channel alone.
"""

import numpy as np

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.waveforms.fec.graph import Graph

_CHANGES = 192  # runners-up tried, alone and in pairs; the time grows with its square


@kernel
def eliminate(matrix: Ints, order: Ints, pivots: Ints, powers: Ints, logs: Ints) -> None:
    """Reduce a matrix of full rank so that row r solves for symbol pivots[r], chosen early in `order`."""
    rows, columns = matrix.shape
    rank = 0
    for column in order:
        found = rank
        while found < rows and matrix[found, column] == 0:
            found += 1
        if found == rows:
            continue
        inverse = len(logs) - 1 - logs[matrix[found, column]]
        for i in range(columns):
            entry = matrix[found, i]
            matrix[found, i] = matrix[rank, i]
            matrix[rank, i] = powers[logs[entry] + inverse]
        for row in range(rows):
            if row != rank and matrix[row, column] != 0:
                factor = logs[matrix[row, column]]
                for i in range(columns):
                    matrix[row, i] ^= powers[logs[matrix[rank, i]] + factor]
        pivots[rank] = column
        rank += 1


@kernel
def _best_pairs(
    priors: Singles,
    pivots: Ints,
    solved: Ints,
    symbols: Ints,
    effects: Ints,
    odds: Floats,
    pairs: Ints,
    scores: Floats,
) -> None:
    """Fill `pairs` with the best pairs of changes, in no order. Change 0 changes nothing."""
    worst = 0
    for a in range(len(symbols)):
        for b in range(a + 1):
            if a > 0 and symbols[a] == symbols[b]:
                continue
            score = odds[a] * odds[b]
            for row in range(len(pivots)):
                score *= priors[pivots[row], solved[row] ^ effects[a, row] ^ effects[b, row]]
                if score <= scores[worst]:  # no prior is above 1, so it cannot recover
                    break
            if score > scores[worst]:
                scores[worst], pairs[worst, 0], pairs[worst, 1] = score, a, b
                for i in range(len(scores)):
                    if scores[i] < scores[worst]:
                        worst = i


def nearby_codewords(graph: Graph, priors: Singles, values: Ints, probabilities: Floats, count: int) -> Ints:
    """Up to `count` codewords, likeliest first, given each symbol's likeliest values."""
    powers, logs = graph.field.powers, graph.field.logs
    matrix = np.zeros((graph.checks, graph.symbols), np.int64)
    matrix[graph.term_checks, np.arange(2 * graph.symbols) >> 1] = powers[graph.term_logs]
    pivots = np.empty(graph.checks, np.int64)
    eliminate(matrix, np.argsort(probabilities[:, 0]), pivots, powers, logs)
    column_logs = logs[matrix.T]

    base = values[:, 0].copy()
    base[pivots] = 0
    solved = np.bitwise_xor.reduce(powers[column_logs + logs[base, None]])

    promise = probabilities[:, 1:] / probabilities[:, :1]
    promise[pivots] = 0
    chosen = np.argsort(-promise, axis=None)[: min(_CHANGES, np.count_nonzero(promise))]
    symbols, ranks = np.divmod(chosen, promise.shape[1])
    # Change 0 is XOR with zero on a solved symbol, which no other change touches.
    flips = np.append(0, values[symbols, ranks + 1] ^ base[symbols])
    symbols = np.append(pivots[0], symbols)
    effects = powers[column_logs[symbols] + logs[flips, None]]
    odds = priors[symbols, base[symbols] ^ flips].astype(np.float64) / priors[symbols, base[symbols]]

    pairs, scores = np.zeros((count, 2), np.int64), np.zeros(count)
    _best_pairs(priors, pivots, solved, symbols, np.ascontiguousarray(effects), odds, pairs, scores)
    pairs = pairs[np.argsort(-scores)[: np.count_nonzero(scores)]]
    words = np.tile(base, (len(pairs), 1))
    for changes in pairs.T:
        words[np.arange(len(pairs)), symbols[changes]] ^= flips[changes]
    words[:, pivots] = solved ^ effects[pairs[:, 0]] ^ effects[pairs[:, 1]]
    return words
