"""Line and scatter charts as SVG.

Positions are percentages of the chart and text has a fixed size, so the axes read the same at any width.
"""

import math
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Samples, Singles
from rxd.diagnose.report.markup import Element, element

_MOST_POINTS = 400  # about one for each pixel of a wide chart
_MOST_TICKS = 5  # more labels would collide on a phone
_HEADROOM = 1.1
_CONSTELLATION_REACH = 1.6  # points lie around radius 1


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values between `low` and `high`, with their labels."""
    power = math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(m * 10.0**power for m in (1, 2, 5, 10) if (high - low) / (m * 10.0**power) <= _MOST_TICKS)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    values = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(value, f"{value:z.{decimals}f}") for value in values]


def percent(value: float) -> str:
    return f"{value:.2f}%"


@dataclass(frozen=True, slots=True)
class Axes:
    """Maps values to percentages of a chart, from its top left corner. Values outside land on the edge."""

    x_range: tuple[float, float]
    y_range: tuple[float, float]

    def x(self, value: float) -> float:
        low, high = self.x_range
        return 100 * min(max((value - low) / (high - low), 0), 1)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return 100 * min(max((high - value) / (high - low), 0), 1)

    def figure(self, title: str, x_label: str, *marks: Element, kind: str = "") -> Element:
        parts = [element("rect", class_="frame", width="100%", height="100%")]
        for value, label in _ticks(*self.x_range):
            x = percent(self.x(value))
            parts.append(element("line", class_="grid", x1=x, x2=x, y2="100%"))
            parts.append(element("text", label, x=x, y="100%", dy="15"))
        for value, label in _ticks(*self.y_range):
            y = percent(self.y(value))
            parts.append(element("line", class_="grid", y1=y, y2=y, x2="100%"))
            parts.append(element("text", label, class_="y", x="-5", y=y, dy="4"))
        parts.append(element("text", x_label, x="50%", y="100%", dy="29"))
        return element(
            "figure",
            element("figcaption", title),
            element("svg", *parts, *marks, role="img", aria_label=title),
            class_=f"chart {kind}".strip(),
        )


def _stretched(*marks: Element) -> Element:
    """Paths cannot be written in percentages, so they go in a square that is stretched over the chart."""
    return element("svg", *marks, viewBox="0 0 100 100", preserveAspectRatio="none")


def _outline(values: Floats) -> list[int]:
    """The indices to draw. Of a long track, each run's lowest and highest, so that no dip or peak is lost."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= _MOST_POINTS:
        return [int(index) for index in finite]
    runs = np.array_split(finite, _MOST_POINTS // 2)
    return sorted({int(run[pick(values[run])]) for run in runs for pick in (np.argmin, np.argmax)})


def line_chart(
    title: str, x_label: str, track: Floats | Singles, least_span: float, first_x: int = 0
) -> Element | None:
    """None if there is nothing to draw. `least_span` keeps a steady track from looking like a wild one."""
    values = np.asarray(track, np.float64)
    indices = _outline(values)
    if not indices:
        return None
    shown = values[indices].tolist()
    low, high = min(shown), max(shown)
    middle, half = (low + high) / 2, max(high - low, least_span, abs(high) * 1e-6) * _HEADROOM / 2
    axes = Axes((first_x, first_x + max(len(values) - 1, _MOST_TICKS)), (middle - half, middle + half))
    points = " ".join(
        f"{axes.x(first_x + index):.1f},{axes.y(value):.1f}"
        for index, value in zip(indices, shown, strict=True)
    )
    return axes.figure(title, x_label, _stretched(element("polyline", class_="track", points=points)))


def constellation_chart(points: Samples) -> Element | None:
    points = points[np.isfinite(points)]
    if not len(points):
        return None
    reach = (-_CONSTELLATION_REACH, _CONSTELLATION_REACH)
    axes = Axes(reach, reach)
    shown = points[:: math.ceil(len(points) / _MOST_POINTS)].tolist()
    dots = "".join(f"M{axes.x(point.real):.1f} {axes.y(point.imag):.1f}h0" for point in shown)
    ring = element("circle", class_="grid", cx="50", cy="50", r=f"{axes.x(1) - axes.x(0):.1f}")
    marks = _stretched(ring, element("path", class_="dots", d=dots))
    return axes.figure("Constellation", "in phase", marks, kind="square")
