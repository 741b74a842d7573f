"""The third stage of the search: the receiver says what each candidate is, and exactly where."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rxd.channel import MAX_SAMPLES_PER_CHIP, Channel, LoraHeader, LoraOptions
from rxd.config.channel import MIN_BANDWIDTH_HZ
from rxd.diagnose.search.bandwidths import STANDARD_HZ, roundest, standard_near
from rxd.diagnose.search.candidates import Candidate, Span
from rxd.diagnose.search.measure import Chirps
from rxd.diagnose.search.signals import carrier_hz, has_header, inside_band, symbol_samples, without_ghosts
from rxd.diagnose.search.stretches import Stretch, listen
from rxd.diagnose.streams import Stream
from rxd.records import Burst, Outcome

_BEFORE_SYMBOLS, _AFTER_SYMBOLS = 32, 40  # around a span's glimpses
_LEAST_GLIMPSES = 6  # for chirps that the receiver cannot confirm to be worth a mention
_CLOCKS = 1.2e-4  # odd bandwidths that agree this well are one


def receivable(bandwidth_hz: float, sample_rate_hz: float) -> bool:
    return bandwidth_hz >= MIN_BANDWIDTH_HZ and 2 <= sample_rate_hz / bandwidth_hz <= MAX_SAMPLES_PER_CHIP


def _stretches(stream: Stream, candidate: Candidate, chirps: Chirps, mirrored: bool) -> list[Stretch]:
    rate_hz = stream.sample_rate_hz
    if not receivable(chirps.bandwidth_hz, rate_hz):
        return []
    frequency_hz = stream.center_hz + inside_band(chirps.offset_hz, chirps.bandwidth_hz, rate_hz)
    channel = Channel(frequency_hz, chirps.bandwidth_hz, sfs=(chirps.sf,))
    if chirps.sf < 7:  # any length will do to find the preamble
        channel = replace(channel, waveforms=("lora",), lora=LoraOptions(implicit=LoraHeader(1, 4, False)))
    symbol, group = chirps.symbol_s * rate_hz, object()
    stretches: list[Stretch] = []
    for span in candidate.spans:
        start, stop = int(span.start - _BEFORE_SYMBOLS * symbol), int(span.stop + _AFTER_SYMBOLS * symbol)
        if stretches and start < stretches[-1].stop:
            stretches[-1].stop = stop
        else:
            stretches.append(Stretch(channel, start, stop, mirrored, group))
    return stretches


def _alternatives(chirps: Chirps) -> Iterator[Chirps]:
    """The neighbouring pairs of SF and bandwidth with the same slope."""
    for step in (-1, 1) if chirps.doubt else (-2, 2, -1, 1):
        bandwidth_hz = chirps.bandwidth_hz * math.sqrt(2**step)
        standard_hz = standard_near(bandwidth_hz, chirps.doubt + 1e-3)
        if 7 <= chirps.sf + step <= 12 and (standard_hz or abs(step) == 1):
            yield replace(chirps, sf=chirps.sf + step, bandwidth_hz=standard_hz or bandwidth_hz)


def _heard(stretches: Sequence[Stretch], sample_rate_hz: float) -> list[Burst]:
    bursts = []
    for burst in (burst for stretch in stretches for burst in stretch.bursts):
        if burst.sf < 7:
            burst = replace(burst, outcome=Outcome.BAD_HEADER, packet=None)
        if burst.outcome is Outcome.BAD_HEADER or has_header(burst, sample_rate_hz):
            bursts.append(burst)
    return bursts


def _slope_ratio(chirps: Chirps, burst: Burst) -> float:
    return chirps.slope_hz_per_s * (1 << burst.sf) / burst.bandwidth_hz**2


def _resembles(chirps: Chirps, burst: Burst, stream: Stream) -> bool:
    apart_hz = abs(carrier_hz(burst) - stream.center_hz - chirps.offset_hz)
    return 0.75 < _slope_ratio(chirps, burst) < 1.33 and apart_hz < burst.bandwidth_hz * 0.6


def _covers(burst: Burst, span: Span, stream: Stream) -> bool:
    """Whether a span's glimpses were of this burst, or of its harmonics."""
    reach = 4 * symbol_samples(burst, stream.sample_rate_hz)
    if span.start > burst.stop_sample + reach or span.stop < burst.start_sample - reach:
        return False
    if _resembles(span.chirps, burst, stream):
        return True
    slopes = _slope_ratio(span.chirps, burst)
    weaker = 10 * math.log10(max(span.chirps.power, 1e-60)) < burst.rssi_dbfs - 6
    return weaker and round(slopes) % 2 == 1 and abs(slopes / round(slopes) - 1) < 0.01


