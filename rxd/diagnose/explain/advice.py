"""Something that a user should know about a recording, and the flags that deal with it."""

from dataclasses import dataclass

from rxd.units import format_hz


@dataclass(frozen=True, slots=True)
class Finding:
    kind: str  # docs/inspect.md lists them
    message: str
    flags: tuple[str, ...] = ()  # words for `rxd replay`

    def __str__(self) -> str:
        return f"{self.message}. Try: {' '.join(self.flags)}" if self.flags else self.message


def hz_flag(value_hz: float) -> str:
    """`868.1M`: one word that a flag reads back."""
    return format_hz(value_hz).replace(" ", "").removesuffix("Hz")
