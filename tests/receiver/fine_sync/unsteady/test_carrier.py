"""The carrier's tracker beside plain least squares, and against injected jumps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.receiver.fine_sync.unsteady.carrier import Sightings, track_carrier
from rxd.receiver.fine_sync.unsteady.retuning import frequency_tracks

TIMES = np.arange(60.0)


def sightings(frequency_bins, step, rng):
    """Ten known chirps, and then random shifts."""
    steps = np.where(TIMES < 10, 16.0, step)
    measured = frequency_bins + rng.normal(0, 0.03, len(TIMES))
    places = measured + steps * rng.integers(100, size=len(TIMES))
    return Sightings(TIMES, places, steps, np.full(len(TIMES), 0.03**2), np.full(len(TIMES), 1e-9)), measured


@given(st.floats(-0.7, 0.7), st.sampled_from([1.0, 4.0]), st.integers(0, 99))
def test_a_steady_drift_gives_the_least_squares_line(drift_bins, step, seed):
    seen, measured = sightings(0.4 + drift_bins * TIMES, step, np.random.default_rng(seed))
    track = track_carrier(seen, 0.0, 0.4, 0.0)
    np.testing.assert_allclose(
        track.frequency_bins, np.polyval(np.polyfit(TIMES, measured, 1), TIMES), atol=2e-3
    )
    assert not track.jumps_bins.any()


@pytest.mark.parametrize(("step", "interval"), [(4.0, 8), (4.0, 19), (4.0, 31), (1.0, 22)])
def test_retunings_are_found_at_their_full_size(step, interval):
    frequency_bins = -0.16 * ((TIMES + 3) % interval)
    seen, _ = sightings(frequency_bins, step, np.random.default_rng(0))
    track = track_carrier(seen, frequency_bins[0], 0.4, 1e-6)
    np.testing.assert_allclose(frequency_tracks(track, seen)[0], frequency_bins, atol=0.1)