def _mismeasured(burst: Burst, understood: Sequence[Burst], stream: Stream) -> bool:
    """A bandwidth that is slightly wrong still finds a known signal's preamble, but never its header."""
    if has_header(burst, stream.sample_rate_hz) or burst.bandwidth_hz in STANDARD_HZ:
        return False
    chirps = Chirps(carrier_hz(burst) - stream.center_hz, burst.bandwidth_hz, burst.sf)
    return any(_resembles(chirps, other, stream) for other in understood)


def _exact_bandwidths(bursts: Sequence[Burst]) -> list[Burst]:
    """The receiver's measure of the chip clock corrects a bandwidth that is not standard."""
    known: list[float] = []
    corrected = []
    for burst in bursts:
        if burst.bandwidth_hz not in STANDARD_HZ:
            measured_hz = burst.bandwidth_hz * (1 + burst.clock_offset_ppm * 1e-6)
            exact_hz = next((each for each in known if abs(each / measured_hz - 1) < _CLOCKS), None)
            if exact_hz is None:
                exact_hz = roundest(measured_hz * (1 - _CLOCKS / 3), measured_hz * (1 + _CLOCKS / 3))
                known.append(exact_hz := standard_near(measured_hz, _CLOCKS) or exact_hz)
            burst = replace(burst, bandwidth_hz=exact_hz)
        corrected.append(burst)
    return corrected


def confirm(stream: Stream, candidates: Sequence[Candidate]) -> tuple[list[Burst], list[Candidate]]:
    """At least one burst of each signal, and the clear chirps in which the receiver found no preamble."""
    rate_hz = stream.sample_rate_hz

    def glimpses(candidate: Candidate) -> int:
        return sum(span.rising + span.falling for span in candidate.spans)

    def unexplained(bursts: Sequence[Burst]) -> list[Candidate]:
        return [
            candidate
            for candidate in candidates
            if not any(_covers(burst, span, stream) for span in candidate.spans for burst in bursts)
        ]

    # The way that most of a burst's chirps run decides which way up a preamble with no header is.
    candidates = sorted(candidates, key=glimpses, reverse=True)
    first = [each for c in candidates for each in _stretches(stream, c, c.chirps, c.falling)]
    listen(stream, first)
    bursts = _heard(first, rate_hz)
    second = [
        stretch
        for c in unexplained([burst for burst in bursts if has_header(burst, rate_hz)])
        for chirps, mirrored in (
            (c.chirps, not c.falling),
            *((other, c.falling) for other in _alternatives(c.chirps) if c in unexplained(bursts)),
        )
        for stretch in _stretches(stream, c, chirps, mirrored)
    ]
    listen(stream, second)
    bursts += [burst for burst in _heard(second, rate_hz) if has_header(burst, rate_hz)]
    understood = [burst for burst in bursts if has_header(burst, rate_hz)]
    bursts = without_ghosts([each for each in bursts if not _mismeasured(each, understood, stream)], rate_hz)
    strays = [
        c
        for c in unexplained(bursts)
        if glimpses(c) >= _LEAST_GLIMPSES and not any(_resembles(c.chirps, each, stream) for each in bursts)
    ]
    return [each for each in _exact_bandwidths(bursts) if receivable(each.bandwidth_hz, rate_hz)], strays
