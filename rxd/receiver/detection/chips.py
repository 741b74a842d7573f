"""The detector's input: a channel at one sample a chip."""

import numpy as np

from rxd.dsp.simd import LANES
from rxd.receiver.channel_filter.stream import LEAD_CHIPS, Stream
from rxd.receiver.detection.detector import decimate


class Chips:
    """The detector's own copy, at one sample a chip, which cancelling a burst does not change."""

    def __init__(self, start_chips: int = 0) -> None:
        self.planes = np.zeros((2, 0), np.float32)
        self.start = self.stop = start_chips

    def follow(self, stream: Stream, keep_from: int, stop_chips: int) -> None:
        samples = stream.view(self.stop - LEAD_CHIPS, stop_chips)
        keep_from = max(keep_from, self.start)
        if self.stop - self.start + len(samples) // 2 > self.planes.shape[1]:
            held = self.planes[:, keep_from - self.start : self.stop - self.start]
            if held.shape[1] + len(samples) // 2 > self.planes.shape[1]:
                self.planes = np.empty(
                    (2, (2 * held.shape[1] + len(samples) // 2) // LANES * LANES + LANES), np.float32
                )
            self.planes[:, : held.shape[1]] = held
            self.start = keep_from
        self.stop += decimate(samples, self.planes, self.stop - self.start)

    def noise_power(self, count: int) -> float | None:
        """The noise in the last `count` chips, from the lower quartile of their short runs' powers."""
        run = 128
        count = min(count, self.stop - self.start) // run * run
        if not count:
            return None
        recent = self.planes[:, self.stop - self.start - count : self.stop - self.start].reshape(2, -1, run)
        powers = np.sort(np.einsum("prc,prc->r", recent, recent))
        return float(powers[len(powers) // 4]) / run / 0.87  # 0.94 for the quartile, 0.92 for the filter
