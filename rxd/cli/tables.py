"""Packets as lines of a table, and text from the air made safe for a terminal.

Everything here returns plain text. Print it with `print`, or give it to rich inside `rich.text.Text`,
so that square brackets in a payload are never read as markup.
"""

import shutil
import sys
from collections.abc import Mapping
from typing import Any, TextIO

from rxd.escaping import escape_text as escape_text

# Title and width; a negative width aligns left.
COLUMNS = (
    ("Time", -12),
    ("MHz", 9),
    ("Waveform", -8),
    ("SF", 2),
    ("kHz", 5),
    ("SNR dB", 6),
    ("CFO Hz", 6),
    ("CRC", -4),
    ("Bytes", 5),
    ("Payload", -7),
)


def payload_text(payload: bytes) -> str:
    """Escaped text in quotes where the payload is mostly text, and hex otherwise."""
    try:
        text = payload.decode()
    except UnicodeError:
        return payload.hex()
    readable = sum(char.isprintable() or char in "\t\r\n" for char in text)
    return f'"{escape_text(text)}"' if 4 * readable >= 3 * len(text) else payload.hex()


def format_number(value: Any, spec: str, scale: float = 1) -> str:
    """A dash for null, and for anything else in a message that is not a number."""
    try:
        return format(value / scale, spec)
    except (TypeError, OverflowError):
        return "-"


def header_line() -> str:
    return _line([title for title, _ in COLUMNS])


def packet_line(message: Mapping[str, Any], sample_rate_hz: float | None = None) -> str:
    """One `packet` or `telemetry` message. Without a time it gives seconds into the stream, or the sample."""
    if message.get("time"):
        time = str(message["time"])[11:23]
    elif sample_rate_hz:
        time = format_number(message.get("data_start_sample"), ".4f", sample_rate_hz) + " s"
    else:
        time = "#" + format_number(message.get("data_start_sample"), ".0f")
    try:
        payload = bytes.fromhex(message["payload"])
        size, shown = str(len(payload)), payload_text(payload)
    except (KeyError, TypeError, ValueError):
        size, shown = "-", f"({escape_text(str(message.get('outcome', 'no payload')))})"
    cells = [
        time,
        format_number(message.get("frequency_hz"), ".4f", 1e6),
        str(message.get("waveform", "-")),
        format_number(message.get("sf"), ".0f"),
        format_number(message.get("bandwidth_hz"), ".4g", 1e3),
        format_number(message.get("snr_db"), ".1f"),
        format_number(message.get("cfo_hz"), "+z.0f"),
        str(message.get("crc", "-")),
        size,
    ]
    return _line([*map(escape_text, cells), shown])


def decoded_line(message: Mapping[str, Any]) -> str | None:
    """What the message's `decoded` says, to stand under its row."""
    if not (decoded := message.get("decoded")):
        return None
    from rxd.payloads import summary  # it loads the ciphers, which most commands never need

    words = summary(decoded)
    return escape_text(f"  {decoded['protocol']}  {words}") if words else None


def _line(cells: list[str]) -> str:
    widths = (width for _, width in COLUMNS)
    padded = (c.ljust(-w) if w < 0 else c.rjust(w) for c, w in zip(cells, widths, strict=True))
    return " ".join(padded).rstrip()


def encodable(text: str, encoding: str | None) -> str:
    """`text` with escapes for what the terminal's encoding lacks."""
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


class PacketTable:
    """Prints each row as it comes, under a header that appears with the first. Keeps nothing."""

    def __init__(self, file: TextIO | None = None, sample_rate_hz: float | None = None) -> None:
        self._file = file
        self._sample_rate_hz = sample_rate_hz
        self.rows = 0

    def add(self, message: Mapping[str, Any]) -> None:
        file = self._file or sys.stdout  # looked up late: a progress bar stands in for it while it runs
        if self.rows == 0:
            print(header_line(), file=file)
        self.rows += 1
        line = packet_line(message, self._sample_rate_hz)
        if meaning := decoded_line(message):
            line = f"{_cut_to_terminal(line) if file.isatty() else line}\n{meaning}"
        print(encodable(line, getattr(file, "encoding", None)), file=file, flush=True)


def _cut_to_terminal(row: str) -> str:
    """A payload that is explained below need not wrap. The columns before it are always kept."""
    width = max(shutil.get_terminal_size().columns, len(header_line()))
    return row if len(row) <= width else row[: width - 3] + "..."
