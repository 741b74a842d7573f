"""Configs as people type and save them."""

import contextlib
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxd.channel import Channel, LoraHeader, LoraOptions, RawFormat
from rxd.config import Config, load_config
from rxd.config.channel import channel_table, channel_toml, channels_from_tables
from rxd.config.fields import Address
from rxd.config.loading import parse_config
from rxd.config.problems import all_keys
from rxd.errors import InputError

# Every key that deployments were first written against. It must load for ever.
FULL = """\
[source]   # Zürich
kind = "pluto"
uri = "ip:127.0.0.1:1"
sample_rate_hz = 2_000_000
center_hz = 867_800_000
gain_db = 40

[[channel]]
frequency_hz = 868_100_000
bandwidth_hz = 125_000
waveform = "psk-css"
sf = [7, 8, 12]
receiver = "non-coherent"

[channel.raw]
symbols = 256
lead_in = 16
psk_order = 4

[channel.lora]
sync_word = "any"
ldro = "auto"
invert_iq = false
implicit = { length = 12, coding_rate = "4/6", crc = true }

[publish]
endpoint = "tcp://127.0.0.1:5556"

[metrics]
listen = "127.0.0.1:9556"

[journal]
path = "Packets.jsonl"

[forward.semtech_udp]
server = "127.0.0.1:1700"
gateway_eui = "0102030405060708"
"""
CHANNEL = '[[channel]]\nfrequency_hz = "868.1M"\n'


def parse(text):
    return parse_config(text.encode())


def test_every_value_arrives():
    config = parse(FULL)
    options = LoraOptions(None, None, False, LoraHeader(12, 2, True))
    assert config.channels() == (
        Channel(868.1e6, 125e3, ("psk-css",), (7, 8, 12), "non-coherent", RawFormat(256, 16, 4), options),
    )
    assert config.tuning() == (2e6, 867.8e6)
    assert config.metrics.listen == Address("127.0.0.1", 9556)
    assert config.journal.path == Path("Packets.jsonl")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_as_editors_save_it(encoding, newline):
    assert parse_config(FULL.replace("\n", newline).encode(encoding)) == parse(FULL)


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ('"pluto"', '" PLUTO "'),
        ('"psk-css"', '["PSK_CSS"]'),
        ('"non-coherent"', '"Non-Coherent"'),
        ('"any"', '"ANY"'),
        ('"auto"', '"Auto"'),
        ("868_100_000", '"868.1 MHz"'),
        ("868_100_000", "868.1e6"),
        ("2_000_000", '"2 MS/s"'),
        ("[7, 8, 12]", '[12.0, "SF8", "7", 7]'),
        ("= 256", "= 256.0"),
        ("= false", "= False"),
        ("= true", "= TRUE"),
        ("= true", '= "True"'),
        (" = ", "\xa0=\xa0"),
        ("[[channel]]", "[channel]"),
    ],
)
def test_as_people_type_it(plain, typed):
    config, expected = parse(FULL.replace(plain, typed)), parse(FULL)
    assert (config.channels(), config.source) == (expected.channels(), expected.source)


def test_text_inside_quotes_is_left_alone():
    assert parse('[journal]\npath = "a= True\xa0#b"').journal.path == Path("a= True\xa0#b")


def test_defaults():
    assert parse("").channels() == ()
    assert parse(CHANNEL).channels() == (Channel(868.1e6),)
    assert parse(CHANNEL + "[channel.raw]").channels()[0].waveforms == ("psk-css",)
    assert parse(CHANNEL * 2).channels() == (Channel(868.1e6),)


