"""One self-contained HTML page about a recording. It has no script, and fetches nothing."""

from collections.abc import Iterable, Iterator
from importlib.resources import files

from rxd.arrays import Singles
from rxd.config.decode import NETWORKS
from rxd.diagnose.inspection import COLUMNS, NO_SIGNAL, Inspection
from rxd.diagnose.report.burst import burst_section, outcome_name, outcome_tone
from rxd.diagnose.report.charts import Axes, percent
from rxd.diagnose.report.markup import Element, element, to_html
from rxd.diagnose.report.plots import png_uri
from rxd.diagnose.search.signals import carrier_hz
from rxd.diagnose.search.survey import MOST_DETAILED
from rxd.escaping import escape_text
from rxd.payloads import PayloadReader
from rxd.records import Burst

_MOST_MARKED = 1000
_MOST_ROWS = 200
_LEAST_BOX_PERCENT = 0.2  # a short burst in a long recording stays visible
_LABEL_ROOM_PERCENT = 8  # a box that comes closer to the top has its number inside it
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _box(inspection: Inspection, axes: Axes, number: int, burst: Burst, *, linked: bool) -> Element:
    rate_hz = inspection.sample_rate_hz
    offset_khz, half_khz = (carrier_hz(burst) - inspection.center_hz) / 1e3, burst.bandwidth_hz / 2e3
    left, right = axes.x(burst.start_sample / rate_hz), axes.x(burst.stop_sample / rate_hz)
    top, bottom = axes.y(offset_khz + half_khz), axes.y(offset_khz - half_khz)
    box = element(
        "rect",
        element("title", f"Burst {number}: {outcome_name(burst.outcome)}"),
        class_=f"box {outcome_tone(burst.outcome)}",
        x=percent(left),
        y=percent(top),
        width=percent(max(right - left, _LEAST_BOX_PERCENT)),
        height=percent(max(bottom - top, _LEAST_BOX_PERCENT)),
    )
    if not linked:
        return box
    y = percent(max(top, _LABEL_ROOM_PERCENT))
    label = element("text", str(number), class_="label", x=percent(left), y=y, dy="-4")
    return element("a", box, label, href=f"#burst-{number}")


def _waterfall(inspection: Inspection, decibels: Singles, bursts: list[Burst], drawn: list[int]) -> Element:
    edge_khz = inspection.sample_rate_hz / 2e3
    axes = Axes((0, max(inspection.duration_s, 1 / inspection.sample_rate_hz)), (-edge_khz, edge_khz))
    image = element("image", width="100%", height="100%", preserveAspectRatio="none", href=png_uri(decibels))
    boxes = (
        _box(inspection, axes, number, burst, linked=number in drawn)
        for number, burst in enumerate(bursts[:_MOST_MARKED], start=1)
    )
    return axes.figure("Waterfall, kHz from the centre", "seconds", image, *boxes, kind="waterfall")


def _signals(inspection: Inspection) -> Iterator[Element]:
    yield element("h2", "Signals")
    if not inspection.signals:
        yield element("p", NO_SIGNAL)
        return
    head = element("tr", *(element("th", name) for name in COLUMNS))
    rows = (element("tr", *(element("td", cell) for cell in row)) for row in inspection.rows()[:_MOST_ROWS])
    yield element("div", element("table", head, *rows), class_="scroll")
    if len(inspection.signals) > _MOST_ROWS:
        yield element("p", f"The first {_MOST_ROWS} are listed.")


def _body(inspection: Inspection, decibels: Singles) -> Iterator[Element]:
    bursts = [burst for signal in inspection.signals for burst in signal.bursts]
    bursts.sort(key=lambda burst: burst.start_sample)
    drawn = [number for number, burst in enumerate(bursts, start=1) if burst.detail][:MOST_DETAILED]
    yield element("h1", escape_text(inspection.name))
    yield element("p", inspection.summary())
    yield _waterfall(inspection, decibels, bursts, drawn)
    yield from _signals(inspection)
    if findings := [str(finding) for finding in inspection.findings[:_MOST_ROWS]]:
        yield element("h2", "Findings")
        yield element("ul", *(element("li", text[0].upper() + text[1:]) for text in findings))
    if bursts:
        yield element("h2", "Bursts")
    if len(drawn) < len(bursts):
        yield element("p", f"{len(drawn)} of {len(bursts)} are drawn.")
    reader = PayloadReader(NETWORKS)  # with the networks' published keys alone
    for number in drawn:
        burst = bursts[number - 1]
        decoded = reader.read(burst.packet.payload, burst.sync_word) if burst.packet else None
        when = f"{burst.data_start_sample / inspection.sample_rate_hz:.4f} s"
        yield burst_section(burst, number, when, decoded)
    if config := inspection.config():
        yield element("h2", "Config")
        yield element("pre", config)


def render_report(inspection: Inspection, decibels: Singles) -> str:
    """`decibels` is the recording's `spectrogram`."""
    return html_page(f"rxd: {escape_text(inspection.name)}", _body(inspection, decibels))


def html_page(title: str, body: Iterable[Element]) -> str:
    """A whole page in the report's style."""
    sheets = (files(__package__).joinpath(name) for name in ("burst.css", "report.css"))
    style = "".join(sheet.read_text(encoding="utf-8") for sheet in sheets)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{to_html(element('title', title))}\n"
        f"<style>\n{style}</style></head><body>\n" + "\n".join(map(to_html, body)) + "\n</body></html>\n"
    )
