import re
from pathlib import Path

import numpy as np
import pytest

import rxd

MANUAL = (Path(__file__).parents[1] / "docs/python.md").read_text()


def test_the_public_names_are_those_in_the_manual():
    assert all(getattr(rxd, name) and f"`{name}" in MANUAL for name in rxd.__all__)


def test_the_manuals_example_prints_what_it_says(tmp_path, monkeypatch, capsys):
    code, output = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", MANUAL, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == output
    exec(re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names := {})
    assert names["count"] == (tmp_path / "hello.cf32").stat().st_size // 8


@pytest.mark.parametrize(("waveform", "coding"), [("psk-css", "fec"), ("psk-css", "none"), ("lora", "4/7")])
def test_a_frame_round_trips_and_the_samples_are_left_alone(waveform, coding):
    samples = rxd.modulate(b"payload", 1e6, waveform=waveform, sf=8, coding=coding, offset_hz=2e5).astype(
        complex
    )
    samples[5] = np.nan
    before = samples.copy()
    (burst,) = rxd.decode(samples, 1e6, rxd.Channel(868.2e6), center_hz=868e6)
    assert (burst.waveform, burst.packet.payload, burst.packet.coding) == (waveform, b"payload", coding)
    np.testing.assert_array_equal(samples, before)


def test_no_samples_no_bursts():
    assert rxd.decode(np.zeros(0, np.complex64), 250e3) == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rxd.decode(np.zeros(9), 1e6), "complex"),
        (lambda: rxd.decode([1j], 1e5), "sample rate"),
        (lambda: rxd.decode([1j], float("nan")), "sample rate"),
        (lambda: rxd.decode([1j], 1e6, rxd.Channel(868e6)), "outside the band"),
        (lambda: rxd.decode([1j], 1e6, rxd.Channel(receiver="best")), "receiver"),
        (lambda: rxd.decode([1j], 1e6, rxd.Channel(raw=rxd.RawFormat(psk_order=3))), "raw"),
        (
            lambda: rxd.decode([1j], 1e6, rxd.Channel(lora=rxd.LoraOptions(implicit=rxd.LoraHeader(9, 5)))),
            "implicit",
        ),
        (lambda: rxd.modulate(b"", 1e6, waveform="fsk"), "waveform"),
        (lambda: rxd.modulate(b"", 1e6, waveform="lora", coding="fec"), "4/5"),
        (lambda: list(rxd.decode_file("absent.cf32", sample_rate_hz=1e6)), "absent"),
    ],
)
def test_a_mistake_names_its_cause(call, cause):
    with pytest.raises(rxd.InputError, match=cause):
        call()