@pytest.mark.parametrize(("text", "words"), [("0x34", (0x34,)), ('"0x2B"', (0x2B,)), ("[52, 0.0]", (0, 52))])
def test_sync_words(text, words):
    assert parse(f"{CHANNEL}lora.sync_word = {text}").channels()[0].lora.sync_words == words


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CHANNEL + "bandwith_hz = 1", r"channel\[1\].bandwith_hz: unknown key; did you mean bandwidth_hz\?"),
        ("[[channel]]\nfrequency = 1", r"^channel\[1\].frequency: .*did you mean frequency_hz"),
        (CHANNEL + "SF = 7", "did you mean sf"),
        (CHANNEL + "spreading_factor = 7", "did you mean sf"),
        ("[sorce]", "did you mean source"),
        ("[[channels]]", r"did you mean channel\?"),
        ("[forward.mqt]", "did you mean mqtt"),
        (CHANNEL + "sync_word = 1", r"belongs under \[channel.lora\]"),
        (CHANNEL + 'plan = "eu868"', "top of the file"),
        ("[source]\nzzz = 1", "the keys here are kind, "),
        (CHANNEL * 2 + "sf = [7, 13]", r"channel\[2\].sf: must be one of 5, 6, .*12, not 13"),
        (CHANNEL + "sf = 7.5", "sf: must be a whole number, not 7.5"),
        (CHANNEL + "sf = true", "sf: .*whole number"),
        (CHANNEL + "sf = []", "sf: the list is empty"),
        (CHANNEL + 'sf = 5\nwaveform = "psk-css"', "LoRa alone"),
        (CHANNEL + 'waveform = "fsk"', "waveform: must be 'psk-css' or 'lora', not 'fsk'"),
        (CHANNEL + "bandwidth_hz = 125", 'bandwidth_hz: .*write "125 kHz"'),
        (CHANNEL + "lora.sync_word = 0x3444", "sync_word: must be at most 255"),
        (CHANNEL + "raw = { symbols = 8 }", "lead_in"),
        ("[[channel]]\nsf = 7", "frequency_hz: this key is required"),
        ("[[channel]]\nfrequency_hz = nan", "frequency_hz: must be a finite number"),
        ("[[channel]]\nfrequency_hz = true", "frequency_hz: 'true' is not a frequency"),
        ("[[channel]]\nfrequency_hz = 868.1", r"frequency_hz = 868.1 looks like MHz.*868_100_000"),
        ('[[channel]]\nfrequency_hz = "915"', "looks like MHz"),
        ('[[channel]]\nfrequency_hz = "868,1 MHz"', "use a point"),
        ("[source]\ncenter_hz = 915", "source.center_hz = 915 looks like MHz"),
        ("[source]\nsample_rate_hz = 2.4", 'sample_rate_hz: .*write "2.4 MS/s"'),
        ("[source]\nsample_rate_hz = 1e15", "sample_rate_hz: must be at most 1000000000"),
        ('[source]\nformat = "rf32_le"', "format: .*not IQ"),
        ('plan = "eu686"', r"plan: .*did you mean eu868\?"),
        ('[metrics]\nlisten = "http://x:1"', "metrics.listen: .*host:port"),
        ("source = 3", "source: must be a table"),
        ("\n\n[source\n", "line 3 "),
        ("[[channel]]\nfrequency_hz = 868.1 MHz", 'line 2 .*"quotes"'),
        ("[source]\nkind = “file”", "line 2 .*plain quotes"),
        ('[source]\npath = "C:\\Users\\x"', "line 2 .*single quotes"),
        ("[[channel]]\nsf = [7,\n", "line 2 "),
        ('"\\u001b[2J" = 1', r"^\\x1b\[2J: unknown key"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (2 << 20), "limit of 1 MiB"),
        (CHANNEL * 1025, "limit of 1024"),
        ("[[channel]]\n" * 80_000, "limit of 20,000"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a." * 10_000 + "a = 1", "nested too deeply"),
        ('"a".' * 10_000 + "a = 1", "nested too deeply"),
        ("a = " + "9" * 100_000, "number too long"),
        (CHANNEL + "sf = 0x" + "f" * 100_000, "sf: "),
    ],
    ids=range(8),
)
def test_limits(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize("line", ['password = "hunter2"', "password = hunter2", 'pasword = "hunter2"'])
def test_a_password_is_never_repeated(line):
    with pytest.raises(InputError) as raised:
        parse(f"[forward.mqtt]\n{line}")
    assert "hunter2" not in str(raised.value)


def test_a_value_in_a_legacy_code_page_is_not_guessed():
    with pytest.raises(InputError, match=r"line 2 .*UTF-8"):
        parse_config('[journal]\npath = "é"'.encode("cp1252"))


def test_a_small_offset_takes_a_unit():
    assert parse('[[channel]]\nfrequency_hz = "915 Hz"').channels()[0].frequency_hz == 915


def test_files(tmp_path):
    (tmp_path / "here.cf32").touch()
    for name, expected in (("here.cf32", tmp_path / "here.cf32"), ("elsewhere.cf32", Path("elsewhere.cf32"))):
        (tmp_path / "c.toml").write_text(f'plan = "us915"\n[source]\npath = "{name}"')
        assert load_config(tmp_path / "c.toml").source.path == expected
    assert load_config(tmp_path / "c.toml", plan="EU868").plan == ("eu868",)
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(InputError, match=f"cannot read the config {path}"):
            load_config(path)


def subsets(values):
    return st.sets(st.sampled_from(values), min_size=1).map(lambda s: tuple(v for v in values if v in s))


channels = st.builds(
    Channel,
    st.integers(-(10**6), 10**10).map(float) | st.just(915.0),
    st.floats(1000, 1e7),
    subsets(("psk-css", "lora")),
    subsets(range(7, 13)),
    st.sampled_from(["refined", "coherent", "non-coherent"]),
    st.none()
    | st.builds(RawFormat, st.integers(16, 2048), st.integers(0, 16), st.sampled_from([1, 2, 4, 8])),
    st.builds(
        LoraOptions,
        st.none() | subsets((0, 0x12, 0x34)),
        st.none() | st.booleans(),
        st.booleans(),
        st.none() | st.builds(LoraHeader, st.integers(1, 255), st.integers(1, 4), st.booleans()),
    ),
)


@given(channels)
def test_a_printed_channel_reads_back(channel):
    assert parse(channel_toml(channel)).channels() == (channel,)
    assert channels_from_tables([channel_table(channel)]) == (channel,)


@settings(max_examples=300)
@given(
    st.sampled_from(list(all_keys(Config))),
    st.sampled_from(
        [
            "0",
            "-1",
            "1e308",
            "inf",
            "true",
            '""',
            '"\\u0000"',
            "[]",
            "[[1]]",
            "{}",
            "[{}]",
            "2026-01-01",
            "9" * 400,
        ]
    ),
)
def test_any_value_under_any_key_loads_or_is_named(path, value):
    text = f"{'.'.join(path)} = {value}"
    tomllib.loads(text)
    try:
        config = parse(text)
    except InputError as error:
        assert path[0] in str(error)
    else:
        assert path[0] in config.model_fields_set


@given(st.integers(0, len(FULL)), st.integers(0, 8), st.binary(max_size=8))
def test_a_damaged_file_loads_or_is_refused(start, cut, inserted):
    data = FULL.encode()
    with contextlib.suppress(InputError):
        assert parse_config(data[:start] + inserted + data[start + cut :]).tuning()[0] >= 1000
