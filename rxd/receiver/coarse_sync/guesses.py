"""From an alarm to a few guesses at a burst's waveform, start and carrier offset.

Both waveforms have a run of up-chirps. Where the down-chirps lie tells the two apart.
"""

from collections.abc import Sequence

from rxd.arrays import Samples
from rxd.receiver.coarse_sync.down_chirps import MOST_GUESSES, find_down_chirps
from rxd.receiver.coarse_sync.lock import Guess
from rxd.receiver.coarse_sync.up_chirps import UpChirps
from rxd.receiver.coarse_sync.windows import AFTER
from rxd.receiver.mode import Mode

# Derived: the windows before an alarm's that may be read. They hold PSK-CSS's sixteen chirps after the
# earliest end, and three more for the alignment and the carrier offset.
LOOK_BACK = 24
# A guess that scores this much below the best is dropped. A wider margin costs time. Chosen by hand.
_RIVAL_NATS = 7.0
# The scores leave out the filter's and the grid's losses, which grow with the energy, so a strong burst's
# margin is this share of its energy.
_RIVAL_ENERGY_SHARE = 1 / 8
# Down-chirps with this share of a strong run's amplitude are no accident, so no other waveform is tried.
_SURE_SHARE = 0.7


def windows_needed(modes: Sequence[Mode]) -> int:
    """How many windows from an alarm's own must have arrived."""
    shapes = [mode.waveform.preamble for mode in modes]
    after_the_run = (round(shape.down_start - shape.up_stop) + shape.down_count for shape in shapes)
    return AFTER + 2 + max(0, *after_the_run)


def guess_bursts(modes: Sequence[Mode], samples: Samples, ups: UpChirps, *, far: bool) -> list[Guess]:
    """The steady bursts that a run of up-chirps may belong to, likeliest first.

    A strong burst with a large carrier offset is left to the wide search, unless `far`.
    """
    guesses: list[Guess] = []
    for mode in sorted(modes, key=lambda mode: mode.waveform.preamble.down_count):  # the cheapest first
        guesses += (found := find_down_chirps(mode, samples, ups, far=far)).guesses
        if ups.strong and found.amplitude > _SURE_SHARE * ups.amplitude:
            break
    guesses.sort(key=lambda guess: -guess.score)
    margin = max(_RIVAL_NATS, ups.amplitude**2 * _RIVAL_ENERGY_SHARE)
    kept: list[Guess] = []
    for guess in guesses:
        if guess.score > guesses[0].score - margin and not any(
            guess.leads_to_same_lock(other) for other in kept
        ):
            kept.append(guess)
    return kept[:MOST_GUESSES]
