"""Meshtastic's plans. A node's frequency follows from its region, its preset, and a slot or channel name."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rxd.channel import Channel
from rxd.config.plans.plan import Plan, letters, lora_channel, read_data
from rxd.config.problems import nearest
from rxd.errors import InputError

MAX_CHANNEL_NAME_BYTES = 11  # the firmware's limit
# Two frequencies further apart than this do not fit an RTL-SDR together.
_WIDEST_PAIR_HZ = 1.8e6
# How alike a misspelt preset must be to a real one. Any lower, and the rest of a country's name can pass.
_LIKENESS = 0.75


@dataclass(frozen=True, slots=True)
class _Preset:
    name: str
    spellings: tuple[str, ...]
    bandwidth_hz: float
    sf: int


@dataclass(frozen=True, slots=True)
class _Region:
    name: str
    spellings: tuple[str, ...]
    low_hz: int
    high_hz: int
    presets: tuple[_Preset, ...]  # the default comes first
    slot_hz: float  # 0 where a slot is as wide as the preset's signal
    gap_hz: float
    default_slot: int | None

    def plan_name(self, preset: _Preset | None, ending: str = "") -> str:
        return f"meshtastic-{letters(self.name)}" + (f"-{preset.name.lower()}" if preset else "") + ending

    def slots_in_band(self, preset: _Preset) -> float:
        """How many slots the band has room for, before any rounding."""
        pitch_hz = (self.slot_hz or preset.bandwidth_hz) + self.gap_hz
        return (self.high_hz - self.low_hz + self.gap_hz) / pitch_hz

    def channel(self, preset: _Preset, slot: int, sfs: Iterable[int] = ()) -> Channel:
        """Slots count from 1, as in the app."""
        width_hz = self.slot_hz or preset.bandwidth_hz
        frequency_hz = self.low_hz + width_hz / 2 + (slot - 1) * (width_hz + self.gap_hz)
        return lora_channel("meshtastic", frequency_hz, preset.bandwidth_hz, sfs or [preset.sf])


@functools.cache
def _regions() -> tuple[_Region, ...]:
    data = read_data("meshtastic")

    def preset(name: str, bandwidth_factor: float) -> _Preset:
        table = data["presets"][name]
        spellings = tuple(map(letters, [name, *table.get("aliases", ())]))
        return _Preset(name, spellings, table["khz"] * 1e3 * bandwidth_factor, table["sf"])

    return tuple(
        _Region(
            name=name,
            spellings=tuple(map(letters, [name, *table.get("aliases", ())])),
            low_hz=round(table["mhz"][0] * 1e6),
            high_hz=round(table["mhz"][1] * 1e6),
            presets=tuple(
                preset(each, table.get("bandwidth_factor", 1))
                for each in data["preset_lists"][table.get("presets", "standard")]
            ),
            slot_hz=table.get("slot_khz", 0) * 1e3,
            gap_hz=table.get("gap_khz", 0) * 1e3,
            default_slot=table.get("default_slot"),
        )
        for name, table in data["regions"].items()
    )


@functools.cache
def _spellings() -> dict[str, tuple[_Region, _Preset | None]]:
    """Every way to name a region, alone or with one of its presets before or after it."""
    found: dict[str, tuple[_Region, _Preset | None]] = {}
    for region in _regions():
        for word in region.spellings:
            found[word] = (region, None)
            for preset in region.presets:
                for each in preset.spellings:
                    found[word + each] = found[each + word] = (region, preset)
    return found


def preset_names() -> tuple[str, ...]:
    """The names that a channel goes by until it is given one. `Custom` is for settings that are no preset."""
    return (*dict.fromkeys(preset.name for region in _regions() for preset in region.presets), "Custom")


def plan_names() -> Iterator[str]:
    for region in _regions():
        yield from (region.plan_name(preset) for preset in region.presets)
        yield region.plan_name(None, "-all")


def find_plan(words: str, channel_name: str | None) -> Plan | None:
    """The plan for the `letters` that follow "meshtastic", or None. Raises `InputError` for a bad slot."""
    parts = re.fullmatch(r"(?P<where>.*?)(?:slot(?P<slot>[0-9]{1,9})|(?P<all>all))?", words)
    if not parts or parts["where"] not in _spellings():
        return None
    region, preset = _spellings()[parts["where"]]
    if parts["all"]:
        return None if channel_name else _whole_band(region, preset)
    preset = preset or region.presets[0]
    # As in the app, a slot overrides the name, and slot 0 leaves the choice to the name.
    if slot := int(parts["slot"] or 0):
        return _in_slot(region, preset, slot)
    return _by_name(region, preset, channel_name)


def _slot_count(region: _Region, preset: _Preset) -> int:
    return math.floor(region.slots_in_band(preset) + 0.5)


def _described(region: _Region, preset: _Preset, slot: int) -> str:
    return f"Meshtastic {preset.name}, region {region.name}, slot {slot}"


def _in_slot(region: _Region, preset: _Preset, slot: int) -> Plan:
    if slot > (count := _slot_count(region, preset)):
        raise InputError(f"{preset.name} in region {region.name} has slots 1 to {count}, not {slot}")
    name = region.plan_name(preset, f"-slot{slot}")
    return Plan(name, _described(region, preset, slot), "meshtastic", (region.channel(preset, slot),))


def _by_name(region: _Region, preset: _Preset, channel_name: str | None) -> Plan:
    hashed = (channel_name or preset.name).encode(errors="surrogateescape")
    if len(hashed) > MAX_CHANNEL_NAME_BYTES:
        raise InputError(f"a Meshtastic channel's name has at most {MAX_CHANNEL_NAME_BYTES} bytes")
    digest = functools.reduce(lambda digest, byte: (digest * 33 + byte) % 2**32, hashed, 5381)  # djb2
    slot = region.default_slot or digest % _slot_count(region, preset) + 1
    channels, description = [region.channel(preset, slot)], _described(region, preset, slot)
    # Before 2.8 the firmware rounded the count of slots down, which moves the default in a few regions.
    older_slot = region.default_slot or digest % math.floor(region.slots_in_band(preset)) + 1
    if older_slot != slot:
        description += f" ({older_slot} before firmware 2.8)"
        older = region.channel(preset, older_slot)
        if abs(older.frequency_hz - channels[0].frequency_hz) + preset.bandwidth_hz <= _WIDEST_PAIR_HZ:
            channels.append(older)
    name = region.plan_name(preset, f"@{channel_name}" if channel_name else "")
    return Plan(name, description, "meshtastic", tuple(channels))


def _whole_band(region: _Region, only: _Preset | None) -> Plan:
    """Presets of one bandwidth have the same slots, so they share a channel in each."""
    presets = [only] if only else region.presets
    by_bandwidth: dict[float, list[_Preset]] = {}
    for preset in presets:
        by_bandwidth.setdefault(preset.bandwidth_hz, []).append(preset)
    channels = tuple(
        region.channel(group[0], slot, [preset.sf for preset in group])
        for group in by_bandwidth.values()
        for slot in range(1, _slot_count(region, group[0]) + 1)
    )
    description = f"Meshtastic {only.name if only else 'on every preset'}, region {region.name}"
    busiest_hz = _by_name(region, presets[0], None).channels[0].frequency_hz
    name = region.plan_name(only, "-all")
    return Plan(name, f"{description}, every slot in reach", "meshtastic", channels, busiest_hz)


def advice(words: str) -> str:
    """What to say about `words` that are no plan. It proposes a plan only in a region that they name."""
    presets = [each for region in _regions() for preset in region.presets for each in preset.spellings]
    named = [(word, region) for region in _regions() for word in region.spellings if words.startswith(word)]
    for word, region in sorted(named, key=lambda pair: -len(pair[0])):
        rest = words.removeprefix(word)
        own = {each: preset for preset in region.presets for each in preset.spellings}
        if (numbered := re.fullmatch(r"([a-z]+?)(?:ch|channel)?([0-9]{1,3})", rest)) and numbered[1] in own:
            return f"did you mean {region.plan_name(own[numbered[1]], f'-slot{numbered[2]}')}?"
        # Digits after a region's letters are another band, as in "eu915".
        if rest.isalpha() and (close := nearest(rest, presets, _LIKENESS)):
            if close in own:
                return f"did you mean {region.plan_name(own[close])}?"
            return f"region {region.name} has the presets {', '.join(p.name for p in region.presets)}."
    example = ", as in meshtastic-us-longfast or meshtastic-eu868-longfast" if words in ("", *presets) else ""
    return f"name the node's region{example}: {' '.join(region.name for region in _regions())}."
