"""`[source]`."""

import pytest
from pydantic import ValidationError

from rxd.config.source import SourceConfig
from rxd.errors import InputError


@pytest.mark.parametrize(
    ("table", "kind"),
    [
        ({}, None),
        ({"uri": "usb:"}, "pluto"),
        ({"device": "rtlsdr"}, "soapy"),
        ({"path": "a.cf32"}, "file"),
        ({"path": "a.cf32", "uri": "usb:"}, None),
        ({"kind": "Simulated", "uri": "usb:"}, "simulated"),
    ],
)
def test_the_kind_follows_from_the_keys(table, kind):
    assert SourceConfig(**table).kind == kind


@pytest.mark.parametrize(
    ("key", "typed", "held"),
    [
        ("uri", "127.0.0.1", "ip:127.0.0.1"),
        ("uri", " IP:localhost:30431", "ip:localhost:30431"),
        ("uri", "ip:[::1]:30431", "ip:[::1]:30431"),
        ("uri", "usb:1.7.5", "usb:1.7.5"),
        ("device", "rtlsdr", "driver=rtlsdr"),
        ("device", "serial = 01, driver=rtlsdr,", "serial=01,driver=rtlsdr"),
        ("gain_db", 40, 40.0),
        ("gain_db", "40 dB", 40.0),
        ("gain_db", "Auto", "auto"),
        ("settings", {"biastee": True, "direct_samp": 2}, {"biastee": "true", "direct_samp": "2"}),
        ("sample_rate_hz", "2.4 MS/s", 2.4e6),
        ("format", "CF32_LE", "cf32_le"),
    ],
)
def test_values_as_people_type_them(key, typed, held):
    assert getattr(SourceConfig(**{key: typed}), key) == held


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("uri", uri) for uri in ("", "ip:", "usb:x", "http://pluto", "ip:é", "ip:a\0b")),
        *(("device", device) for device in ("", "serial=1", "driver=", "driver=a\0")),
        *(("gain_db", gain) for gain in ("loud", True, float("nan"), 1e9, [1])),
        ("gains_db", {"LNA": "auto"}),
        ("settings", {"biastee": [1]}),
        ("sample_rate_hz", 0),
        ("correction_ppm", 1e6),
        ("buffer_s", 10),
        ("interval_s", 0),
    ],
)
def test_a_bad_value_is_refused_under_its_key(key, value):
    with pytest.raises(ValidationError) as caught:
        SourceConfig(**{key: value})
    assert [error["loc"][0] for error in caught.value.errors()] == [key]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({}, "source.kind"),
        ({"kind": "file"}, "source.path"),
        ({"kind": "soapy"}, "source.device"),
        ({"kind": "pluto", "sample_rate_hz": 250e3}, "521 kS/s"),
    ],
)
def test_running_needs_more_than_replaying(table, words):
    with pytest.raises(InputError, match=words):
        SourceConfig(**table).check_runnable()


def test_keys_of_another_kind_are_named():
    config = SourceConfig(kind="file", path="a.cf32", center_hz=868e6, gain_db=40, uri="usb:")
    assert config.unused_keys() == ["gain_db", "uri"]


@pytest.mark.parametrize(
    ("typed", "held"),
    [("mast", "mast:1234"), ("mast:7", "mast:7"), (1235, "127.0.0.1:1235"), ("[::1]", "[::1]:1234")],
)
def test_an_address_implies_rtl_tcp_and_its_usual_port(typed, held):
    source = SourceConfig(address=typed)
    assert (source.kind, source.radio, str(source.address)) == ("rtl_tcp", "rtlsdr", held)


@pytest.mark.parametrize("typed", ["", "mast:0", "mast:99999", "a..b", "::1", True, ["mast"]])
def test_an_address_that_names_no_server_is_refused(typed):
    with pytest.raises(ValidationError, match="does not name an rtl_tcp server"):
        SourceConfig(address=typed)
