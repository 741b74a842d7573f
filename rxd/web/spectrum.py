"""The waterfall's rows, from a sampling of what the receiver's ring buffer holds anyway."""

import base64
import math
from collections import deque
from typing import Any, Protocol

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from rxd.arrays import Ints, Samples

BINS = 512  # about one for each pixel of a phone, or two pixels of a laptop
ROWS_PER_S = 25  # the shortest common frames, 40 ms at SF7, fill one row
SHOWN_ROWS = 10 * ROWS_PER_S
STEP_DB = 0.5  # a level is sent as one byte, which then spans 127 dB
# Averaging 12 transforms leaves 1.2 dB of ripple on noise, so a burst at 0 dB SNR shows. The cost does not
# grow with the sample rate, but a pulse that falls between the transforms is missed.
_FRAMES_PER_ROW = 12
_MOST_NEW_ROWS = 3 * ROWS_PER_S  # the ring holds 3 s by default
_SILENCE = 1e-20  # the power given to exact zeros, which have no level in dB

_WINDOW = np.hanning(BINS) / np.hanning(BINS).sum()  # a full-scale tone reads 0 dBFS
_PAIRED_WINDOW = np.repeat(_WINDOW, 2).astype(np.float32)  # for I and Q side by side


class SampleStore(Protocol):
    @property
    def head(self) -> int: ...
    def snippets(self, starts: Ints, length: int) -> tuple[Samples, NDArray[np.bool_]]: ...


class Band(Protocol):
    """What the waterfall needs of a running pipeline."""

    @property
    def sample_rate_hz(self) -> float: ...
    @property
    def center_hz(self) -> float: ...
    @property
    def ring(self) -> SampleStore: ...


class Waterfall:
    """Row `n` covers the samples from `n * row_samples` on, so a burst's sample numbers place its box."""

    def __init__(self, band: Band) -> None:
        self.band = band
        self.row_samples = math.ceil(band.sample_rate_hz / ROWS_PER_S)
        self.recent: deque[dict[str, Any]] = deque()  # the strips that a new viewer gets
        self._offsets = np.arange(_FRAMES_PER_ROW) * self.row_samples // _FRAMES_PER_ROW
        self._next_row = 0

    def layout(self) -> dict[str, float]:
        return {
            "sample_rate_hz": self.band.sample_rate_hz,
            "center_hz": self.band.center_hz,
            "bins": BINS,
            "row_samples": self.row_samples,
            "shown_rows": SHOWN_ROWS,
            "step_db": STEP_DB,
        }

    def advance(self) -> dict[str, Any] | None:
        """The strip of rows that have become whole since the last call, if any have."""
        stop = (self.band.ring.head - int(self._offsets[-1]) - BINS) // self.row_samples + 1
        first = max(self._next_row, stop - _MOST_NEW_ROWS)
        if stop <= first:
            return None
        self._next_row = stop
        strip = {"first_row": first, **self._levels(np.arange(first, stop))}
        self.recent.append(strip)
        while self.recent[0]["first_row"] < stop - SHOWN_ROWS - _MOST_NEW_ROWS:
            self.recent.popleft()
        return strip

    def _levels(self, rows: Ints) -> dict[str, Any]:
        """One byte a bin, lowest frequency first: 255 is `top_dbfs`, and 0 a row whose samples were lost."""
        starts = (rows[:, None] * self.row_samples + self._offsets).ravel()
        frames, held = self.band.ring.snippets(starts, BINS)
        frames.view(np.float32)[:] *= _PAIRED_WINDOW
        parts = scipy.fft.fft(frames, overwrite_x=True).view(np.float32).reshape(len(rows), -1, 2 * BINS)
        squares = np.einsum("rfb,rfb->rb", parts, parts)
        counts = held.reshape(len(rows), -1).sum(axis=1, dtype=np.float32)[:, None]
        power = (squares[:, ::2] + squares[:, 1::2]) / np.maximum(counts, 1)
        # A floating-point recording can come at a scale whose square overflows.
        decibels = 10 * np.log10(np.fmin(power + _SILENCE, np.finfo(np.float32).max))
        top_dbfs = math.ceil(decibels.max())
        levels = np.maximum(255.5 + (decibels - top_dbfs) / STEP_DB, 1) * (counts > 0)
        ordered = np.roll(levels.astype(np.uint8), BINS // 2, axis=1)
        return {"top_dbfs": top_dbfs, "levels": base64.b64encode(ordered.tobytes()).decode()}
