"""The refined receiver's second channel model, for a gain that fades and a carrier that jumps."""

import numpy as np

from rxd.receiver.fine_sync.unsteady.carrier import Sightings, track_carrier
from rxd.receiver.fine_sync.unsteady.fading import TERMS, Fading, predictor
from rxd.receiver.fine_sync.unsteady.sequence import Candidates, likeliest_sequence


def warm_up() -> None:
    """Load or compile this model's kernels, which a steady frame does not reach."""
    ones = np.ones(2)
    track_carrier(Sightings(np.arange(2.0), ones, ones, ones, ones / 2), 0.0, 1.0, 1.0)
    seen = Candidates(np.ones((2, 2, TERMS), complex), np.ones(2, np.int64), 2)
    likeliest_sequence(predictor(Fading(1.0, 1.0)), seen, 2)
