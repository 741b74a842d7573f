"""Pictures for the report, as inline SVG and PNG."""

import base64
import math
import struct
import zlib
from dataclasses import dataclass
from html import escape

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from rxd.arrays import Floats, Samples, Singles
from rxd.diagnose.streams import Stream, numbered

_BINS, _COLUMNS = 256, 1000
_MOST_FRAMES = 16  # averaged in one column
_MOST_POINTS = 400
_COLOURS = np.array([(10, 14, 36), (38, 52, 120), (32, 140, 150), (140, 210, 110), (255, 244, 170)])


def spectrogram(stream: Stream) -> Singles:
    """`[frequency, time]` in dB, of a fixed size however long the stream is."""
    total = max(stream.total_samples or 0, 1)
    columns = min(_COLUMNS, max(1, total // (_BINS // 4)))
    sums, counts = np.zeros((columns, _BINS)), np.zeros(columns)
    hop = max(1, min(total // columns, max(_BINS, total // (columns * _MOST_FRAMES))))
    window = np.hanning(_BINS).astype(np.float32)
    held: Samples = np.zeros(_BINS // 2, np.complex64)
    for position, samples in numbered(stream):
        first = position + _BINS // 2 - len(held)  # the sample at the middle of the first whole frame
        held = np.concatenate([held, samples])
        starts = np.arange(-first % hop, len(held) - _BINS + 1, hop)
        if len(starts):
            frames = np.lib.stride_tricks.sliding_window_view(held, _BINS)[starts] * window
            where = np.minimum((first + starts) * columns // total, columns - 1)
            np.add.at(sums, where, np.abs(scipy.fft.fft(frames / _BINS)) ** 2)
            np.add.at(counts, where, 1)
        held = held[-(_BINS - 1) :]
    power = np.fft.fftshift(sums / np.maximum(counts, 1)[:, None], axes=1).T
    return np.asarray(10 * np.log10(np.maximum(power, power.max() * 1e-7 + 1e-60)), np.float32)


def png_uri(decibels: Singles) -> str:
    """A picture with the highest frequency at the top."""
    low = float(np.quantile(decibels, 0.3))
    high = max(float(np.quantile(decibels, 0.9995)), low + 10)
    pixels = np.clip((decibels[::-1] - low + 1) / (high - low + 1) * 63, 0, 63).astype(np.uint8)
    places = np.linspace(0, 63, len(_COLOURS))
    palette = np.stack([np.interp(np.arange(64), places, part) for part in _COLOURS.T], axis=1)
    chunks = (
        (b"IHDR", struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 3, 0, 0, 0)),
        (b"PLTE", palette.astype(np.uint8).tobytes()),
        (b"IDAT", zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes(), 6)),
        (b"IEND", b""),
    )
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks
    )
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    power = math.floor(math.log10((high - low) / most))
    step = next(m * 10.0**power for m in (1, 2, 5, 10) if (high - low) / (m * 10.0**power) <= most)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    values = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(value, f"{value:z.{decimals}f}") for value in values]


@dataclass(frozen=True, slots=True)
class Axes:
    """Maps values to the pixels of one picture."""

    x_range: tuple[float, float]
    y_range: tuple[float, float]
    width: int = 220
    height: int = 170
    left: int = 46
    bottom: int = 34
    top: int = 8
    right: int = 10

    def x(self, value: float) -> float:
        low, high = self.x_range
        return self.left + (value - low) / (high - low) * (self.width - self.left - self.right)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return self.top + (high - value) / (high - low) * (self.height - self.top - self.bottom)

    def box(self, x_range: tuple[float, float], y_range: tuple[float, float]) -> str:
        """The attributes that place a rectangle or an image, cut to the axes."""
        left, right = (self.x(min(max(value, self.x_range[0]), self.x_range[1])) for value in x_range)
        bottom, top = (self.y(min(max(value, self.y_range[0]), self.y_range[1])) for value in y_range)
        width, height = max(right - left, 1), max(bottom - top, 1)
        return f'x="{left:.1f}" y="{top:.1f}" width="{width:.1f}" height="{height:.1f}"'

    def figure(self, title: str, x_label: str, marks: str) -> str:
        base = self.height - self.bottom
        parts = [f'<rect class="frame" {self.box(self.x_range, self.y_range)}/>']
        for value, text in _ticks(*self.x_range, max(5, self.width // 90)):
            parts.append(f'<path class="grid" d="M{self.x(value):.1f} {self.top}V{base + 3}"/>')
            parts.append(f'<text x="{self.x(value):.1f}" y="{base + 14}">{text}</text>')
        for value, text in _ticks(*self.y_range, max(5, self.height // 40)):
            y = self.y(value)
            parts.append(f'<path class="grid" d="M{self.left - 3} {y:.1f}H{self.width - self.right}"/>')
            parts.append(f'<text class="y" x="{self.left - 5}" y="{y + 3.5:.1f}">{text}</text>')
        parts.append(
            f'<text x="{self.x(sum(self.x_range) / 2):.0f}" y="{base + 29}">{escape(x_label)}</text>'
        )
        return (
            f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {self.width} {self.height}" '
            f'role="img" aria-label="{escape(title)}">{"".join(parts)}{marks}</svg></figure>'
        )


def line_plot(
    title: str, x_label: str, values: Floats | NDArray[np.float32], least_span: float, first_x: int = 0
) -> str:
    """Where there are too many points, each run of them is drawn at its highest."""
    step = -(-len(values) // _MOST_POINTS)
    starts = np.arange(0, len(values), step)
    shown = np.maximum.reduceat(np.nan_to_num(values, posinf=0, neginf=0), starts).tolist()
    middle, half = (max(shown) + min(shown)) / 2, max(max(shown) - min(shown), least_span) * 0.55
    axes = Axes((first_x, first_x + max(len(values) - 1, 1)), (middle - half, middle + half))
    points = " ".join(
        f"{axes.x(first_x + x):.1f},{axes.y(y):.1f}" for x, y in zip(starts.tolist(), shown, strict=True)
    )
    return axes.figure(title, x_label, f'<polyline points="{points}"/>')


def constellation_plot(points: Samples) -> str:
    axes = Axes((-1.6 * 164 / 128, 1.6 * 164 / 128), (-1.6, 1.6))
    shown = np.nan_to_num(points[:: -(-len(points) // _MOST_POINTS)])
    dots = "".join(
        f"M{axes.x(min(max(z.real, -1.6), 1.6)):.1f} {axes.y(min(max(z.imag, -1.6), 1.6)):.1f}h0"
        for z in shown.tolist()
    )
    ring = f'<circle class="grid" cx="{axes.x(0):.1f}" cy="{axes.y(0):.1f}" r="{axes.x(1) - axes.x(0):.1f}"/>'
    return axes.figure("Constellation", "in phase", f'{ring}<path class="dots" d="{dots}"/>')
