"""A burst as a list of chirps, and its waveform at any instant."""

from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Samples
from rxd.dsp.pulse import Pulse, shape_chips, shaper_table


def phasors(cycles: Floats) -> Samples:
    """`exp(2j * pi * cycles)`, in single precision however large `cycles` is."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


@dataclass(frozen=True, slots=True)
class Transmission:
    """Chirp `i` lasts from `origins[i]` until the next one. Time is in chips from the burst's start."""

    sf: int
    origins: Floats  # the first may be negative, which leaves only its end: a cyclic prefix
    shifts: Floats
    directions: Floats  # 1 up, -1 down
    phases_cycles: Floats  # at each chirp's origin
    data_start_chips: float
    pulse: Pulse | None  # None: a continuous sweep, as LoRa sends

    @property
    def chips(self) -> int:
        return int(self.origins[-1]) + (1 << self.sf)

    @property
    def tail_chips(self) -> int:
        """How far the waveform reaches beyond either end."""
        return self.pulse.span_chips if self.pulse else 0

    def sample(self, times_chips: Floats) -> Samples:
        """The waveform, of unit power, at increasing times."""
        if self.pulse is None or not len(times_chips):
            return self._sweep(times_chips)
        first, span = np.floor(times_chips[0]), self.pulse.span_chips
        chips = self._sweep(np.arange(first - span, times_chips[-1] + span + 2))
        out = np.empty((len(times_chips), 2), np.float32)
        shape_chips(chips.real.copy(), chips.imag.copy(), shaper_table(self.pulse), times_chips - first, out)
        return out.view(np.complex64)[:, 0]

    def _sweep(self, times_chips: Floats) -> Samples:
        size = 1 << self.sf
        counts = np.diff(np.searchsorted(times_chips, self.origins[1:]), prepend=0, append=len(times_chips))
        t = times_chips - np.repeat(self.origins, counts)
        shift = np.repeat(self.shifts, counts)
        cycles = t * ((t / 2 + shift) / size - 0.5) - np.maximum(0, t + shift - size)
        result = phasors(cycles * np.repeat(self.directions, counts) + np.repeat(self.phases_cycles, counts))
        result[: np.searchsorted(times_chips, 0)] = 0
        result[np.searchsorted(times_chips, self.chips) :] = 0
        return result
