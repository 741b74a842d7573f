"""Puts a config's own channels and its plans together, and fits a whole band's plan to the radio."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rxd.channel import Channel
from rxd.config.channel import MAX_CHANNELS
from rxd.config.plans.plan import Plan
from rxd.config.tuning import USABLE_FRACTION, choose_tuning
from rxd.errors import InputError
from rxd.units import format_hz, format_rate

# The part of the sampled band that is filled with slots. The outer ones are weakened by the radio's filter,
# but still worth hearing. The last hundredth on each side is room for a transmitter's frequency error.
COVERED_FRACTION = 0.98
# Where no rate is given, it is chosen for this much of the band, which every radio and small board sustains.
DEFAULT_SPAN_HZ = 1.9e6


@dataclass(frozen=True, slots=True)
class Lineup:
    """What to listen for, and as much as is known of the radio."""

    own: Sequence[Channel]
    plans: Sequence[Plan]
    radio: str | None = None
    sample_rate_hz: float | None = None
    center_hz: float | None = None

    def fixed(self) -> tuple[Channel, ...]:
        """The channels that must all be heard. An exact repeat counts once."""
        planned = (channel for plan in self.plans if not plan.whole_band for channel in plan.channels)
        return tuple(dict.fromkeys([*self.own, *planned]))

    def channels(self) -> tuple[Channel, ...]:
        """The fixed channels, then the slots of whole bands that are in reach. Raises `InputError`."""
        channels = list(self.fixed())
        for plan in (plan for plan in self.plans if plan.whole_band):
            rate_hz, center_hz = self.tuning()
            if not (covered := _within(plan.channels, rate_hz, center_hz)):
                low_hz, high_hz = _edges(plan.channels)
                hint = "; give the centre with --center or center_hz" if center_hz == 0 else ""
                raise InputError(
                    f"the plan {plan.name} runs from {format_hz(low_hz)} to {format_hz(high_hz)}, and none "
                    f"of its channels fits {format_rate(rate_hz)} around {format_hz(center_hz)}{hint}"
                )
            channels += _not_yet_heard(covered, channels)
            if len(channels) > MAX_CHANNELS:
                raise InputError(f"the plans have more than the limit of {MAX_CHANNELS} channels in reach")
        return tuple(channels)

    def tuning(self) -> tuple[float, float]:
        """The rate and the centre: as given, or else chosen for the fixed channels, or for the first band."""
        rate_hz, center_hz = self.sample_rate_hz, self.center_hz
        band = next((plan for plan in self.plans if plan.whole_band), None)
        if band is None or self.fixed():
            return choose_tuning(self.fixed(), self.radio, rate_hz, center_hz)
        low_hz, high_hz = _edges(band.channels)
        if center_hz is None and high_hz - low_hz <= (
            USABLE_FRACTION * rate_hz if rate_hz else DEFAULT_SPAN_HZ
        ):
            usable = [slot for slot in band.channels if not rate_hz or 2 * slot.bandwidth_hz <= rate_hz]
            return choose_tuning(usable or band.channels, self.radio, rate_hz)
        if center_hz is None:
            center_hz = _center_hz(band, rate_hz or DEFAULT_SPAN_HZ)
        # The tuner knows each radio's rates. It is asked for one that holds two channels this far apart.
        bandwidth_hz = min(slot.bandwidth_hz for slot in band.channels)
        reach_hz = (DEFAULT_SPAN_HZ - bandwidth_hz) / 2
        ends = [Channel(center_hz + side * reach_hz, bandwidth_hz) for side in (-1, 1)]
        return choose_tuning(ends, self.radio, rate_hz, center_hz)


def _edges(channels: Sequence[Channel]) -> tuple[float, float]:
    return (
        min(channel.frequency_hz - channel.bandwidth_hz / 2 for channel in channels),
        max(channel.frequency_hz + channel.bandwidth_hz / 2 for channel in channels),
    )


def _within(slots: Sequence[Channel], rate_hz: float, center_hz: float) -> list[Channel]:
    return [
        slot
        for slot in slots
        if 2 * slot.bandwidth_hz <= rate_hz
        and 2 * abs(slot.frequency_hz - center_hz) + slot.bandwidth_hz <= COVERED_FRACTION * rate_hz
    ]


def _not_yet_heard(slots: Sequence[Channel], channels: Sequence[Channel]) -> list[Channel]:
    """`slots` without the spreading factors that `channels` have there, lest a frame be reported twice."""
    heard = {replace(channel, sfs=(sf,)) for channel in channels for sf in channel.sfs}
    left = ((slot, tuple(sf for sf in slot.sfs if replace(slot, sfs=(sf,)) not in heard)) for slot in slots)
    return [replace(slot, sfs=sfs) for slot, sfs in left if sfs]


def _center_hz(band: Plan, span_hz: float) -> float:
    """A centre near the busiest slot that wastes little of `span_hz` outside the band.

    It lies on the edge of one of the widest slots, so that the radio's DC spike falls between channels.
    """
    assert band.busiest_hz is not None
    low_hz, high_hz = _edges(band.channels)
    widest_hz = max(slot.bandwidth_hz for slot in band.channels)
    margin_hz = min(span_hz, high_hz - low_hz) / 2
    # The step aside keeps the spike clear of the busiest slot itself, if the span has room for that.
    wanted_hz = min(
        max(band.busiest_hz - min(widest_hz, span_hz / 4), low_hz + margin_hz), high_hz - margin_hz
    )
    edges_hz = [slot.frequency_hz + widest_hz / 2 for slot in band.channels if slot.bandwidth_hz == widest_hz]
    return min(edges_hz, key=lambda edge_hz: abs(edge_hz - wanted_hz))
