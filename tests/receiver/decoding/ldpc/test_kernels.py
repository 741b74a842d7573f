"""Each kernel of the decoder beside a plain reference."""

import itertools

import numpy as np
import pytest

from rxd.receiver.decoding.ldpc.decoder import to_priors
from rxd.receiver.decoding.ldpc.propagation import Propagation, hadamard
from rxd.receiver.decoding.ldpc.search import nearby_codewords
from rxd.waveforms.fec import CODES


def vague_priors(graph, seed):
    metrics = np.random.default_rng(seed).standard_normal((graph.symbols, 128), np.float32) * 3
    return metrics, to_priors(metrics)[0]


def plain_beliefs(graph, priors, sweeps):
    """Belief propagation with each convolution summed from its definition."""
    values = np.arange(priors.shape[1])
    products = [[graph.field.multiply(graph.field.powers[log], v) for v in values] for log in graph.term_logs]
    messages = np.ones((2 * graph.symbols, len(values)))
    for _, check in itertools.product(range(sweeps), range(graph.checks)):
        terms = np.flatnonzero(graph.term_checks == check)
        for term in terms:
            total = np.eye(len(values))[0]
            for other in terms[terms != term]:
                incoming = priors[other // 2] * messages[other ^ 1]
                total = total[values[:, None] ^ products[other]] @ (incoming / incoming.sum())
            messages[term] = total[products[term]]
    beliefs = priors * messages[0::2] * messages[1::2]
    return beliefs / beliefs.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("bits", range(7, 16))
def test_hadamard(bits):
    rng = np.random.default_rng(bits)
    row = rng.standard_normal(1 << bits, np.float32)
    places = rng.integers(0, 1 << bits, 40)
    expected = (-1.0) ** np.bitwise_count(places[:, None] & np.arange(1 << bits)) @ row
    hadamard(row, np.empty_like(row), bits)
    np.testing.assert_allclose(row[places], expected, atol=1e-3)


def test_priors_and_information():
    metrics = np.full((3, 128), 1000, np.float32)
    metrics[1, 5] += 100
    metrics[2, [9, 70]] += 100
    decisions, information_bits = to_priors(metrics)
    assert decisions[1:].tolist() == [5, 9]
    assert information_bits == pytest.approx(0 + 7 + 6, abs=1e-3)
    np.testing.assert_allclose(metrics.sum(axis=1), 1, rtol=1e-5)
    assert metrics.min() > 0


@pytest.mark.parametrize("sweeps", [0, 1, 2])
def test_propagation(sweeps):
    graph = CODES["fec"].graph(6, 7)
    priors, decisions = vague_priors(graph, sweeps)
    propagation = Propagation(graph, priors, decisions)
    for _ in range(sweeps):
        assert propagation.sweep() == 2 * graph.symbols
    expected = plain_beliefs(graph, priors, sweeps)
    values, probabilities = propagation.likeliest(5)
    tolerance = 0.2 if sweeps else 1e-5  # a stored message is within 6 %, and a belief has two
    np.testing.assert_allclose(probabilities, np.take_along_axis(expected, values, 1), rtol=tolerance)
    np.testing.assert_allclose(probabilities, -np.sort(-expected)[:, :5], rtol=tolerance)
    np.testing.assert_allclose(propagation.confidence, probabilities[:, 0], rtol=0.01)
    chosen = expected[np.arange(graph.symbols), propagation.decisions]
    np.testing.assert_allclose(chosen, expected.max(axis=1), rtol=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_best_codewords_within_two_changes(seed):
    code, count = CODES["fec"], 6
    graph = code.graph(count, 7)
    priors, decisions = vague_priors(graph, seed)
    values, probabilities = Propagation(graph, priors, decisions).likeliest(4)
    probabilities[count:] /= 1000  # the parity is least sure, so the encoder can do the solving
    words = [
        code.encode(values[np.arange(count), ranks], 7)
        for ranks in itertools.product(range(4), repeat=count)
        if np.count_nonzero(ranks) <= 2
    ]
    words.sort(key=lambda word: -np.log(priors[np.arange(len(word)), word]).sum())
    np.testing.assert_array_equal(nearby_codewords(graph, priors, values, probabilities, 3), words[:3])


@pytest.mark.parametrize("code", CODES.values(), ids=CODES)
def test_search_gives_codewords_whichever_symbols_are_least_sure(code):
    for count in range(3, 40):
        graph = code.graph(count, 7)
        priors, decisions = vague_priors(graph, count)
        words = nearby_codewords(graph, priors, *Propagation(graph, priors, decisions).likeliest(8), 3)
        assert len({word.tobytes() for word in words}) == 3
        for word in words:
            np.testing.assert_array_equal(code.encode(word[:count], 7), word)
