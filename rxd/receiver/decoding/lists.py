"""Helpers for decoders that weigh several candidates."""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from rxd.arrays import Singles


def log_mean_exp(metrics: Singles) -> float:
    """The log-likelihood of rows of symbols that are free to take any value."""
    top = metrics.max(axis=1)
    return float(np.sum(top + np.log(np.exp(np.maximum(metrics - top[:, None], -50)).mean(axis=1))))


def best_first(deficits: Sequence[Sequence[float]], limit: float) -> Iterator[tuple[float, dict[int, int]]]:
    """Ways to pick one entry from each ascending list, cheapest first, up to a total of `limit`.

    Each comes with its cost, as `{list: entry}` for the lists where the pick is not the first entry.
    """
    doubtful = [i for i, costs in enumerate(deficits) if len(costs) > 1 and costs[1] <= limit]
    doubtful = sorted(doubtful, key=lambda i: deficits[i][1])[:24]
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
