"""The plans whose files list their frequencies: LoRaWAN, MeshCore and LoRa APRS."""

import functools
from collections.abc import Iterator
from typing import Any

from rxd.channel import Channel
from rxd.config.decode import Network
from rxd.config.plans.plan import Plan, letters, lora_channel, read_data

# What people may put before a plan's name.
_PREFIXES: dict[Network, tuple[str, ...]] = {
    "lorawan": ("", "lorawan"),
    "meshcore": ("",),
    "aprs": ("", "lora"),
}
_SUB_BAND_WORDS = ("", "sb", "fsb", "subband")


@functools.cache
def listed_plans() -> dict[str, Plan]:
    """Each plan, under the `letters` of every name that it has."""
    plans = {}
    for network, prefixes in _PREFIXES.items():
        for name, table in read_data(network).items():
            for plan, names in _plans_of(network, name, table):
                plans.update({letters(prefix + each): plan for prefix in prefixes for each in names})
    return plans


def _plans_of(network: Network, name: str, table: dict[str, Any]) -> Iterator[tuple[Plan, list[str]]]:
    names, description = [name, *table.get("aliases", ())], table["description"]
    if not (sub_bands := table.get("sub_bands")):
        yield Plan(name, description, network, _channels(network, table)), names
        return
    every: list[Channel] = []
    for number in range(1, sub_bands["count"] + 1):
        channels = _channels(network, table, (number - 1) * sub_bands["step_mhz"])
        every += channels
        usual = number == sub_bands["usual"]
        if usual:
            busiest_hz = sum(channel.frequency_hz for channel in channels) / len(channels)
        plan = Plan(
            name if usual else f"{name}-{number}", f"{description}, sub-band {number}", network, channels
        )
        numbered = [f"{each}{word}{number}" for each in names for word in _SUB_BAND_WORDS]
        yield plan, numbered + (names if usual else [])
    plan = Plan(f"{name}-all", f"{description}, every sub-band in reach", network, tuple(every), busiest_hz)
    yield plan, [f"{each}-all" for each in names]


def _channels(network: Network, table: dict[str, Any], shift_mhz: float = 0) -> tuple[Channel, ...]:
    return tuple(
        lora_channel(network, (mhz + shift_mhz) * 1e6, group["khz"] * 1e3, sfs)
        for group in table["channels"]
        for sfs in [group["sf"] if isinstance(group["sf"], list) else [group["sf"]]]
        for mhz in group["mhz"]
    )
