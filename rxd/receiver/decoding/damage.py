"""The best guess at a payload that failed its checks."""

import numpy as np
from numpy.typing import NDArray

from rxd.records import Damaged

# A byte with a larger chance of being wrong is marked. Less marks more sound bytes, more misses wrong ones.
DOUBTFUL = 0.01


def damaged(payload: bytes, doubtful: NDArray[np.bool_]) -> Damaged:
    """`doubtful` has an entry for each byte of the payload, then for those of its CRC.

    If the frame failed although no byte is in doubt, the likelihoods cannot be trusted, and all are marked.
    """
    marked = np.flatnonzero(doubtful[: len(payload)]).tolist() if doubtful.any() else range(len(payload))
    return Damaged(payload, tuple(marked))
