"""Fits channels into a band: checks a given centre and rate, or chooses them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rxd.channel import MIN_SAMPLES_PER_CHIP, Channel
from rxd.config.source import PLUTO_MAX_RATE_HZ, PLUTO_MIN_RATE_HZ
from rxd.errors import InputError
from rxd.units import MAX_SAMPLE_RATE_HZ, format_hz, format_rate

USABLE_FRACTION = 0.8  # of the band; beyond it a radio's filter droops and aliases
DC_CLEARANCE_HZ = 25_000.0  # a 25 ppm crystal moves a channel by 22 kHz at 868 MHz
CARRIER_ROOM = 0.4  # of a channel's bandwidth: how far off tune the receiver still finds a transmitter

_CHOSEN_SAMPLES_PER_CHIP = 2  # at least; with fewer, a transmitter that is off tune leaves the band
_STRETCHED_FRACTION = 0.9  # of the band, used before a rate that the radio cannot sustain
_LOWEST_CHOSEN_RATE_HZ = 1e6  # lower rates save little, and radios filter them less well
_LOWEST_RADIO_FREQUENCY_HZ = 10e3  # a channel below this was meant as an offset, or in another unit
_USUAL_SUSTAINED_HZ = 4e6
_MOST_DOUBLINGS = 20  # take the narrowest bandwidth past the highest rate
_MOST_NAMED = 3  # channels that get a note each; more share one
_ROUNDING_HZ = 1.0  # centres are chosen in whole hertz
_SLACK = 1e-9  # relative, for floating-point error
_SAME_BAND_HZ = 50e6  # a frequency that lands this near the centre in another unit was meant in that unit

RateRanges = Sequence[tuple[float, float]]  # each from a lowest to a highest rate, which may be equal


@dataclass(frozen=True, slots=True)
class RadioModel:
    """What rxd knows of a kind of radio before it has opened one."""

    ranges_hz: RateRanges = ((0, MAX_SAMPLE_RATE_HZ),)
    sustained_hz: float = _USUAL_SUSTAINED_HZ  # above this, samples are dropped or the CPU is wasted
    extra_rates_hz: tuple[float, ...] = ()  # worth trying, though no multiple of the bandwidth
    least_advised_hz: float = 0.0  # below this, the radio lets its neighbours alias in
    filter_fraction: float = 1.0  # of the rate: the widest that the analogue filter should be

    def takes(self, rate_hz: float) -> bool:
        return any(low <= rate_hz <= high for low, high in self.ranges_hz)

    def clean_fraction(self, fraction: float = USABLE_FRACTION) -> float:
        """`fraction` of the band, less what a filter narrower than the rate takes from it."""
        return fraction * self.filter_fraction


def _only(*rates_hz: float) -> RateRanges:
    return tuple((rate_hz, rate_hz) for rate_hz in rates_hz)


_PLUTO = RadioModel(((PLUTO_MIN_RATE_HZ, PLUTO_MAX_RATE_HZ),), extra_rates_hz=(PLUTO_MAX_RATE_HZ,))
_RADIOS = {
    "pluto": _PLUTO,
    "plutosdr": _PLUTO,
    "rtlsdr": RadioModel(((225_001, 300_000), (900_001, 3.2e6)), 2.4e6, (2.4e6, 3.2e6)),
    # Its maker advises 8 MS/s or more, and libhackrf keeps the filter within 75 % of the rate.
    "hackrf": RadioModel(
        _only(*(n * 1e6 for n in range(2, 21))), 8e6, least_advised_hz=8e6, filter_fraction=0.75
    ),
    "airspy": RadioModel(_only(2.5e6, 10e6)),  # an R2. A Mini reports 3 and 6 MS/s once it is open
}


def known_radio(*names: str) -> str:
    """The first of these names for one radio that rxd has a model for, or else the last."""
    return next((name.lower() for name in names if name.lower() in _RADIOS), names[-1].lower())


def radio_model(radio: str | None, offered_hz: RateRanges = ()) -> RadioModel:
    """The rates that an opened radio reports, `offered_hz`, take the place of those that rxd expected."""
    model = _RADIOS.get(radio or "", RadioModel())
    ranges_hz = tuple((low, high) for low, high in offered_hz if high > 0)
    return replace(model, ranges_hz=ranges_hz) if ranges_hz else model


def _edges(channel: Channel) -> tuple[float, float]:
    return channel.frequency_hz - channel.bandwidth_hz / 2, channel.frequency_hz + channel.bandwidth_hz / 2


def _span(channels: Sequence[Channel]) -> tuple[float, float]:
    lows, highs = zip(*map(_edges, channels), strict=True)
    return min(lows), max(highs)


def reach_hz(channels: Sequence[Channel], center_hz: float) -> float:
    """From the centre to the furthest edge of a channel."""
    low, high = _span(channels)
    return max(center_hz - low, high - center_hz)


def _clearance_hz(channels: Sequence[Channel], center_hz: float) -> float:
    """From the DC spike to the nearest channel's edge; negative inside a channel."""
    return min(abs(c.frequency_hz - center_hz) - c.bandwidth_hz / 2 for c in channels)


