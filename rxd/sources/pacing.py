"""Real time, for sources that could go faster."""

import math
import time

BLOCK_S = 0.01  # adds little to a packet's delay, and is long enough to cost little


class Pacer:
    """Lets each block out when its last sample would have been taken. After a delay, it catches up."""

    def __init__(self, sample_rate_hz: float) -> None:
        self.block_samples = math.ceil(BLOCK_S * sample_rate_hz)
        self._rate_hz = sample_rate_hz
        self._start_s: float | None = None
        self._samples = 0

    def wait(self, count: int) -> None:
        if self._start_s is None:
            self._start_s = time.monotonic()
        self._samples += count
        delay_s = self._start_s + self._samples / self._rate_hz - time.monotonic()
        if delay_s > 0:
            time.sleep(delay_s)
