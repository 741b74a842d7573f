"""One self-contained HTML page about a recording. It has no script, and fetches nothing."""

from html import escape
from importlib.resources import files

from rxd.arrays import Singles
from rxd.diagnose.explain.signal_notes import title
from rxd.diagnose.inspection import COLUMNS, NO_SIGNAL, Inspection
from rxd.diagnose.report.plots import Axes, constellation_plot, line_plot, png_uri
from rxd.diagnose.search.signals import Signal, carrier_hz
from rxd.diagnose.search.survey import MOST_DETAILED
from rxd.escaping import escape_text
from rxd.records import Burst
from rxd.units import format_hz

_MOST_MARKED = 1000
_MOST_ROWS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(text: str) -> str:
    return escape(escape_text(text))


def _payload_text(payload: bytes) -> str:
    """Bytes that are not UTF-8 become `\\xNN`, and a backslash of the payload's own is doubled."""
    return "".join(
        f"\\x{ord(char) - 0xDC00:02x}" if 0xDC80 <= ord(char) <= 0xDCFF else _text(char)
        for char in payload.decode(errors="surrogateescape")
    )


def _waterfall(inspection: Inspection, decibels: Singles, bursts: list[Burst], shown: set[int]) -> str:
    rate_hz, edge_khz = inspection.sample_rate_hz, inspection.sample_rate_hz / 2e3
    axes = Axes((0, max(inspection.duration_s, 1 / rate_hz)), (-edge_khz, edge_khz), 1160, 330)
    place = axes.box(axes.x_range, axes.y_range)
    marks = [f'<image {place} preserveAspectRatio="none" href="{png_uri(decibels)}"/>']
    for number, burst in enumerate(bursts[:_MOST_MARKED], start=1):
        times = max(0, burst.start_sample) / rate_hz, burst.stop_sample / rate_hz
        offset_khz, half_khz = (carrier_hz(burst) - inspection.center_hz) / 1e3, burst.bandwidth_hz / 2e3
        mark = (
            f'<rect class="burst{"" if burst.packet else " bad"}" '
            f"{axes.box(times, (offset_khz - half_khz, offset_khz + half_khz))}>"
            f"<title>Burst {number}: {burst.waveform}, SF{burst.sf}, {burst.outcome}</title></rect>"
        )
        if number in shown:
            x, y = axes.x(times[0]), max(axes.y(offset_khz + half_khz) - 4, axes.top + 12)
            label = f'<text class="label" x="{x:.1f}" y="{y:.1f}">{number}</text>'
            mark = f'<a href="#burst-{number}">{mark}{label}</a>'
        marks.append(mark)
    return axes.figure("Waterfall: kHz from the centre", "seconds", "".join(marks))


def _burst(number: int, burst: Burst, signal: Signal, sample_rate_hz: float) -> str:
    detail, tracks, packet = burst.detail, burst.tracks, burst.packet
    assert detail
    facts = [
        f"{burst.data_start_sample / sample_rate_hz:.4f} s",
        format_hz(round(carrier_hz(burst))),
        f"SNR {burst.snr_db:z.1f} dB",
        f"{burst.rssi_dbfs:z.1f} dBFS",
        f"clock {burst.clock_offset_ppm:+z.1f} ppm",
        *["inverted"] * burst.inverted,
    ]
    payload = ""
    if packet:
        facts += [f"coding {packet.coding}", f"CRC {packet.crc}", f"{len(packet.payload)} bytes"]
        payload = (
            f"<dl><dt>Text</dt><dd><pre>{_payload_text(packet.payload)}</pre></dd>"
            f"<dt>Hex</dt><dd><pre>{packet.payload.hex()}</pre></dd></dl>"
        )
    first_bin = -len(detail.spectrum_db) // 2
    plots = (
        line_plot("De-chirped spectrum, dB", "bins from the peak", detail.spectrum_db, 10, first_bin),
        constellation_plot(detail.constellation),
        line_plot("Timing, chips", "symbol", tracks.timing_chips, 0.1),
        line_plot("Frequency change, Hz", "symbol", tracks.frequency_hz - burst.cfo_hz, 10),
        line_plot("Phase, rad", "symbol", tracks.phase_rad, 1),
    )
    return (
        f'<section id="burst-{number}"><h3>Burst {number}: {title(signal)} '
        f'<span class="{"good" if packet else "bad"}">{burst.outcome}</span></h3>'
        f'<p>{escape(" · ".join(facts))}</p><div class="plots">{"".join(plots)}</div>{payload}</section>'
    )


def _table(inspection: Inspection) -> str:
    if not inspection.signals:
        return f"<p>{NO_SIGNAL}</p>"
    head = "".join(f"<th>{name}</th>" for name in COLUMNS)
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in inspection.rows()[:_MOST_ROWS])
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    table = f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
    return table + f"<p>The first {_MOST_ROWS} are listed.</p>" * (len(inspection.signals) > _MOST_ROWS)


def render_report(inspection: Inspection, decibels: Singles) -> str:
    """`decibels` is the recording's `spectrogram`."""
    pairs = sorted(
        ((burst, signal) for signal in inspection.signals for burst in signal.bursts),
        key=lambda pair: pair[0].start_sample,
    )
    drawn = [(n, *pair) for n, pair in enumerate(pairs, start=1) if pair[0].detail][:MOST_DETAILED]
    parts = [
        f"<h1>{_text(inspection.name)}</h1><p>{escape(inspection.summary())}</p>",
        _waterfall(inspection, decibels, [burst for burst, _ in pairs], {each[0] for each in drawn}),
        f"<h2>Signals</h2>{_table(inspection)}",
    ]
    if findings := inspection.findings[:_MOST_ROWS]:
        items = (f"<li>{escape(str(each)[0].upper() + str(each)[1:])}</li>" for each in findings)
        parts.append(f"<h2>Findings</h2><ul>{''.join(items)}</ul>")
    if pairs:
        parts.append("<h2>Bursts</h2>")
        parts += [f"<p>{len(drawn)} of {len(pairs)} are drawn.</p>"] * (len(drawn) < len(pairs))
        parts += [_burst(*each, inspection.sample_rate_hz) for each in drawn]
    if config := inspection.config():
        parts.append(f"<h2>Config</h2><pre>{escape(config)}</pre>")
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>rxd: {_text(inspection.name)}</title>\n<style>\n{style}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
