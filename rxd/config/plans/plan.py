"""A plan, and how the names of plans are compared."""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources
from typing import Any

from rxd.channel import Channel, LoraOptions
from rxd.config.decode import Network

_SYNC_WORDS: dict[Network, int] = {"lorawan": 0x34, "meshtastic": 0x2B, "meshcore": 0x12, "aprs": 0x12}


@dataclass(frozen=True, slots=True)
class Plan:
    name: str
    description: str
    network: Network
    channels: tuple[Channel, ...]
    # Set for a whole band, of which a radio takes the part that it can cover: the frequency most in use.
    busiest_hz: float | None = None

    @property
    def whole_band(self) -> bool:
        return self.busiest_hz is not None


def letters(name: str) -> str:
    """`name` without what people vary: letter case and separators."""
    return re.sub(r"[\s_./:()-]", "", name.lower())


def read_data(network: Network) -> dict[str, Any]:
    return tomllib.loads(resources.files(__package__).joinpath(f"{network}.toml").read_text("utf-8"))


def lora_channel(network: Network, frequency_hz: float, bandwidth_hz: float, sfs: Iterable[int]) -> Channel:
    return Channel(
        frequency_hz=float(round(frequency_hz)),
        bandwidth_hz=float(bandwidth_hz),
        waveforms=("lora",),
        sfs=tuple(sorted(sfs)),
        lora=LoraOptions(sync_words=(_SYNC_WORDS[network],)),
    )
