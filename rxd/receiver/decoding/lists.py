"""Helpers for decoders that weigh several candidates."""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from rxd.arrays import Singles

# Only this many lists, those with the closest runner-up, are varied. It bounds the heap on long frames.
_MOST_VARIED_LISTS = 24
_NEGLIGIBLE_NATS = 50  # terms are held above exp(-this), clear of denormal numbers, which are slow


def log_mean_exp(metrics: Singles) -> float:
    """The log-likelihood of rows of symbols that are free to take any value.

    It is the sum over the symbols of `log(mean(exp(metrics[symbol])))`.
    """
    top = metrics.max(axis=1)
    relative = np.exp(np.maximum(metrics - top[:, None], -_NEGLIGIBLE_NATS))
    return float(np.sum(top + np.log(relative.mean(axis=1))))


def best_first(deficits: Sequence[Sequence[float]], limit: float) -> Iterator[tuple[float, dict[int, int]]]:
    """Ways to pick one entry from each ascending list, cheapest first, up to a total of `limit`.

    Each comes with its cost, as `{list: entry}` for the lists where the pick is not the first entry.
    """
    doubtful = [i for i, costs in enumerate(deficits) if len(costs) > 1 and costs[1] <= limit]
    doubtful = sorted(doubtful, key=lambda i: deficits[i][1])[:_MOST_VARIED_LISTS]
    heap: list[tuple[float, tuple[tuple[int, int], ...], int]] = [(0.0, (), 0)]
    while heap:
        cost, picks, first = heapq.heappop(heap)
        chosen = dict(picks)
        yield cost, chosen
        for place in range(first, len(doubtful)):
            i = doubtful[place]
            entry = chosen.get(i, 0) + 1
            if (
                entry < len(deficits[i])
                and (more := cost + deficits[i][entry] - deficits[i][entry - 1]) <= limit
            ):
                heapq.heappush(heap, (more, (*picks, (i, entry)), place))
