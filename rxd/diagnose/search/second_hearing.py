"""Tunes the receiver to the chirps that the meter measured, and lists those in which it finds no frame."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rxd.channel import LORA_SPREADING_FACTORS
from rxd.diagnose.search.bandwidths import STANDARD_HZ, roundest, standard_near
from rxd.diagnose.search.chirp_meter.candidates import Candidate, Timetable, chirps_of, similar_slopes
from rxd.diagnose.search.chirp_meter.measure import Chirps
from rxd.diagnose.search.grid import open_channel
from rxd.diagnose.search.listening import listen, receivable
from rxd.diagnose.search.signals import carrier_hz
from rxd.diagnose.streams import Stream
from rxd.records import Burst

_BEFORE_SYMBOLS, _AFTER_SYMBOLS = 32, 40  # listened to around a candidate's glimpses, which may miss its ends
_LEAST_GLIMPSES = 6  # for chirps without a frame to be worth a mention
_SAME_BAND = 0.6  # of the bandwidth: how far a measured centre may lie from a burst's carrier
_SAME_CARRIER = 0.1  # of the bandwidth: two hearings of one burst agree far better, and an alias is at 0.5
_HARMONIC_DB = 6.0  # chirps this much weaker than a burst on the air may come from its clipping
_SLOPE_DOUBT = 1e-3  # relative, of a bandwidth that is worked out from a slope alone
_CLOCK_DOUBT = 1.2e-4  # relative: odd bandwidths that agree this well are one, from two crystals


def _readings(chirps: Chirps) -> list[Chirps]:
    """The chirps as measured, then the neighbouring pairs of SF and bandwidth that have the same slope."""
    readings = [chirps]
    for step in (-1, 1) if chirps.doubt else (-2, 2, -1, 1):
        bandwidth_hz = chirps.bandwidth_hz * math.sqrt(2**step)
        standard_hz = standard_near(bandwidth_hz, chirps.doubt + _SLOPE_DOUBT)
        if chirps.sf + step in LORA_SPREADING_FACTORS and (standard_hz or abs(step) == 1):
            readings.append(replace(chirps, sf=chirps.sf + step, bandwidth_hz=standard_hz or bandwidth_hz))
    return readings


def _hear(stream: Stream, candidate: Candidate) -> list[Burst]:
    """What each reading of a candidate gives, either way up, until one gives a packet."""
    bursts: list[Burst] = []
    for chirps in _readings(candidate.chirps):
        if not receivable(chirps.bandwidth_hz, stream.sample_rate_hz):
            continue
        channel = open_channel(stream, chirps.offset_hz, chirps.bandwidth_hz, (chirps.sf,))
        symbol = round(chirps.symbol_s * stream.sample_rate_hz)
        first, last = candidate.samples[0], candidate.samples[-1]
        within = range(first - _BEFORE_SYMBOLS * symbol, last + _AFTER_SYMBOLS * symbol)
        for mirrored in (False, True):
            bursts += listen(stream, [channel], mirrored=mirrored, within=within)
        if any(burst.packet for burst in bursts):
            break
    return bursts


def _with_exact_bandwidths(bursts: Sequence[Burst]) -> list[Burst]:
    """The receiver's measure of the chip clock corrects a bandwidth that is not standard."""
    known_hz: list[float] = []

    def corrected(burst: Burst) -> Burst:
        if burst.bandwidth_hz in STANDARD_HZ:
            return burst
        measured_hz = burst.bandwidth_hz * (1 + burst.clock_offset_ppm * 1e-6)
        exact_hz = next((each for each in known_hz if abs(each / measured_hz - 1) < _CLOCK_DOUBT), None)
        if exact_hz is None:
            slack_hz = measured_hz * _CLOCK_DOUBT / 3
            round_hz = roundest(measured_hz - slack_hz, measured_hz + slack_hz)
            known_hz.append(exact_hz := standard_near(measured_hz, _CLOCK_DOUBT) or round_hz)
        return replace(burst, bandwidth_hz=exact_hz)

    # A burst that decoded has the better measure, so those set the values.
    return [corrected(burst) for burst in sorted(bursts, key=lambda burst: burst.packet is None)]


def hear_candidates(stream: Stream, candidates: Sequence[Candidate]) -> list[Burst]:
    """The first few bursts of each candidate, which the receiver hears at its full effort."""
    bursts = _with_exact_bandwidths([burst for each in candidates for burst in _hear(stream, each)])
    return [burst for burst in bursts if receivable(burst.bandwidth_hz, stream.sample_rate_hz)]


def merged(glanced: Sequence[Burst], again: Sequence[Burst], stream: Stream) -> list[Burst]:
    """A failure that was heard again is replaced, since only the second hearing measures what it met."""
    timetable = Timetable(again, stream.sample_rate_hz)

    def is_replaced(burst: Burst) -> bool:
        return not burst.packet and any(
            (other.sf, other.bandwidth_hz, other.inverted) == (burst.sf, burst.bandwidth_hz, burst.inverted)
            and abs(carrier_hz(other) - carrier_hz(burst)) < _SAME_CARRIER * burst.bandwidth_hz
            for other in timetable.at(burst.data_start_sample)
        )

    return [*(burst for burst in glanced if not is_replaced(burst)), *again]


def strays_among(candidates: Sequence[Candidate], bursts: Sequence[Burst], stream: Stream) -> list[Chirps]:
    """The clear chirps that belong to none of `bursts`, nor to a signal like theirs."""
    timetable = Timetable(bursts, stream.sample_rate_hz)
    heard = [chirps_of(burst, stream.center_hz) for burst in bursts]

    def is_stray(candidate: Candidate) -> bool:
        chirps = candidate.chirps
        if any(
            similar_slopes(chirps.slope_hz_per_s, each.slope_hz_per_s)
            and abs(chirps.offset_hz - each.offset_hz)
            < _SAME_BAND * max(each.bandwidth_hz, chirps.bandwidth_hz)
            for each in heard
        ):
            return False
        louder_dbfs = 10 * math.log10(max(chirps.power, 1e-60)) + _HARMONIC_DB
        clear = (
            not any(burst.rssi_dbfs > louder_dbfs for burst in timetable.at(sample))
            for sample in candidate.samples
        )
        return sum(clear) >= _LEAST_GLIMPSES

    return [each.chirps for each in candidates if is_stray(each)]
