import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.diagnose.explain.causes import explain_burst
from rxd.diagnose.report.burst import burst_section, payload_as_text
from rxd.diagnose.report.charts import line_chart
from rxd.diagnose.report.markup import to_html
from rxd.records import Outcome, Tracks
from tests.support.bursts import make_burst


def walk(node):
    yield node
    for child in node.children:
        if not isinstance(child, str):
            yield from walk(child)


def texts(section, tag):
    return [node.children[0] for node in walk(section) if node.tag == tag]


@pytest.mark.parametrize("outcome", [each for each in Outcome if each is not Outcome.DECODED])
def test_a_failure_is_explained_in_words_even_with_no_tracks(outcome):
    burst = make_burst(None, outcome=outcome, symbols=0)
    section = burst_section(burst, 1, "0 s")
    assert explain_burst(burst) in texts(section, "p")
    assert texts(section, "span")[1].startswith("What to try: ")
    assert texts(section, "figcaption") == []


def test_only_text_is_shown_as_text():
    assert "Text" not in texts(burst_section(make_burst(bytes(range(120, 160))), 1, "0 s"), "dt")
    assert "Text" in texts(burst_section(make_burst("hyvää päivää".encode()), 1, "0 s"), "dt")
    assert payload_as_text(b"padded\0\0\0") == r"padded\x00\x00\x00"
    rng = np.random.default_rng(1)
    assert not any(payload_as_text(rng.bytes(16)) for _ in range(500))


@given(st.text())
def test_text_from_the_air_adds_no_markup_or_control_character(text):
    decoded = {"protocol": "meshcore", "sender": f"<b>{text}", "nested": {text: [text]}}
    for fields in (None, decoded):
        section = burst_section(make_burst(f"<b>{text}".encode()), 1, "0 s", fields)
        html = to_html(section)
        assert html.isprintable() and html.count("<") == 2 * len(list(walk(section)))


def test_the_charts_follow_the_waveform():
    points = np.exp(0.5j * np.pi * np.arange(18)).astype(np.complex64)
    burst = make_burst(waveform="psk-css", constellation=points)
    burst = replace(burst, tracks=replace(burst.tracks, gain_db=np.zeros(18)))
    titles = ["Gain, dB", "Timing, chips", "Frequency change, Hz", "Phase, rad"]
    assert texts(burst_section(burst, 1, "0 s"), "figcaption") == ["Constellation", *titles]
    assert texts(burst_section(replace(burst, waveform="lora"), 1, "0 s"), "figcaption") == titles


def test_a_long_track_keeps_its_one_dip():
    track = np.zeros(5000)
    track[1234] = -30
    (line,) = (node for node in walk(line_chart("Gain", "symbol", track, 12)) if node.tag == "polyline")
    points = [tuple(map(float, pair.split(","))) for pair in line.attributes["points"].split()]
    assert len(points) <= 400
    assert max(points, key=lambda point: point[1]) == pytest.approx((24.7, 95.5), abs=0.1)


@given(st.lists(st.floats(width=32), max_size=5))
def test_any_track_can_be_drawn(values):
    track = np.array(values)
    section = burst_section(make_burst(tracks=Tracks(track, track, track, track)), 1, "0 s")
    assert not re.search(r"\b(nan|inf)\b", to_html(section))
