"""The likeliest sequence of symbols under a fading gain.

A few sequences are kept at each symbol, and each predicts the next shape from its own past (per-survivor
processing). One goes on with a candidate and a PSK phase, or with a symbol that has faded under the noise. It
may also start afresh, because a retuning or a gain step has broken the gain's smoothness.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Complexes, Ints
from rxd.compiler.jit import kernel
from rxd.receiver.fine_sync.unsteady.fading import MEMORY, TERMS, Predictor

# A fresh start comes once in exp(this) symbols. With phase bits it loses the phase's reference and the frame
# with it, so it is made far dearer. Chosen by hand.
_BREAK_NATS, _PSK_BREAK_NATS = 8.0, 40.0

_SURVIVOR = np.dtype(
    [("score", np.float64), ("parent", np.int64), ("age", np.int64), ("pick", np.int64), ("step", np.int64)]
)
Survivors = NDArray[Any]
_FADED = -1  # the pick of a symbol that is none of the candidates


class Candidates(NamedTuple):
    shapes: Complexes  # [symbol, candidate, term]
    orders: Ints
    size: int  # how many shifts there are in all


class Sequence(NamedTuple):
    log_evidence: float
    shapes: Complexes  # [symbol, term], without their PSK phases
    ages: Ints  # how many earlier symbols each one's prediction used


class _Work(NamedTuple):
    survivors: Survivors  # [symbol + 1, rank], best first
    shapes: Complexes  # [symbol + 1, rank, term]
    from_past: Complexes  # [rank, term]: the past's part of each survivor's next whitened shape


@kernel
def _keep(survivors: Survivors, score: float, parent: int, age: int, pick: int, step: int) -> None:
    rank = len(survivors) - 1
    if score > survivors[rank].score:
        while rank > 0 and score > survivors[rank - 1].score:
            survivors[rank] = survivors[rank - 1]
            rank -= 1
        kept = survivors[rank]
        kept.score, kept.parent, kept.age, kept.pick, kept.step = score, parent, age, pick, step


@kernel
def _whiten_past(model: Predictor, work: _Work, row: int, rank: int, age: int) -> None:
    total = work.from_past[rank]
    total[:] = 0
    for lag in range(1, age + 1):
        for i in range(TERMS):
            for j in range(TERMS):
                total[i] += model.whiten[age, lag, i, j] * work.shapes[row, rank, j]
        row, rank = row - 1, work.survivors[row, rank].parent


@kernel
def _branch(
    model: Predictor, seen: Candidates, work: _Work, s: int, parent: int, age: int, score: float
) -> None:
    """Offer each way in which one survivor can go on at symbol `s`."""
    order, past, survivors = seen.orders[s], work.from_past[parent], work.survivors[s + 1]
    score += model.log_scales[age] - math.log(order * seen.size)
    for value in past:
        score -= value.real**2 + value.imag**2
    for pick in range(seen.shapes.shape[1]):
        shape, gained, agreement = seen.shapes[s, pick], 0.0, 0j
        for i in range(TERMS):
            white = 0j
            for j in range(i + 1):
                white += model.whiten[age, 0, i, j] * shape[j]
            gained += shape[i].real ** 2 + shape[i].imag ** 2 - white.real**2 - white.imag**2
            agreement -= 2 * past[i].conjugate() * white
        for step in range(order if age else 1):
            angle = 2 * math.pi * step / order
            turned = agreement.real * math.cos(angle) + agreement.imag * math.sin(angle)
            _keep(survivors, score + gained + turned, parent, age, pick, step)
    # All the other shifts together, each taken to hold nothing.
    _keep(survivors, score + math.log(order * seen.size), parent, age, _FADED, 0)


@kernel
def _store_shapes(model: Predictor, seen: Candidates, work: _Work, s: int) -> None:
    """A symbol that has faded away takes its predicted shape, which makes its whitened shape zero."""
    for rank in range(work.survivors.shape[1]):
        kept, shape = work.survivors[s + 1, rank], work.shapes[s + 1, rank]
        angle = -2 * math.pi * kept.step / seen.orders[s]
        for i in range(TERMS):
            if kept.pick != _FADED:
                shape[i] = seen.shapes[s, kept.pick, i] * complex(math.cos(angle), math.sin(angle))
                continue
            rest = work.from_past[kept.parent, i] * (kept.age > 0)
            for j in range(i):
                rest += model.whiten[kept.age, 0, i, j] * shape[j]
            shape[i] = rest * (-1 / model.whiten[kept.age, 0, i, i])


@kernel
def _search(model: Predictor, seen: Candidates, memory: int, work: _Work, best: Sequence) -> None:
    count, ranks = len(seen.orders), work.survivors.shape[1]
    for s in range(count):
        # The best survivor's fresh start comes first, since it leaves that survivor's past empty.
        for branch in range(-1 if memory and s else 0, ranks):
            parent = max(branch, 0)
            last = work.survivors[s, parent]
            age = min(last.age + 1, memory) if branch >= 0 else 0
            cost = 0.0 if branch >= 0 else _BREAK_NATS if seen.orders[s] == 1 else _PSK_BREAK_NATS
            if last.score > -1e29:
                _whiten_past(model, work, s, parent, age)
                _branch(model, seen, work, s, parent, age, last.score - cost)
        _store_shapes(model, seen, work, s)
    rank = 0
    for s in range(count - 1, -1, -1):
        best.ages[s] = work.survivors[s + 1, rank].age
        for i in range(TERMS):
            best.shapes[s, i] = work.shapes[s + 1, rank, i]
        rank = work.survivors[s + 1, rank].parent


def likeliest_sequence(model: Predictor, seen: Candidates, width: int, *, coherent: bool = True) -> Sequence:
    """Search with `width` survivors. Unless `coherent`, no symbol's gain says anything of the next one's."""
    count = len(seen.orders)
    survivors = np.zeros((count + 1, width), _SURVIVOR)
    survivors["score"] = -1e30
    survivors[0, 0]["score"], survivors[0, 0]["age"] = 0, -1
    work = _Work(survivors, np.zeros((count + 1, width, TERMS), complex), np.zeros((width, TERMS), complex))
    best = Sequence(0.0, np.empty((count, TERMS), complex), np.empty(count, np.int64))
    _search(model, seen, MEMORY if coherent else 0, work, best)
    return best._replace(log_evidence=float(survivors[-1, 0]["score"]))
