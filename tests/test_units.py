import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.errors import InputError
from rxd.units import format_bytes, format_hz, format_rate, parse_bytes, parse_hz


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("915M", 915e6),
        ("915MHz", 915e6),
        ("915 mhz", 915e6),
        ("1.024e6", 1_024_000),
        ("125k", 125_000),
        ("-200K", -200_000),
        ("−200 kHz", -200_000),
        (" 868.1\xa0MHz ", 868_100_000),
        ("1.001M", 1_001_000),  # 1000999.9999999999 in binary floating point
        ("2.4 MS/s", 2.4e6),
        ("250ksps", 250e3),
        ("2.4G", 2.4e9),
        ("868_100_000", 868.1e6),
    ],
)
def test_frequencies(text, value):
    assert parse_hz(text) == value


@pytest.mark.parametrize("text", ["", "M", "nan", "inf", "1e999", "868,1M", "1.2.3", "5 MB", "9" * 1000])
def test_what_is_no_frequency(text):
    with pytest.raises(InputError, match="not a frequency"):
        parse_hz(text)


def test_sizes():
    assert [parse_bytes(t) for t in ("100 MB", "1.5GiB", "4096", "2k")] == [10**8, 3 << 29, 4096, 2000]
    assert format_bytes(1_234_567) == "1.23 MB"


def test_printing():
    assert [format_hz(v) for v in (0, 100, 868.1e6, -2e5)] == ["0 Hz", "100 Hz", "868.1 MHz", "-200 kHz"]


@given(st.integers(-(10**12), 10**12))
def test_what_is_printed_reads_back(value):
    assert parse_hz(format_hz(value)) == parse_hz(format_rate(value)) == value


@given(st.text("0123456789.,_eE+-kMGHz /s") | st.text())
def test_any_text_is_a_finite_number_or_refused(text):
    with contextlib.suppress(InputError):
        assert abs(parse_hz(text)) < float("inf")
