"""What each network's module offers, and the little that the modules share."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from rxd.config.decode import Keys

Fields = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Reading:
    """A payload's fields. It is `certain` if chance cannot explain the fit, as when a key opened it."""

    fields: Fields
    certain: bool = False


@dataclass(frozen=True, slots=True)
class Sender:
    """Who sent a packet. Most packets do not carry the name."""

    id: str
    name: str | None = None


class Decoder(Protocol):
    sync_words: ClassVar[tuple[int, ...]]

    def __init__(self, keys: Keys) -> None: ...

    def read(self, payload: bytes) -> Reading | None:
        """None unless the payload has this network's form."""

    @staticmethod
    def summary(fields: Mapping[str, Any]) -> str:
        """One line about what `read` gave. It holds text from the air, unescaped."""

    @staticmethod
    def sender(fields: Mapping[str, Any]) -> Sender | None:
        """The sender, where the packet tells."""


def utf8(data: bytes) -> str | None:
    """None unless `data` is UTF-8. Firmware cuts long text at a byte count, so a broken end is dropped."""
    try:
        return codecs.getincrementaldecoder("utf-8")().decode(data, final=False)
    except UnicodeError:
        return None


def place(latitude: float, longitude: float, altitude_m: float | None = None) -> str:
    """Degrees to five decimals, which is about a metre."""
    return f"{latitude:.5f}, {longitude:.5f}" + ("" if altitude_m is None else f", {altitude_m:.0f} m")


def on_earth(latitude: float, longitude: float) -> bool:
    return abs(latitude) <= 90 and abs(longitude) <= 180
