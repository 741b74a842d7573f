"""Sample types, under SigMF's names, and their conversion to and from complex64."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Samples, Singles
from rxd.errors import InputError

COMMON_FORMATS = "cu8, ci8, ci16_le or cf32_le"

_CONTAINER_NAMES = ("auto", "wav", "sigmf", "sdriq", "npy")  # as a format, these leave it to the header
_NAME = re.compile(r"([cr])([fiu])(8|16|24|32|64)(?:[_-]?([lb])e)?(?::(planar|x[1-9]\d{0,2}))?", re.ASCII)
_ALIASES = {
    "cs8": "ci8",
    "sc8": "ci8",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs32": "ci32",
    "fc32": "cf32",
    "fc64": "cf64",
    "complex64": "cf32",
    "complex128": "cf64",
}


@dataclass(frozen=True, slots=True)
class SampleFormat:
    kind: str  # "f", "i" or "u"
    bits: int  # of I alone
    big_endian: bool = False
    receivers: int = 1  # interleaved complex streams, of which the first is read
    planar: bool = False  # all I, then all Q
    full_scale_bits: int | None = None  # where the values do not fill their words

    @property
    def datatype(self) -> str:
        order = "" if self.bits == 8 else "_be" if self.big_endian else "_le"
        return f"c{self.kind}{self.bits}{order}"

    @property
    def name(self) -> str:
        """The text that `parse_format` takes."""
        return self.datatype + (":planar" if self.planar else f":x{self.receivers}" * (self.receivers > 1))

    @property
    def sample_bytes(self) -> int:
        return self.bits // 4 * self.receivers

    @property
    def _dtype(self) -> np.dtype[np.generic]:
        return np.dtype(f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8}")

    @property
    def _full_scale(self) -> float:
        # 64 bits is NumPy's default integer, not any radio's range.
        return 2.0 ** ((self.full_scale_bits or min(self.bits, 32)) - 1)

    def decode(self, raw: NDArray[np.uint8], out: Singles) -> Samples:
        """Whole samples at full scale 1.0: a view of `raw` where it is complex64 already, else of `out`."""
        if self.receivers > 1:
            raw = np.ascontiguousarray(raw.reshape(-1, self.sample_bytes)[:, : self.bits // 4]).reshape(-1)
        if self.bits == 24:
            words = np.zeros((len(raw) // 3, 4), np.uint8)
            for byte in range(3):
                words[:, 3 - byte if self.big_endian else 1 + byte] = raw[byte::3]
            return SampleFormat(self.kind, 32).decode(words.reshape(-1), out)
        values = raw.view(self._dtype)
        if values.dtype == np.float32:
            return values.view(np.complex64)
        out = out[: len(values)]
        if self.kind == "u" and self.bits > 8:
            values = (values ^ values.dtype.type(1 << (self.bits - 1))).view(f"i{self.bits // 8}")
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out, values, casting="unsafe")
        if self.kind == "u" and self.bits == 8:
            out -= np.float32(127.5)
        if self.kind != "f":
            out *= np.float32(1 / self._full_scale)
        return out.view(np.complex64)

    def encode(self, samples: Samples) -> tuple[bytes, int]:
        """The samples as bytes, and how many values were clipped to fit."""
        values = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if self.kind == "f":
            return values.astype(self._dtype, copy=False).tobytes(), 0
        scale = self._full_scale
        clipped = int(np.count_nonzero(np.abs(values) > 1))
        zero = 0.0 if self.kind == "i" else 127.5 if self.bits == 8 else scale
        low = -scale if self.kind == "i" else 0.0
        levels = np.rint(np.nan_to_num(values).astype(np.float64) * scale + zero).clip(
            low, low + 2 * scale - 1
        )
        if self.bits != 24:
            return levels.astype(self._dtype).tobytes(), clipped
        triples = levels.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :3]
        return (triples[:, ::-1] if self.big_endian else triples).tobytes(), clipped


def parse_format(text: str) -> SampleFormat:
    """A SigMF datatype, or a common other name for one. Little-endian where it does not say."""
    name, colon, layout = text.strip().lower().partition(":")
    match = _NAME.fullmatch(_ALIASES.get(name, name) + colon + layout)
    if match is None or (match[2] == "f" and match[3] in ("8", "24")):
        raise InputError(f"{text[:40]!r} is not a sample format; the usual ones are {COMMON_FORMATS}")
    if match[1] == "r":
        raise InputError(f"{text!r} is a real type, not IQ like c{name[1:]}")
    receivers = int(layout[1:]) if layout.startswith("x") else 1
    return SampleFormat(match[2], int(match[3]), match[4] == "b", receivers, layout == "planar")


def named_format(text: str | None) -> SampleFormat | None:
    """The format that a flag or key names, or None where it leaves that to the file."""
    return None if text is None or text.strip().lower() in _CONTAINER_NAMES else parse_format(text)
