"""Where in a long stream to search: a coarse spectrum of each block, which costs almost nothing."""

import numpy as np
import scipy.fft

from rxd.diagnose.streams import Stream, numbered

_BINS = 64  # about one for each of the narrowest usual channels, at 4 MS/s
_SPACING = 4  # one window in this many is transformed
_LEAST_WINDOWS = 16  # in a block, for its mean to be steady
_DEVIATIONS = 6.0  # of a bin's mean above its usual level, which noise does not reach


def busiest_sample(stream: Stream) -> int:
    """The start of the block whose spectrum rises most above the usual. 0 if none stands out."""
    starts, levels, counts = [], [], []
    for start, samples in numbered(stream):
        windows = samples[: len(samples) // _BINS * _BINS].reshape(-1, _BINS)[::_SPACING]
        if len(windows) >= _LEAST_WINDOWS:
            values = scipy.fft.fft(windows).view(np.float32)
            starts.append(start)
            counts.append(len(windows))
            levels.append(np.einsum("wb,wb->b", values, values).reshape(_BINS, 2).sum(axis=1) / len(windows))
    if not starts:
        return 0
    usual = np.median(levels, axis=0).astype(np.float64) + 1e-30
    rises = (np.array(levels) / usual - 1).max(axis=1) * np.sqrt(counts)
    return starts[int(rises.argmax())] if rises.max() > _DEVIATIONS else 0
