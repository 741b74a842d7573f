"""From symbol likelihoods to data that the CRC accepts, in bounded time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Ints, Singles
from rxd.receiver.decoding.ldpc.propagation import Propagation
from rxd.receiver.decoding.ldpc.search import nearby_codewords
from rxd.receiver.decoding.mishaps import ABSENT
from rxd.waveforms.fec.graph import Graph

BELIEF_VALUES = 4  # of each symbol, handed back to synchronisation after a failure
MAX_ACCEPT_CALLS = 16  # each is a 2^-32 chance of a wrong packet

# The chance that a symbol is not what the channel says, however clear it looks: interference does that.
_OUTLIER_PROBABILITY = 1e-3
# Below this share of the data's bits, the symbols' information is not worth a sweep.
_LEAST_INFORMATION = 0.6
# Nor is it if it falls short of the data by this many standard deviations, which is the tighter bound for a
# long frame. A symbol holds between none and all of its bits, so its deviation is at most half of them.
_INFORMATION_DEVIATIONS = 3.0
# The bounds below trade time against frames that would still have decoded. They were chosen, not derived;
# `python -m benchmarks.fec_candidates` measures the thresholds that they give, and `--time` their cost.
_MAX_SWEEPS = 30
_FRAME_ENTRIES = 650_000_000  # the work allowed for one frame: a decoding of the largest, with ten sweeps
_LARGE_ENTRIES = 2_500_000  # a frame with so many message entries in a sweep is worth another thread
# Short frames often wander before they settle, and their sweeps are cheap: only long ones are cut short.
_PATIENT_MESSAGE_ENTRIES = 2_500_000
_PATIENCE_SWEEPS = 5  # without progress, after which a long frame is given up
_STEADY_PATIENCE_SWEEPS = 2  # the same where the frame is large, or has too many symbols to wander
_STEADY_SYMBOLS = 800
_LEAST_PROGRESS = 0.003  # in the symbols' mean confidence
_SEARCH_MAX_CHECKS = 40  # the search is cubic in the checks, and gains little on longer frames
_SEARCH_AFTER_SWEEPS = (2, 3, 6)  # and after the last
_SEARCH_VALUES = 24  # of each symbol, from which the search takes its runners-up
_SEARCH_WORDS = 3  # offered to the CRC by each search
_BLOCK_ENTRIES = 1 << 16  # metrics are converted in blocks of this size, which stay in the processor's cache
_NEGLIGIBLE_NATS = 40  # weights are held above exp(-this), clear of denormal numbers, which are slow


@dataclass(slots=True)
class Budget:
    """The work left for one frame, in message entries. It counts no time, so results repeat exactly.

    The sweep that overdraws it is finished. Preparing a decoding counts as one whole sweep.
    """

    entries: int = _FRAME_ENTRIES

    @property
    def is_spent(self) -> bool:
        return self.entries <= 0


def _sweep_entries(symbols: int, bits: int) -> int:
    """Each symbol gets two messages, with an entry for each value."""
    return 2 * symbols << bits


def is_large(symbols: int, bits: int) -> bool:
    return _sweep_entries(symbols, bits) >= _LARGE_ENTRIES


@dataclass(frozen=True, slots=True)
class Beliefs:
    """The likeliest values of each transmitted symbol, best first. Both have the shape (symbols, 4)."""

    values: Ints
    probabilities: Floats


@dataclass(frozen=True, slots=True)
class Decoded:
    """`data` is None on failure. On success `beliefs.values[:, 0]` is the codeword, with probability 1."""

    data: Ints | None
    beliefs: Beliefs | None  # None if the frame was refused without a sweep


def to_priors(metrics: Singles) -> tuple[Ints, float]:
    """Make the metrics probabilities, in place. Returns hard decisions and the information in bits."""
    symbols, size = metrics.shape
    decisions = np.empty(symbols, np.int64)
    information_nats = 0.0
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
        entropies = np.log(totals) - np.einsum("sv,sv->s", weights, block) / totals
        # Where noise explains a symbol better than any value does, the signal is probably absent.
        present = totals / (totals + ABSENT * size * np.exp(np.minimum(-peaks, _NEGLIGIBLE_NATS)))
        information_nats += float(present @ (math.log(size) - entropies))
        trust = present * (1 - _OUTLIER_PROBABILITY)
        np.multiply(weights, (trust / totals)[:, None], out=block)
        block += ((1 - trust) / size)[:, None]
    return decisions, information_nats / math.log(2)


def _codewords(graph: Graph, priors: Singles, propagation: Propagation, budget: Budget) -> Iterator[Ints]:
    """Codewords worth a CRC, cheapest to find first."""
    entries, best, best_sweep = 0, 0.0, 0
    steady = graph.symbols >= _STEADY_SYMBOLS or is_large(graph.symbols, graph.field.bits)
    patience = _STEADY_PATIENCE_SWEEPS if steady else _PATIENCE_SWEEPS
    for sweep in range(1, _MAX_SWEEPS + 1):
        sent = propagation.sweep()
        entries += sent * priors.shape[1]
        budget.entries -= sent * priors.shape[1]
        satisfied = not graph.syndrome(propagation.decisions).any()
        if satisfied:
            yield propagation.decisions
        confidence = float(propagation.confidence.mean())
        if confidence > best + _LEAST_PROGRESS:
            best, best_sweep = confidence, sweep
        last = (
            sent == 0
            or sweep == _MAX_SWEEPS
            or (sweep - best_sweep >= patience and entries >= _PATIENT_MESSAGE_ENTRIES)
            or budget.is_spent
        )
        if graph.checks <= _SEARCH_MAX_CHECKS and (last or sweep in _SEARCH_AFTER_SWEEPS):
            yield from nearby_codewords(graph, priors, *propagation.likeliest(_SEARCH_VALUES), _SEARCH_WORDS)
        if last:
            return


def _is_hopeless(graph: Graph, information_bits: float) -> bool:
    """No decoder recovers more bits than the symbols hold."""
    data_bits = (graph.symbols - graph.checks) * graph.field.bits
    deviation_bits = graph.field.bits / 2 * math.sqrt(graph.symbols)
    return information_bits < max(
        _LEAST_INFORMATION * data_bits, data_bits - _INFORMATION_DEVIATIONS * deviation_bits
    )


def decode(graph: Graph, metrics: Singles, accept: Callable[[Ints], bool], budget: Budget) -> Decoded:
    """Decode `metrics`, a writable C-ordered array, which is overwritten."""
    budget.entries -= _sweep_entries(graph.symbols, graph.field.bits)
    decisions, information_bits = to_priors(metrics)
    if budget.is_spent or _is_hopeless(graph, information_bits):
        return Decoded(None, None)
    propagation, tried = Propagation(graph, metrics, decisions), set[bytes]()
    for word in _codewords(graph, metrics, propagation, budget):
        if word.tobytes() in tried:
            continue
        tried.add(word.tobytes())
        data = word[: graph.symbols - graph.checks].copy()
        if accept(data):
            certain = np.zeros((graph.symbols, BELIEF_VALUES))
            certain[:, 0] = 1
            return Decoded(data, Beliefs(word[:, None] ^ np.arange(BELIEF_VALUES), certain))
        if len(tried) == MAX_ACCEPT_CALLS:
            break
    return Decoded(None, Beliefs(*propagation.likeliest(BELIEF_VALUES)))
