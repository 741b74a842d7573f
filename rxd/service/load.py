"""How much of this machine a config will take, told before it runs."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rxd.channel import Channel

BUSY_OCCUPANCY = 0.05  # A channel is called busy if it carries frames this share of the time.
# A worker that is busier than this falls behind at each cluster of frames. Chosen by hand.
_MOST_LOAD = 0.8
_TIMINGS = 2000  # These take about 0.1 s. Fewer can all fall in a moment when the processor is slow.


class Load(NamedTuple):
    """In cores of this machine."""

    quiet: float
    busy: float

    def __str__(self) -> str:
        return (
            f"about {self.quiet:.2f} core on this machine, and {self.busy:.2f} with frames on every channel "
            f"{100 * BUSY_OCCUPANCY:g} % of the time"
        )

    def warning(self, workers: int, cores: int) -> str | None:
        """What to change, if these workers on these cores may not keep up."""
        usual = (self.quiet + self.busy) / 2
        if usual <= _MOST_LOAD * min(workers, cores):
            return None
        wanted = int(usual / _MOST_LOAD) + 1
        cure = f"set processing.workers = {wanted}, or " if wanted <= cores else ""
        return f"the receiver may fall behind and drop samples: {cure}use fewer channels or spreading factors"


def _unit_s() -> float:
    """The best of many short timings, which other work on the machine disturbs least.

    The transform works in place, since fresh memory would cost it up to four times as much.
    """
    import scipy.fft

    batch, timings = np.zeros((16, 1024), np.complex64), []
    for _ in range(_TIMINGS):
        began = time.perf_counter()
        scipy.fft.fft(batch, overwrite_x=True)
        timings.append(time.perf_counter() - began)
    return min(timings) / batch.size


def estimate_load(channels: Sequence[Channel], sample_rate_hz: float) -> Load:
    """What `rxd run` will take with these channels. It compiles nothing."""
    from rxd.scheduling.costs import total_cost

    unit_s = _unit_s()
    return Load(*(unit_s * total_cost(channels, sample_rate_hz, share) for share in (0, BUSY_OCCUPANCY)))
