"""A chirp receiver for SDRs: PSK-CSS and LoRa.

The public API (docs/python.md) is the names here, and `open_recording` and `Hints` in `rxd.recordings`.
Everything else may change in any release.
"""

from typing import TYPE_CHECKING, Any

from rxd.channel import Channel, LoraHeader, LoraOptions, RawFormat
from rxd.errors import InputError

if TYPE_CHECKING:
    from rxd.api import Burst, Outcome, Packet, decode, decode_file, modulate

__all__ = [
    "Burst",
    "Channel",
    "InputError",
    "LoraHeader",
    "LoraOptions",
    "Outcome",
    "Packet",
    "RawFormat",
    "decode",
    "decode_file",
    "modulate",
]


def __getattr__(name: str) -> Any:
    """numpy and the receiver load on first use, so that the command line starts without them."""
    if name not in __all__:
        raise AttributeError(f"module 'rxd' has no attribute {name!r}")
    from rxd import api

    return getattr(api, name)