def check_channels(channels: Sequence[Channel], sample_rate_hz: float, center_hz: float) -> None:
    """Raise `InputError` unless each channel lies inside the band, with enough samples a chip."""
    for number, channel in enumerate(channels, start=1):
        frequency_hz, bandwidth_hz = channel.frequency_hz, channel.bandwidth_hz
        least_hz = MIN_SAMPLES_PER_CHIP * bandwidth_hz
        if sample_rate_hz < least_hz * (1 - _SLACK):
            raise InputError(
                f"channel[{number}].bandwidth_hz is {format_hz(bandwidth_hz)}, which needs a sample rate "
                f"(sample_rate_hz) of at least {format_rate(least_hz)}, "
                f"not {format_rate(sample_rate_hz)}"
            )
        room_hz = (sample_rate_hz - bandwidth_hz) / 2
        if abs(frequency_hz - center_hz) <= room_hz * (1 + _SLACK):
            continue
        hint = ""
        if center_hz == 0:
            hint = ". With no centre, frequencies are offsets: give --center or center_hz"
        elif abs(frequency_hz) <= room_hz:
            hint = f". If it is an offset from the centre, write {format_hz(center_hz + frequency_hz)}"
        for unit, scale in (("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)):
            if center_hz and abs(frequency_hz * scale - center_hz) < min(abs(center_hz) / 10, _SAME_BAND_HZ):
                hint = f'. It looks like {unit}: write "{frequency_hz:.10g} {unit}"'
        raise InputError(
            f"channel[{number}].frequency_hz is {format_hz(frequency_hz)}, outside the band: at "
            f"{format_rate(sample_rate_hz)} around {format_hz(center_hz)}, a {format_hz(bandwidth_hz)} "
            f"channel must lie from {format_hz(center_hz - room_hz)} "
            f"to {format_hz(center_hz + room_hz)}{hint}"
        )


def _rates(channels: Sequence[Channel], model: RadioModel) -> list[float]:
    """The rates worth choosing from, lowest first.

    The channel filter is cheapest at the narrowest bandwidth times 2ⁿ or 3 × 2ⁿ. Where those end, a radio's
    listed rates follow. A radio with no rate that is worth choosing still has its highest.
    """
    narrowest_hz = min(channel.bandwidth_hz for channel in channels)
    widest_hz = max(channel.bandwidth_hz for channel in channels)
    multiples = (float(round(narrowest_hz * m * 2**n)) for m in (2, 3) for n in range(_MOST_DOUBLINGS))
    floor_hz = max(_CHOSEN_SAMPLES_PER_CHIP * widest_hz, model.least_advised_hz, _LOWEST_CHOSEN_RATE_HZ)
    rates = {rate for rate in (*multiples, *model.extra_rates_hz) if model.takes(rate)}
    last_cheap_hz = max((rate for rate in rates if rate <= model.sustained_hz), default=0.0)
    rates |= {low for low, high in model.ranges_hz if low == high > last_cheap_hz}
    highest_hz = max(high for _, high in model.ranges_hz)
    last_resort = [highest_hz] if highest_hz >= MIN_SAMPLES_PER_CHIP * widest_hz else []
    return sorted(rate for rate in rates if rate >= floor_hz) or last_resort


class _Terms(NamedTuple):
    """What a choice of rate and centre must meet."""

    rates_hz: Sequence[float]  # to try, in this order
    avoided: Sequence[Channel]  # the DC spike must be clear of these
    fraction: float  # of the band, which must hold every channel
    carrier_room: float  # the band must also hold a transmitter that is this many bandwidths off tune


def _terms(channels: Sequence[Channel], model: RadioModel, rates: Sequence[float]) -> list[_Terms]:
    """From the best to the worst."""
    narrowest_hz = min(channel.bandwidth_hz for channel in channels)
    narrow = [channel for channel in channels if channel.bandwidth_hz == narrowest_hz]
    sustained = [rate for rate in rates if rate <= model.sustained_hz]
    clean, stretched = model.clean_fraction(), model.clean_fraction(_STRETCHED_FRACTION)
    return [
        _Terms(sustained, channels, clean, CARRIER_ROOM),
        _Terms(sustained, narrow, clean, CARRIER_ROOM),
        _Terms(sustained, channels, stretched, CARRIER_ROOM),
        _Terms(sustained, (), stretched, CARRIER_ROOM),
        _Terms(sustained, channels, stretched, 0),
        _Terms(sustained, (), stretched, 0),
        _Terms(rates, channels, clean, CARRIER_ROOM),
        _Terms(rates, (), clean, 0),
        _Terms(rates[-1:], channels, 1.0, 0),
        _Terms(rates[-1:], (), 1.0, 0),
    ]


def _best_center(channels: Sequence[Channel], terms: _Terms, rate_hz: float) -> float:
    """Of the centres that hold the channels, the furthest from the avoided ones and from the band's edges."""
    low, high = _span(channels)
    avoided, part_hz = terms.avoided or channels, terms.fraction * rate_hz / 2
    widened = [replace(c, bandwidth_hz=(1 + 2 * terms.carrier_room) * c.bandwidth_hz) for c in channels]
    wide_low, wide_high = _span(widened)
    lowest, highest = max(high - part_hz, wide_high - rate_hz / 2), min(low + part_hz, wide_low + rate_hz / 2)
    if lowest > highest:
        return (low + high) / 2
    edges = sorted(itertools.chain.from_iterable(map(_edges, avoided)))
    spots = [(low + high) / 2 + side * rate_hz / 4 for side in (-1, 1)]
    spots += [(left + right) / 2 for left, right in itertools.pairwise(edges)] + [lowest, highest]
    return max(
        (float(round(min(max(spot, lowest), highest))) for spot in spots),
        key=lambda center_hz: (
            round(
                min(_clearance_hz(avoided, center_hz), rate_hz / 2 - max(center_hz - low, high - center_hz))
            ),
            -abs(center_hz - (low + high) / 2),
        ),
    )


def _holds(channels: Sequence[Channel], terms: _Terms, rate_hz: float, center_hz: float) -> bool:
    off_tune_hz = max(reach_hz([c], center_hz) + terms.carrier_room * c.bandwidth_hz for c in channels)
    return (
        reach_hz(channels, center_hz) <= terms.fraction * rate_hz / 2 + _ROUNDING_HZ
        and off_tune_hz <= rate_hz / 2 + _ROUNDING_HZ
    )


def choose_tuning(
    channels: Sequence[Channel],
    radio: str | None = None,
    sample_rate_hz: float | None = None,
    center_hz: float | None = None,
    offered_hz: RateRanges = (),
) -> tuple[float, float]:
    """The rate and centre, of which any that is given stays as it is.

    The rate is the lowest that holds the channels in the clean part of the band with the DC spike clear of
    them. Where `radio` cannot sustain one, the spike goes into a wide channel, where it costs least.
    """
    model = radio_model(radio, offered_hz)
    low, high = _span(channels)
    if radio and center_hz is None and low < _LOWEST_RADIO_FREQUENCY_HZ:
        lowest = min(channel.frequency_hz for channel in channels)
        raise InputError(
            f'frequency_hz is {format_hz(lowest)}; a radio needs the full frequency, as in "868.1 MHz"'
        )
    if sample_rate_hz is not None and not model.takes(sample_rate_hz) and radio in ("pluto", "rtlsdr"):
        ranges = " or ".join(f"{format_rate(low)} to {format_rate(high)}" for low, high in model.ranges_hz)
        raise InputError(f"source.sample_rate_hz is {format_rate(sample_rate_hz)}; {radio} takes {ranges}")
    rates = _rates(channels, model) if sample_rate_hz is None else [sample_rate_hz]
    if not rates:
        raise InputError(f"bandwidth_hz is too wide: {radio} has no sample rate that can hold it")
    if center_hz is None and radio is None and max(-low, high) <= (sample_rate_hz or model.sustained_hz) / 2:
        center_hz = 0.0  # the frequencies are offsets

    for terms in _terms(channels, model, rates):
        for rate_hz in terms.rates_hz:
            center = center_hz
            if center is None:
                center = _best_center(channels, terms, rate_hz)
                if terms.avoided and _clearance_hz(terms.avoided, center) < DC_CLEARANCE_HZ:
                    continue
            if _holds(channels, terms, rate_hz, center):
                return rate_hz, center
    if center_hz is not None:
        return rates[-1], center_hz  # `check_channels` names the channel that is outside
    limit = f"{radio or 'rxd'} reaches" if sample_rate_hz is None else "source.sample_rate_hz is"
    raise InputError(
        f"the channels (frequency_hz) span {format_hz(high - low)}, "
        f"from {format_hz(low)} to {format_hz(high)}, "
        f"but {limit} only {format_rate(rates[-1])}; drop some, or share them among several radios"
    )


def tuning_notes(
    channels: Sequence[Channel], radio: str, sample_rate_hz: float, center_hz: float
) -> list[str]:
    """What will cost a radio packets, though it is no error."""
    model = radio_model(radio)
    clean_hz = model.clean_fraction() * sample_rate_hz / 2 + _ROUNDING_HZ
    spiked, outer = [], []
    for number, channel in enumerate(channels, start=1):
        name = f"channel {number} ({format_hz(channel.frequency_hz)}, {format_hz(channel.bandwidth_hz)} wide)"
        if _clearance_hz([channel], center_hz) < 0:
            spiked.append(name)
        if reach_hz([channel], center_hz) > clean_hz:
            outer.append(name)
    if len(spiked) > _MOST_NAMED:
        spiked = [f"{len(spiked)} channels"]
    notes = [f"the radio's DC spike, at the centre, lies inside {name}" for name in spiked]
    if len(outer) > _MOST_NAMED:
        notes.append(f"{len(outer)} channels are near the band's edge, where the radio's filter weakens them")
    else:
        notes += [f"{name} is near the band's edge, where the radio's filter weakens it" for name in outer]
    if radio in ("pluto", "plutosdr", "rtlsdr") and sample_rate_hz > model.sustained_hz:
        notes.append(f"above {format_rate(model.sustained_hz)}, {radio} may drop samples")
    if sample_rate_hz < model.least_advised_hz:
        notes.append(f"below {format_rate(model.least_advised_hz)}, {radio} lets its neighbours alias in")
    return notes
