"""Tells real bursts from the other things that overlapping channels make of them.

With channels all over the band, one strong frame is heard several times: again on the next channel, as a
preamble of another bandwidth with the same slope, and in the radio's mirror image or its harmonics.
"""

from bisect import bisect_left, insort
from collections.abc import Sequence

from rxd.diagnose.disturbances import disturbances
from rxd.diagnose.search.signals import carrier_hz, has_header, slope_hz_per_s, symbol_samples, symbol_snr_db
from rxd.records import Burst

_IMAGE_DB = 12.0  # a radio's mirror image and the harmonics of clipping are weaker by more than this
_SKIRT_DB = 25.0  # a chirp's own spectrum outside its band is weaker by more than this
_SAME_CARRIER = 0.6  # of the bandwidth. A frame heard half a symbol late appears half a bandwidth away
_ALIAS_DOUBT = 0.02  # of the bandwidth: how exactly such a hearing lies there
_SAME_SLOPE = 0.15  # the relative difference within which a strong preamble can still raise an alarm
_HEADER_CREDIT_DB = 3.0  # a valid header outranks a bare preamble, unless that is this much stronger
_FAINT_DB = 14.0  # in a symbol. A fainter failure during a much stronger frame is taken for its splatter
_NEIGHBOURS = 64  # kept bursts on each side in time that are compared, which keeps the work linear


def _explains(real: Burst, other: Burst, sample_rate_hz: float) -> bool:
    """Whether `other` is a by-product of `real`."""
    symbol = symbol_samples(real, sample_rate_hz)
    if other.start_sample > real.stop_sample - symbol or other.stop_sample < real.start_sample + symbol:
        return False
    same_kind = (other.sf, other.bandwidth_hz, other.inverted) == (real.sf, real.bandwidth_hz, real.inverted)
    same_start = other.sf == real.sf and abs(other.data_start_sample - real.data_start_sample) < symbol
    same_slope = abs(slope_hz_per_s(real) / slope_hz_per_s(other) - 1) < _SAME_SLOPE
    apart = abs(carrier_hz(real) - carrier_hz(other)) / max(real.bandwidth_hz, other.bandwidth_hz)
    much_weaker = other.rssi_dbfs < real.rssi_dbfs - _IMAGE_DB
    if other.packet:
        same_payload = real.packet is not None and real.packet.payload == other.packet.payload
        is_alias = same_kind and abs(apart - 1 / 2) < _ALIAS_DOUBT  # which may even be read wrongly
        return same_start and (is_alias or (same_payload and (apart < _SAME_CARRIER or much_weaker)))
    if not has_header(other, sample_rate_hz):
        in_skirts = same_slope and other.rssi_dbfs < real.rssi_dbfs - _SKIRT_DB
        is_splatter = much_weaker and bool(disturbances(other))
        return (
            in_skirts
            or is_splatter
            or (much_weaker and same_start)
            or (apart < 1 and (much_weaker or same_slope))
        )
    # Two real frames of one kind may collide, but a header of another kind on the same chirps is chance.
    return (
        (same_start and (apart < _SAME_CARRIER or much_weaker))
        or (much_weaker and symbol_snr_db(other) < _FAINT_DB)
        or (same_slope and apart < 1 and not (same_kind and apart < _SAME_CARRIER / 2))
    )


def _is_explained(burst: Burst, ordered: Sequence[Burst], sample_rate_hz: float) -> bool:
    at = bisect_left(ordered, burst.start_sample, key=lambda each: each.start_sample)
    near = ordered[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS]
    return any(_explains(real, burst, sample_rate_hz) for real in near)


def unexplained(bursts: Sequence[Burst], real: Sequence[Burst], sample_rate_hz: float) -> list[Burst]:
    """The `bursts` that are no by-product of the `real` ones, which must be in order of time."""
    return [burst for burst in bursts if not _is_explained(burst, real, sample_rate_hz)]


def without_ghosts(bursts: Sequence[Burst], sample_rate_hz: float) -> list[Burst]:
    """The bursts that no better one explains, in order of time."""

    def merit(burst: Burst) -> tuple[bool, float]:
        """A ghost may have all of the real burst's power, but what it misreads counts as its noise."""
        credit_db = _HEADER_CREDIT_DB if has_header(burst, sample_rate_hz) else 0.0
        return burst.packet is not None, (burst.rssi_dbfs + burst.snr_db) / 2 + credit_db

    kept: list[Burst] = []
    for burst in sorted(bursts, key=merit, reverse=True):
        if not _is_explained(burst, kept, sample_rate_hz):
            insort(kept, burst, key=lambda each: each.start_sample)
    return kept
