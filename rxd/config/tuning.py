"""Fits channels into a band: checks a given centre and rate, or chooses them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from rxd.channel import Channel
from rxd.config.source import PLUTO_MAX_RATE_HZ, PLUTO_MIN_RATE_HZ
from rxd.errors import InputError
from rxd.units import MAX_SAMPLE_RATE_HZ, format_hz, format_rate

USABLE_FRACTION = 0.8  # of the band; beyond it a radio's filter droops and aliases
DC_CLEARANCE_HZ = 25_000.0  # a 25 ppm crystal moves a channel by 22 kHz at 868 MHz

_LOWEST_CHOSEN_RATE_HZ = 1e6
_LOWEST_RADIO_FREQUENCY_HZ = 10e3


@dataclass(frozen=True, slots=True)
class _Radio:
    ranges_hz: tuple[tuple[float, float], ...] = ((0, MAX_SAMPLE_RATE_HZ),)
    sustained_hz: float = 4e6  # above this, samples are dropped or the CPU is wasted
    extra_rates_hz: tuple[float, ...] = ()  # worth trying, though no multiple of the bandwidth


def _only(*rates_hz: float) -> _Radio:
    return _Radio(tuple((rate, rate) for rate in rates_hz), max(rates_hz[0], 4e6), rates_hz)


_PLUTO = _Radio(((PLUTO_MIN_RATE_HZ, PLUTO_MAX_RATE_HZ),), extra_rates_hz=(PLUTO_MAX_RATE_HZ,))
_RADIOS = {
    "pluto": _PLUTO,
    "plutosdr": _PLUTO,
    "rtlsdr": _Radio(((225_001, 300_000), (900_001, 3.2e6)), 2.4e6, (2.4e6, 3.2e6)),
    "hackrf": _only(*(n * 1e6 for n in range(2, 21))),
    "airspy": _only(2.5e6, 10e6),
}


def _edges(channel: Channel) -> tuple[float, float]:
    return channel.frequency_hz - channel.bandwidth_hz / 2, channel.frequency_hz + channel.bandwidth_hz / 2


def _span(channels: Sequence[Channel]) -> tuple[float, float]:
    lows, highs = zip(*map(_edges, channels), strict=True)
    return min(lows), max(highs)


def _reach_hz(channels: Sequence[Channel], center_hz: float) -> float:
    low, high = _span(channels)
    return max(center_hz - low, high - center_hz)


def _clearance_hz(channels: Sequence[Channel], center_hz: float) -> float:
    """From the DC spike to the nearest channel's edge; negative inside a channel."""
    return min(abs(c.frequency_hz - center_hz) - c.bandwidth_hz / 2 for c in channels)


