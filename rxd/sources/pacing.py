"""Real time, for sources that could go faster."""

import math
import time

# The live receiver waits for this much anyway, so shorter blocks would only cost wake-ups.
BLOCK_S = 0.05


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
