"""A second search's input: a stream, which may have been cleaned, brought to one sample a chip."""

import numpy as np

from rxd.arrays import Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.pulse import halfband_taps
from rxd.dsp.simd import LANES, load, load_columns, splat, store
from rxd.receiver.channel_filter.stream import LEAD_CHIPS, View


@kernel
def _decimate(samples: Samples, taps: Singles, rows: Singles, chips: Singles, first: int, count: int) -> None:
    width, run = rows.shape[1], rows.shape[1] - LANES
    for done in range(0, count, run):
        todo = min(run, count - done)
        for pair in range(0, todo + LANES, LANES):
            columns = load_columns(samples, 4 * (done + pair))
            for row in range(4):
                store(rows, row * width + pair, columns[row])
        for part in range(2):
            for chip in range(0, todo, LANES):
                even, odd = part * width + chip, (2 + part) * width + chip
                value = splat(0.5) * load(rows, even + LANES // 2)
                for tap in range(LANES // 2):
                    value += splat(taps[tap]) * (load(rows, odd + tap) + load(rows, odd + LANES - 1 - tap))
                store(chips, part * chips.shape[1] + first + done + chip, value)


def decimate(samples: Samples, chips: Singles, first: int) -> int:
    """Filter to one sample a chip, from `samples`' chip 8 on, into `chips[:, first:]`. Returns the count."""
    count = max(0, (len(samples) // 2 - LANES) // LANES * LANES)
    _decimate(samples, halfband_taps(), np.empty((4, 512 + LANES), np.float32), chips, first, count)
    return count


class Chips:
    """The chips from `start` to `stop`, in `planes`."""

    def __init__(self, start_chips: int = 0) -> None:
        self.planes = np.zeros((2, 0), np.float32)
        self.start = self.stop = start_chips

    def follow(self, stream: View, keep_from: int, stop_chips: int) -> None:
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
