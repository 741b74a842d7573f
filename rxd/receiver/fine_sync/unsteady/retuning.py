"""How large the carrier's jumps are. The peaks show a jump only up to a multiple of the step between shifts.

A program that follows a satellite retunes the radio at a steady pace, each time by what the carrier has
drifted since the last. So its jumps are all of one size, which is the drift times their interval, against the
drift.
"""

import numpy as np

from rxd.arrays import Floats
from rxd.receiver.fine_sync.unsteady.carrier import JUMP_REACH_BINS, CarrierTrack, Sightings

# A carrier that drifts by less than this in the whole burst, in bins, is not being followed by a tracker.
_LEAST_DRIFTED_BINS = 0.2
# The drift and the interval are measured roughly, so a jump may be this share of their product.
_LEAST_SHARE = 0.7
_MOST_SIZES = 4  # Each further size is one more decoding of a frame that may be lost anyway.


def frequency_tracks(track: CarrierTrack, seen: Sightings) -> list[Floats]:
    """The track's frequencies under each plausible size of its jumps, likeliest first."""
    jumps = np.flatnonzero(track.jumps_bins)
    if not len(jumps):
        return [track.frequency_bins]
    sizes_bins, steps_bins = track.jumps_bins[jumps], seen.steps_bins[jumps]
    drift_bins = float(track.drift_bins.mean())
    against = -np.sign(drift_bins) or 1.0
    # The time before the first jump and after the last are lower bounds of the interval.
    gaps = np.diff([seen.times[0], *seen.times[jumps], seen.times[-1]])
    interval = float(np.median(gaps[1:-1]) if len(jumps) > 1 else gaps.max())
    least_bins, step_bins = _LEAST_SHARE * abs(drift_bins) * interval, steps_bins[-1]
    smallest_bins = least_bins + (against * sizes_bins[-1] - least_bins) % step_bins
    plausible_bins = np.arange(smallest_bins, max(JUMP_REACH_BINS, smallest_bins + 1), step_bins)[
        :_MOST_SIZES
    ]
    retuned = []
    for size_bins in sorted(plausible_bins, key=lambda size: abs(size - abs(drift_bins) * interval)):
        added_bins = np.zeros(len(seen.times))
        added_bins[jumps] = steps_bins * np.rint((against * size_bins - sizes_bins) / steps_bins)
        added_bins[seen.steps_bins >= JUMP_REACH_BINS] = 0  # There the jump's size is plain to see.
        retuned.append(track.frequency_bins + np.cumsum(added_bins))
    if abs(drift_bins) * gaps.sum() > _LEAST_DRIFTED_BINS:
        tracks = [retuned[0], track.frequency_bins, *retuned[1:]]
    else:
        tracks = [track.frequency_bins, *retuned]
    return list({each.tobytes(): each for each in tracks}.values())
