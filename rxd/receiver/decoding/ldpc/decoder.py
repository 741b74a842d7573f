"""From symbol likelihoods to data that the CRC accepts, in bounded time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Ints, Singles
from rxd.receiver.decoding.ldpc.propagation import Propagation
from rxd.receiver.decoding.ldpc.search import nearby_codewords
from rxd.waveforms.fec.graph import Graph

BELIEF_VALUES = 4  # of each symbol, handed back to synchronisation after a failure
MAX_ACCEPT_CALLS = 16  # each is a 2^-32 chance of a wrong packet

# The chance that a symbol is not what the channel says, however clear it looks: interference does that.
_OUTLIER_PROBABILITY = 1e-3
# Below this share of the data's bits, the symbols' information is not worth a sweep.
_LEAST_INFORMATION = 0.6
# The bounds below trade time against frames that would still have decoded. They were chosen, not derived;
# `python -m benchmarks.fec_candidates` measures the thresholds that they give, and `--time` their cost.
_MAX_SWEEPS = 30
_MAX_MESSAGE_ENTRIES = 600_000_000  # about ten whole sweeps of the largest frame
# Short frames often wander before they settle, and their sweeps are cheap: only long ones are cut short.
_PATIENT_MESSAGE_ENTRIES = 2_500_000
_PATIENCE_SWEEPS = 5  # without progress, after which a long frame is given up
_LEAST_PROGRESS = 0.003  # in the symbols' mean confidence
_SEARCH_MAX_CHECKS = 40  # the search is cubic in the checks, and gains little on longer frames
_SEARCH_AFTER_SWEEPS = (2, 3, 6)  # and after the last
_SEARCH_VALUES = 24  # of each symbol, from which the search takes its runners-up
_SEARCH_WORDS = 3  # offered to the CRC by each search
_BLOCK_ENTRIES = 1 << 16  # metrics are converted in blocks of this size, which stay in the processor's cache
_NEGLIGIBLE_NATS = 40  # weights are held above exp(-this), clear of denormal numbers, which are slow


@dataclass(frozen=True, slots=True)
class Beliefs:
    """The likeliest values of each transmitted symbol, best first. Both have the shape (symbols, 4)."""

    values: Ints
    probabilities: Floats


@dataclass(frozen=True, slots=True)
class Decoded:
    """`data` is None on failure. On success `beliefs.values[:, 0]` is the codeword, with probability 1."""

    data: Ints | None
    beliefs: Beliefs


def to_priors(metrics: Singles) -> tuple[Ints, float]:
    """Make the metrics probabilities, in place. Returns hard decisions and the information in bits."""
    symbols, size = metrics.shape
    decisions = np.empty(symbols, np.int64)
    entropy = 0.0
    step = _BLOCK_ENTRIES // size
    for start in range(0, symbols, step):
        block = metrics[start : start + step]
        best = decisions[start : start + step] = block.argmax(axis=1)
        peaks = block[np.arange(len(block)), best]
        broken = ~np.isfinite(peaks)
        block[broken] = peaks[broken] = 0  # such a symbol says nothing
        block -= peaks[:, None]
        np.maximum(block, -_NEGLIGIBLE_NATS, out=block)
        weights = np.exp(block)
        totals = weights.sum(axis=1)
        entropy += float(np.sum(np.log(totals) - np.einsum("sv,sv->s", weights, block) / totals))
        np.multiply(weights, ((1 - _OUTLIER_PROBABILITY) / totals)[:, None], out=block)
        block += _OUTLIER_PROBABILITY / size
    return decisions, float(symbols * np.log2(size) - entropy / np.log(2))


def _codewords(graph: Graph, priors: Singles, propagation: Propagation) -> Iterator[Ints]:
    """Codewords worth a CRC, cheapest to find first."""
    entries, best, best_sweep = 0, 0.0, 0
    for sweep in range(1, _MAX_SWEEPS + 1):
        sent = propagation.sweep()
        entries += sent * priors.shape[1]
        satisfied = not graph.syndrome(propagation.decisions).any()
        if satisfied:
            yield propagation.decisions
        confidence = float(propagation.confidence.mean())
        if confidence > best + _LEAST_PROGRESS:
            best, best_sweep = confidence, sweep
        last = (
            sent == 0
            or sweep == _MAX_SWEEPS
            or (sweep - best_sweep >= _PATIENCE_SWEEPS and entries >= _PATIENT_MESSAGE_ENTRIES)
            or entries >= _MAX_MESSAGE_ENTRIES
        )
        if graph.checks <= _SEARCH_MAX_CHECKS and (last or sweep in _SEARCH_AFTER_SWEEPS):
            yield from nearby_codewords(graph, priors, *propagation.likeliest(_SEARCH_VALUES), _SEARCH_WORDS)
        if last:
            return


def decode(graph: Graph, metrics: Singles, accept: Callable[[Ints], bool]) -> Decoded:
    """Decode `metrics`, a writable C-ordered array, which is overwritten."""
    data_symbols = graph.symbols - graph.checks
    decisions, information_bits = to_priors(metrics)
    propagation = Propagation(graph, metrics, decisions)
    if information_bits >= _LEAST_INFORMATION * data_symbols * graph.field.bits:
        tried: set[bytes] = set()
        for word in _codewords(graph, metrics, propagation):
            if word.tobytes() in tried:
                continue
            tried.add(word.tobytes())
            data = word[:data_symbols].copy()
            if accept(data):
                certain = np.zeros((graph.symbols, BELIEF_VALUES))
                certain[:, 0] = 1
                return Decoded(data, Beliefs(word[:, None] ^ np.arange(BELIEF_VALUES), certain))
            if len(tried) == MAX_ACCEPT_CALLS:
                break
    return Decoded(None, Beliefs(*propagation.likeliest(BELIEF_VALUES)))
