"""Where in a long stream to search: a coarse spectrum of each block, at a hundredth of the search's cost."""

import numpy as np
import scipy.fft

from rxd.diagnose.streams import Stream, numbered

_BINS = 64
_SPACING = 4  # one window in this many is transformed
_DEVIATIONS = 6.0
_UNEVEN = 1.4  # how far a bin's usual level must exceed another's for the noise not to be white


def busiest_sample(stream: Stream) -> int | None:
    """The start of the block whose spectrum rises most above the usual. None if all is steady white noise."""
    starts, levels, counts = [], [], []
    for start, samples in numbered(stream):
        windows = samples[: len(samples) // _BINS * _BINS].reshape(-1, _BINS)[::_SPACING]
        if len(windows) >= 16:
            values = scipy.fft.fft(windows).view(np.float32)
            starts.append(start)
            counts.append(len(windows))
            levels.append(np.einsum("wb,wb->b", values, values).reshape(_BINS, 2).sum(axis=1) / len(windows))
    if not starts:
        return 0
    usual = np.median(levels, axis=0).astype(np.float64) + 1e-30
    rises = (np.array(levels) / usual - 1).max(axis=1) * np.sqrt(counts)
    if rises.max() > _DEVIATIONS:
        return starts[int(rises.argmax())]
    return 0 if usual.max() > _UNEVEN * usual.min() else None
