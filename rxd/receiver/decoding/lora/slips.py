"""The odds that a frame slipped: that from some symbol on, all shifts are off alike.

Samples lost unannounced do that, and so does a carrier that jumps. The later symbols still look certain, and
at 4/5 the one that straddles the slip uses up its block's parity, so the likelihoods alone see nothing wrong.
The sign is that symbol itself, whose peak is split: its metric falls far short of those before it. The next
few often fall short too, since their phase and timing have jumped.

A peak's metric has the mean `E` and the variance `2E`, for a symbol energy `E` over the noise. A shortfall of
`z` deviations is taken as `exp(z² / 2)` times likelier at a slip. The blocks after it then count as free
symbols, so each one that fits its code speaks against the slip.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rxd.receiver.decoding.lora.blocks import Block

# The next two are assumptions, like those of `mishaps`. `python -m benchmarks.wrong_payloads cut` shows what
# they let through.
_SLIP = 3e-5  # the prior of a slip at any one symbol
_MOST_ODDS = 0.5  # of all of a frame's shortfalls together: fading and impulses make them too, and many
_MEMORY_SYMBOLS = 4  # that give the expected metric. More would take a slow fade for a shortfall
# The symbols after the slip that are looked at, and what each must exceed, since it need not fall short.
_LATER_SYMBOLS, _LATER_NATS = 4, 0.5
_MOST_NATS = 60.0  # keeps the exponentials finite


def slip_odds(blocks: Sequence[Block], fits_nats: Sequence[float]) -> list[float]:
    """For each block, the odds that it is the first one that a slip has spoilt, against no slip.

    `fits_nats` says how much better each block fits its code than free symbols.
    """
    peaks = np.concatenate([block.peak_nats for block in blocks])
    sums = np.convolve(peaks, np.ones(_MEMORY_SYMBOLS))[: len(peaks) - 2]
    counts = np.minimum(np.arange(1, len(peaks) - 1), _MEMORY_SYMBOLS)
    energies = np.maximum(sums / counts, 1.0)
    # Entry i is about symbol i + 1, and a slip there spoils the symbols from i + 2 on.
    following = sliding_window_view(np.append(peaks[1:], [np.inf] * _LATER_SYMBOLS), 1 + _LATER_SYMBOLS)[:-1]
    own, *later = np.maximum(energies - following.T, 0) ** 2 / (4 * energies * (1 + 1 / counts))
    surprises = own + np.maximum(np.array(later) - _LATER_NATS, 0).sum(axis=0)
    priors = np.minimum(_SLIP * np.exp(np.minimum(surprises, _MOST_NATS)), _MOST_ODDS)
    priors *= min(1.0, _MOST_ODDS / priors.sum())
    starts = np.cumsum([0, *(len(block.peak_nats) for block in blocks[:-1])])
    by_block = np.add.reduceat(priors, np.maximum(starts - 2, 0)).tolist()
    later_fits = reversed(list(accumulate(reversed(fits_nats))))
    return [prior * math.exp(min(-fit, _MOST_NATS)) for prior, fit in zip(by_block, later_fits, strict=True)]
