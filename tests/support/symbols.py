"""Demodulated symbols from a perfectly synchronised receiver, for the frame decoders' tests."""

import numpy as np

from rxd.receiver.contract import Task


class IdealSymbols:
    """Implements `Symbols` for shifts without phase bits. `table` may be changed before `read`."""

    has_phase = True

    def __init__(self, shifts, sf, energy, rng):
        """`energy` is Es/N0, for all symbols or for each."""
        energy = np.broadcast_to(energy, len(shifts))[:, None]
        self.table = (rng.standard_normal((len(shifts), 1 << sf)) * np.sqrt(2 * energy) - energy).astype("f4")
        self.table[np.arange(len(shifts)), shifts] += 2 * energy[:, 0]
        self.pass_count, self.present = 1, True

    def metrics(self, start, stop):
        return self.table[start:stop].copy()

    def likeliest(self, start, stop):
        values = np.argsort(-self.table[start:stop], axis=1)[:, :4]
        metrics = np.take_along_axis(self.table[start:stop], values, axis=1).astype(float)
        return values, metrics[:, :1] - metrics

    def assume(self, start, values, probabilities):
        pass

    def passes(self):
        return iter([None] * self.pass_count)

    def is_present(self):
        return self.present

    def read(self, waveform, on_task=None):
        """The reading, or None without a header."""
        body = waveform.read_header(self).body
        try:
            while body:
                if isinstance(step := next(body), Task) and on_task:
                    on_task(step)
        except StopIteration as finished:
            return finished.value
