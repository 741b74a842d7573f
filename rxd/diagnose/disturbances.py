"""What the receiver measured of the air during a burst, where it is enough to cost a frame."""

from typing import NamedTuple

from rxd.records import Burst

# The least of each condition that is worth naming. Smaller ones do not cost a frame.
_DEEP_FADE_DB = 6.0  # Rayleigh fading gives about 10
_JUMP_BINS = 0.25  # the receiver follows smaller steps, and reads a step of many bins as a smaller one
_BLANKED_SHARE = 0.001
_INTERFERED_SHARE = 0.03  # about one symbol of a short frame


class Disturbance(NamedTuple):
    kind: str  # docs/inspect.md lists them
    message: str
    advice: str


def disturbances(burst: Burst) -> list[Disturbance]:
    """Interference comes first, because it also disturbs the measures of the level and of the carrier."""
    air, found = burst.conditions, []

    def add(kind: str, message: str, advice: str) -> None:
        found.append(Disturbance(kind, message, advice))

    if air.blanked_share >= _BLANKED_SHARE:
        add(
            "impulses",
            f"impulses struck {100 * air.blanked_share:.2g} % of the samples",
            "move the antenna away from motors, switching supplies and USB cables",
        )
    if air.interfered_share >= _INTERFERED_SHARE:
        add(
            "interference",
            f"another signal overlapped {100 * air.interfered_share:.0f} % of the burst",
            "find the other signal in `rxd inspect --report`; a filter or another channel avoids it",
        )
    if air.fade_depth_db >= _DEEP_FADE_DB:
        add(
            "fading",
            f"fading took the signal {air.fade_depth_db:.0f} dB below its mean",
            "raise the antenna, or send with more error correction or shorter frames",
        )
    if abs(air.carrier_jump_hz) >= _JUMP_BINS * burst.bandwidth_hz / (1 << burst.sf):
        add(
            "carrier_jump",
            f"the carrier jumped by {abs(air.carrier_jump_hz):.0f} Hz",
            "do not retune during a frame: rxd follows Doppler by itself",
        )
    return found
