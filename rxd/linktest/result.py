"""A finished link test, as text, JSON or a page."""

import itertools
import platform
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import numpy as np

from rxd.diagnose.report.charts import Axes, percent
from rxd.diagnose.report.markup import Element, element
from rxd.diagnose.report.page import html_page
from rxd.escaping import escape_text
from rxd.linktest.ladder import Step
from rxd.linktest.theory import Theory
from rxd.linktest.verdict import Verdict

_COLUMNS = ("Gain dB", "SNR dB", "Lost", "Loss", "Theory", "Carrier Hz", "Clock ppm", "Note")
_INFERRED = "An SNR in brackets follows from the gain, since too few frames arrived to measure it."
_PACKAGES = ("rxd", "numba", "numpy", "pyadi-iio")
_CHART_REACH_DB = 6  # either side of theory's threshold
_CURVE_POINTS = 61
_LINE_CHARACTERS = 100


def host_facts() -> dict[str, str]:
    versions = []
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    system = f"{platform.system()} {platform.release()} on {platform.machine()}"
    return {"software": ", ".join([*versions, f"Python {platform.python_version()}"]), "host": system}


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


@dataclass(frozen=True, slots=True)
class Result:
    steps: list[Step]
    theory: Theory
    verdict: Verdict
    facts: dict[str, str]

    def text(self) -> str:
        rows = [_COLUMNS, *map(self._row, self.steps)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        widths[-1] = 0  # the note is not aligned
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        lines += [*self._footnotes(), "", f"Verdict: {self.verdict.kind}."]
        lines += [
            textwrap.fill(sentence, _LINE_CHARACTERS, break_on_hyphens=False)
            for sentence in self.verdict.sentences
        ]
        return "\n".join([*lines, "", "For a bug report:", "```", self._facts_text(), "```"])

    def json(self) -> dict[str, Any]:
        return {
            "steps": [asdict(step) | {"theory_loss": self._theory_loss(step)} for step in self.steps],
            "verdict": self.verdict.kind.value,
            "passed": self.verdict.passed,
            "sentences": self.verdict.sentences,
            "threshold_snr_db": self.verdict.threshold_snr_db,
            "theory_threshold_snr_db": self.theory.threshold_db,
            "facts": self.facts,
        }

    def html(self) -> str:
        return html_page("rxd: link test", self._body())

    def _theory_loss(self, step: Step) -> float | None:
        return None if step.snr_db is None else self.theory.loss(step.snr_db)

    def _row(self, step: Step) -> tuple[str, ...]:
        snr = _number(step.snr_db, "z.1f")
        notes = ["clipping"] * step.overloaded + ["samples dropped"] * bool(step.samples_dropped)
        return (
            f"{step.gain_db:g}",
            snr if step.snr_is_measured or step.snr_db is None else f"({snr})",
            f"{step.lost} of {step.sent}",
            f"{step.loss:.0%}" if step.sent else "-",
            _number(self._theory_loss(step), ".0%"),
            _number(step.cfo_hz, "+z.0f"),
            _number(step.clock_offset_ppm, "+z.1f"),
            ", ".join(notes),
        )

    def _footnotes(self) -> list[str]:
        return [_INFERRED] * any(step.snr_db is not None and not step.snr_is_measured for step in self.steps)

    def _facts_text(self) -> str:
        """The steps are among the facts, so that the block says it all."""
        steps = " ".join(
            f"{step.gain_db:g}:{_number(step.snr_db, '.1f')}:{step.lost}/{step.sent}" for step in self.steps
        )
        facts = self.facts | {"gain:SNR:lost": steps, "verdict": self.verdict.kind.value}
        width = max(map(len, facts))
        return "\n".join(f"{name:{width}}  {escape_text(value)}" for name, value in facts.items())

    def _body(self) -> Iterator[Element]:
        tone = "good" if self.verdict.passed else "bad"
        yield element("h1", f"Link test: {self.verdict.kind}")
        yield element("p", self.facts["frames"])
        yield element(
            "div", *(element("p", text) for text in self.verdict.sentences), class_=f"verdict {tone}"
        )
        if any(step.snr_db is not None for step in self.steps):
            charts = (
                element("div", chart, class_="burst") for chart in (self._loss_chart(), self._snr_chart())
            )
            columns = "repeat(auto-fit, minmax(min(320px, 100%), 1fr))"
            yield element(
                "div", *charts, style=f"display: grid; gap: 0 10px; grid-template-columns: {columns}"
            )
        head = element("tr", *(element("th", name) for name in _COLUMNS))
        rows = (element("tr", *(element("td", cell) for cell in self._row(step))) for step in self.steps)
        yield element("div", element("table", head, *rows), class_="scroll")
        yield from (element("p", text) for text in self._footnotes())
        yield element("h2", "For a bug report")
        yield element("pre", self._facts_text())

    def _loss_chart(self) -> Element:
        middle_db = self.theory.threshold_db
        highest_db = max(middle_db, self.verdict.threshold_snr_db or middle_db) + _CHART_REACH_DB
        axes = Axes((middle_db - _CHART_REACH_DB, highest_db), (0, 100))
        curve = [
            (snr_db, 100 * self.theory.loss(snr_db)) for snr_db in np.linspace(*axes.x_range, _CURVE_POINTS)
        ]
        dots = [
            _dot(axes, step.snr_db, 100 * step.loss, step)
            for step in self.steps
            if step.sent and step.snr_db is not None and axes.x_range[0] <= step.snr_db <= highest_db
        ]
        title = "Frames lost, % (the line is theory)"
        return axes.figure(title, "SNR, dB", *_lines(axes, curve), *dots, kind="waterfall")

    def _snr_chart(self) -> Element:
        """The line is what a linear link gives. An overload bends the measurements away from it."""
        points = [
            (step, step.snr_db) for step in self.steps if step.snr_db is not None and step.lost < step.sent
        ]
        first, first_snr_db = points[0]
        gains_db = (first.gain_db - _CHART_REACH_DB, self.steps[-1].gain_db + _CHART_REACH_DB)
        line = [(gain_db, first_snr_db + gain_db - first.gain_db) for gain_db in gains_db]
        axes = Axes(gains_db, (line[0][1], line[1][1]))
        dots = [_dot(axes, step.gain_db, snr_db, step) for step, snr_db in points]
        title = "SNR, dB (the line follows the gain)"
        return axes.figure(title, "transmit gain, dB", *_lines(axes, line), *dots, kind="waterfall")


def _lines(axes: Axes, points: list[tuple[float, float]]) -> Iterator[Element]:
    places = [(percent(axes.x(x)), percent(axes.y(y))) for x, y in points]
    for (x1, y1), (x2, y2) in itertools.pairwise(places):
        yield element("line", class_="track", x1=x1, y1=y1, x2=x2, y2=y2)


def _dot(axes: Axes, x: float, y: float, step: Step) -> Element:
    return element(
        "circle",
        element("title", f"Gain {step.gain_db:g} dB: {step.lost} of {step.sent} lost"),
        cx=percent(axes.x(x)),
        cy=percent(axes.y(y)),
        r="4",
        style=f"fill: var(--{'bad' if step.overloaded else 'ink'})",
    )
