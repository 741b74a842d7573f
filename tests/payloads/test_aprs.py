import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.payloads import summary
from tests.support.networks import aprs

SYNC = 0x12


def base91(number):
    return "".join(chr(33 + number // 91**power % 91) for power in (3, 2, 1, 0))


@given(
    latitude=st.floats(-90, 90), longitude=st.floats(-180, 180), start=st.sampled_from(["!", "=", "@092345z"])
)
def test_a_compressed_position_comes_back(reader, latitude, longitude, start):
    y, x = base91(int(380926 * (90 - latitude))), base91(int(190463 * (180 + longitude)))
    decoded = reader().read(aprs(f"{start}/{y}{x}>   "), SYNC)
    assert (decoded["latitude"], decoded["longitude"]) == pytest.approx((latitude, longitude), abs=2e-5)
    assert not decoded.keys() & {"course_deg", "altitude_m"}


@pytest.mark.parametrize(
    ("info", "words"),
    [
        ("=4903.50N/07201.75W-home", 'N0CALL-7: position 49.05833, -72.02917, "home"'),
        (
            "/092345z4903.50S\\07201.75E>088/036/A=-00100",
            "N0CALL-7: position -49.05833, 72.02917, -30 m, 67 km/h",
        ),
        ("!4903.  N/07201.  W-", "N0CALL-7: position 49.05833, -72.02500"),
        ("!4903.50N/07201.75W_220/004g005", 'N0CALL-7: position 49.05833, -72.02917, "g005"'),
        ("!/5L!!<*e7>{?!", "N0CALL-7: position 49.50000, -72.75000"),
        (":N1CALL   :at 10:30{42\n", 'N0CALL-7 > N1CALL: "at 10:30"'),
        (">on the hill", 'N0CALL-7: "on the hill"'),
        ("T#005,199", 'N0CALL-7: "T#005,199"'),
    ],
)
def test_each_kind_of_report_gives_a_line(reader, info, words):
    assert summary(reader().read(aprs(info), SYNC)) == words


def test_mic_e_takes_its_latitude_from_the_destination(reader):
    decoded = reader().read(aprs('`(_fn"Oj/"4T}hi', destination="S32UVT"), SYNC)
    expected = {"latitude": 33.42733, "longitude": -112.129, "course_deg": 251, "speed_kmh": 37.0}
    assert (expected | {"altitude_m": 61, "comment": "hi"}).items() <= decoded.items()


@pytest.mark.parametrize(
    "info", ["!9903.50N/07201.75W-", "!4963.50N/07201.75W-", "!/{{{{{{{{>   ", "!/5L!!", "!"]
)
def test_a_faulty_position_leaves_the_addresses(reader, info):
    assert list(reader().read(aprs(info), SYNC)) == ["protocol", "source", "destination", "path", "info"]


@pytest.mark.parametrize("payload", [aprs(">hi")[3:], b"<\xff\x01no addresses", b"<\xff\x01A\x1b>B:hi"])
def test_a_frame_needs_its_prefix_and_addresses(reader, payload):
    assert reader(protocols=["aprs"]).read(payload, SYNC) is None