def check_channels(channels: Sequence[Channel], sample_rate_hz: float, center_hz: float) -> None:
    """Raise `InputError` unless each channel lies inside the band, at two samples a chip or more."""
    for number, channel in enumerate(channels, start=1):
        frequency_hz, bandwidth_hz = channel.frequency_hz, channel.bandwidth_hz
        if sample_rate_hz < 2 * bandwidth_hz * (1 - 1e-9):
            raise InputError(
                f"channel[{number}].bandwidth_hz is {format_hz(bandwidth_hz)}, which needs a sample rate "
                f"(sample_rate_hz) of at least {format_rate(2 * bandwidth_hz)}, "
                f"not {format_rate(sample_rate_hz)}"
            )
        room_hz = (sample_rate_hz - bandwidth_hz) / 2
        if abs(frequency_hz - center_hz) <= room_hz * (1 + 1e-9):
            continue
        hint = ""
        if center_hz == 0:
            hint = ". With no centre, frequencies are offsets: give --center or center_hz"
        elif abs(frequency_hz) <= room_hz:
            hint = f". If it is an offset from the centre, write {format_hz(center_hz + frequency_hz)}"
        for unit, scale in (("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)):
            if center_hz and abs(frequency_hz * scale - center_hz) < min(abs(center_hz) / 10, 50e6):
                hint = f'. It looks like {unit}: write "{frequency_hz:.10g} {unit}"'
        raise InputError(
            f"channel[{number}].frequency_hz is {format_hz(frequency_hz)}, outside the band: at "
            f"{format_rate(sample_rate_hz)} around {format_hz(center_hz)}, a {format_hz(bandwidth_hz)} "
            f"channel must lie from {format_hz(center_hz - room_hz)} "
            f"to {format_hz(center_hz + room_hz)}{hint}"
        )


def _takes(radio: _Radio, rate_hz: float) -> bool:
    return any(low <= rate_hz <= high for low, high in radio.ranges_hz)


def _rates(channels: Sequence[Channel], radio: _Radio) -> list[float]:
    """The rates worth choosing from, lowest first: the narrowest bandwidth times 2ⁿ or 3 × 2ⁿ."""
    narrowest_hz = min(channel.bandwidth_hz for channel in channels)
    floor_hz = max(2 * max(channel.bandwidth_hz for channel in channels), _LOWEST_CHOSEN_RATE_HZ)
    multiples = (float(round(narrowest_hz * m * 2**n)) for m in (2, 3) for n in range(20))
    return sorted(r for r in {*multiples, *radio.extra_rates_hz} if r >= floor_hz and _takes(radio, r))


def _best_center(
    channels: Sequence[Channel], avoided: Sequence[Channel], rate_hz: float, part: float
) -> float:
    """The centre furthest from `avoided` and the band's edges that has `channels` in `part` of the band."""
    low, high = _span(channels)
    lowest, highest = high - part * rate_hz / 2, low + part * rate_hz / 2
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


def choose_tuning(
    channels: Sequence[Channel],
    radio: str | None = None,
    sample_rate_hz: float | None = None,
    center_hz: float | None = None,
) -> tuple[float, float]:
    """The rate and centre, of which any that is given stays as it is.

    The rate is the lowest that holds the channels in the clean part of the band with the DC spike clear of
    them. Where `radio` cannot sustain one, the spike goes into a wide channel, where it costs least.
    """
    model = _RADIOS.get(radio or "", _Radio())
    low, high = _span(channels)
    if radio and center_hz is None and low < _LOWEST_RADIO_FREQUENCY_HZ:
        lowest = min(channel.frequency_hz for channel in channels)
        raise InputError(
            f'frequency_hz is {format_hz(lowest)}; a radio needs the full frequency, as in "868.1 MHz"'
        )
    if sample_rate_hz is not None and not _takes(model, sample_rate_hz) and radio in ("pluto", "rtlsdr"):
        ranges = " or ".join(f"{format_rate(low)} to {format_rate(high)}" for low, high in model.ranges_hz)
        raise InputError(f"source.sample_rate_hz is {format_rate(sample_rate_hz)}; {radio} takes {ranges}")
    rates = _rates(channels, model) if sample_rate_hz is None else [sample_rate_hz]
    if not rates:
        raise InputError(f"bandwidth_hz is too wide: {radio} has no sample rate of twice as much")
    if center_hz is None and radio is None and max(-low, high) <= (sample_rate_hz or model.sustained_hz) / 2:
        center_hz = 0.0  # the frequencies are offsets

    narrowest_hz = min(channel.bandwidth_hz for channel in channels)
    narrow = [channel for channel in channels if channel.bandwidth_hz == narrowest_hz]
    sustained = [rate for rate in rates if rate <= model.sustained_hz]
    # From the best terms to the worst: the rates to try, the channels to keep the spike off, the band's part.
    for choices, avoided, part in (
        (sustained, channels, USABLE_FRACTION),
        (sustained, narrow, USABLE_FRACTION),
        (sustained, channels, 0.9),
        (sustained, (), 0.9),
        (rates, channels, USABLE_FRACTION),
        (rates, (), USABLE_FRACTION),
        (rates[-1:], channels, 1.0),
        (rates[-1:], (), 1.0),
    ):
        for rate_hz in choices:
            center = (
                _best_center(channels, avoided or channels, rate_hz, part) if center_hz is None else center_hz
            )
            clear = not avoided or center_hz is not None or _clearance_hz(avoided, center) >= DC_CLEARANCE_HZ
            if clear and _reach_hz(channels, center) <= part * rate_hz / 2 + 1:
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
    notes = []
    for number, channel in enumerate(channels, start=1):
        which = (
            f"channel {number} ({format_hz(channel.frequency_hz)}, {format_hz(channel.bandwidth_hz)} wide)"
        )
        if _clearance_hz([channel], center_hz) < 0:
            notes.append(f"the radio's DC spike, at the centre, lies inside {which}")
        if _reach_hz([channel], center_hz) > USABLE_FRACTION * sample_rate_hz / 2 + 1:
            notes.append(f"{which} is near the band's edge, where the radio's filter weakens it")
    if radio in ("pluto", "plutosdr", "rtlsdr") and sample_rate_hz > _RADIOS[radio].sustained_hz:
        notes.append(f"above {format_rate(_RADIOS[radio].sustained_hz)}, {radio} may drop samples")
    return notes
