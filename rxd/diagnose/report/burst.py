"""One burst in words and charts. The report and the live page both show this."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from rxd.diagnose.explain.causes import cause_of, explain_burst
from rxd.diagnose.report.charts import constellation_chart, line_chart
from rxd.diagnose.report.markup import Element, element
from rxd.escaping import escape_text
from rxd.payloads import Fields, summary
from rxd.records import Burst, Outcome
from rxd.units import format_hz

WAVEFORM_NAMES = {"psk-css": "PSK-CSS", "lora": "LoRa"}

_OUTCOME_NAMES = {
    Outcome.BAD_CRC: "Bad CRC",
    Outcome.WRONG_SYNC_WORD: "Other sync word",
}
# The signal may have been sound: a setting, or the stream, kept the receiver from reading it.
_UNREAD = {
    Outcome.WRONG_SYNC_WORD,
    Outcome.UNKNOWN_CODING,
    Outcome.NEEDS_PHASE,
    Outcome.SAMPLES_LOST,
    Outcome.TRUNCATED,
    Outcome.OVERLOADED,
}
# Under 40 % of random bytes are printable, while text with a stray byte or two stays above this share.
_LEAST_TEXT_SHARE = 0.85
_FIRST_SURROGATE = 0xDC00  # `surrogateescape` puts a byte that is not UTF-8 this far up


def reading(decoded: Fields) -> str:
    """One line on what a network's decoder read in a payload."""
    return escape_text(summary(decoded))


def outcome_name(outcome: Outcome) -> str:
    return _OUTCOME_NAMES.get(outcome) or outcome.value.replace("_", " ").capitalize()


def outcome_tone(outcome: Outcome) -> Literal["good", "unread", "bad"]:
    """The style sheet's name for the outcome's colour."""
    return "good" if outcome is Outcome.DECODED else "unread" if outcome in _UNREAD else "bad"


def payload_as_text(payload: bytes) -> str | None:
    """The payload with its odd bytes and invisible characters as escapes, or None if it is not text."""
    text = payload.decode(errors="surrogateescape")
    unpadded = text.rstrip("\0")
    readable = sum(char.isprintable() or char in "\t\r\n" for char in unpadded)
    if not unpadded or readable < _LEAST_TEXT_SHARE * len(unpadded):
        return None
    return "".join(
        f"\\x{byte:02x}" if 0x80 <= (byte := ord(char) - _FIRST_SURROGATE) <= 0xFF else escape_text(char)
        for char in text
    )


def _terms(pairs: Iterable[tuple[str, str]], kind: str) -> Element:
    rows = (element("div", element("dt", name), element("dd", value)) for name, value in pairs)
    return element("dl", *rows, class_=kind)


def _folded(title: str, pairs: Iterable[tuple[str, str]]) -> Element:
    return element("details", element("summary", title), _terms(pairs, "pairs"))


def _facts(burst: Burst, when: str) -> Iterator[tuple[str, str]]:
    yield "Time", when
    yield "SNR", f"{burst.snr_db:z.1f} dB"
    yield "Level", f"{burst.rssi_dbfs:z.1f} dBFS"
    yield "Carrier offset", f"{burst.cfo_hz:+z.0f} Hz"
    yield "Clock offset", f"{burst.clock_offset_ppm:+z.1f} ppm"
    if burst.sync_word is not None:
        yield "Sync word", f"0x{burst.sync_word:02X}"
    if burst.inverted:
        yield "I and Q", "inverted"
    if packet := burst.packet:
        if burst.waveform == "psk-css":
            yield "Phases", str(packet.psk_order)
        yield "Coding", packet.coding
        yield "Length", f"{len(packet.payload)} B"


def _flattened(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in fields.items():
        name = prefix + escape_text(str(key))
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        else:
            items = value if isinstance(value, list | tuple) else [value]
            texts = (str(item).lower() if isinstance(item, bool) else str(item) for item in items)
            yield name, escape_text(", ".join(texts))


def _payload(payload: bytes, decoded: Fields | None) -> Iterator[Element]:
    """The most readable form, with the others folded away under it."""
    in_hex = [("Hex", payload.hex())]
    if decoded:
        yield _terms([("Reads", reading(decoded))], "pairs")
        yield _folded("Fields and hex", [*_flattened(decoded), *in_hex])
    elif text := payload_as_text(payload):
        yield _terms([("Text", text)], "pairs")
        yield _folded("Bytes", in_hex)
    elif payload:
        yield _terms(in_hex, "pairs")


def _charts(burst: Burst) -> Iterator[Element | None]:
    tracks, detail = burst.tracks, burst.detail
    points = detail.constellation if detail else burst.constellation
    if points is not None and burst.waveform == "psk-css":
        yield constellation_chart(points)
    yield line_chart("Gain, dB", "symbol", tracks.gain_db, least_span=12)
    yield line_chart("Timing, chips", "symbol", tracks.timing_chips, least_span=0.1)
    yield line_chart("Frequency change, Hz", "symbol", tracks.frequency_hz - burst.cfo_hz, least_span=10)
    yield line_chart("Phase, rad", "symbol", tracks.phase_rad, least_span=1)
    if detail:
        first_bin = -len(detail.spectrum_db) // 2
        yield line_chart("De-chirped, dB", "bins from the peak", detail.spectrum_db, 10, first_bin)


def burst_section(burst: Burst, number: int, when: str, decoded: Fields | None = None) -> Element:
    tone, packet = outcome_tone(burst.outcome), burst.packet
    signal = (
        f"{WAVEFORM_NAMES[burst.waveform]} at SF{burst.sf}, {format_hz(burst.bandwidth_hz)} wide, "
        f"on {format_hz(round(burst.frequency_hz))}"
    )
    heading = element(
        "h3", f"Burst {number} ", element("span", outcome_name(burst.outcome), class_=f"badge {tone}")
    )
    advice = None if packet else element("span", f"What to try: {cause_of(burst).advice}.", class_="advice")
    return element(
        "section",
        element("header", heading, element("p", signal)),
        element("p", explain_burst(burst), " ", advice, class_=f"verdict {tone}"),
        _terms(_facts(burst, when), "facts"),
        *(_payload(packet.payload, decoded) if packet else ()),
        element("div", *_charts(burst), class_="charts"),
        id=f"burst-{number}",
        class_="burst",
    )
