"""Files with no header: types, names, sidecars and pipes."""

import gzip
import json
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.errors import InputError
from rxd.recordings import Hints, open_recording, parse_format
from rxd.recordings.names import hints_from_name, time_from_name
from tests.support.iq_files import CI16, LEVELS, SAMPLES, piped_stdin, read, read_piped, save, sigmf_pair

WIDE = LEVELS.astype(np.int64)
ENCODED = {
    "ci16_le": LEVELS,
    "CI16_BE": LEVELS.astype(">i2"),
    "cu16_le": (WIDE + 2**15).astype("<u2"),
    "cu16_be": (WIDE + 2**15).astype(">u2"),
    "cs32": (WIDE << 16).astype("<i4"),
    "cu32_be": ((WIDE << 16) + 2**31).astype(">u4"),
    "cf32": SAMPLES,
    "cf32_be": SAMPLES.astype(">c8"),
    "complex128": SAMPLES.astype("<c16"),
    "ci16_le:planar": LEVELS.T,
    "ci16_le:x2": np.hstack([LEVELS, -LEVELS]),
}


@pytest.mark.parametrize("format", ENCODED)
def test_types_from_a_file_and_a_pipe(tmp_path, format):
    data, flags = ENCODED[format].tobytes(), {"format": format, "sample_rate_hz": 1e6}
    for found in (read(save(tmp_path, "x", data), **flags), read_piped(data, **flags)):
        assert np.array_equal(found.samples, SAMPLES)


def test_eight_bit_scales(tmp_path):
    assert read(save(tmp_path, "a_250k.cu8", b"\x00\xff")).samples == [(-127.5 + 127.5j) / 128]
    assert read(save(tmp_path, "a_250k.cs8", b"\x80\x40")).samples == [-1 + 0.5j]


@pytest.mark.parametrize("text", ["", "cf8", "ci12", "int16", "ci16:x0", "ri16_le"])
def test_what_is_no_format(text):
    with pytest.raises(InputError):
        parse_format(text)


@pytest.mark.parametrize(
    ("name", "format", "rate_hz", "center_hz"),
    [
        ("g001_433.92M_250k.cu8", "cu8", 250e3, 433.92e6),
        ("G001_433920KHZ_1024K.CS16", "ci16_le", 1024e3, 433.92e6),
        ("g_1M.cf32", "cf32_le", None, 1e6),
        ("gfile001.data", "cu8", None, None),
        ("gqrx_20240929_015218_868100000_1000000_fc.raw", "cf32_le", 1e6, 868.1e6),
        ("other.raw", None, None, None),
        ("RTL-SDR-20240101_120000-433_92MHz-1MSps-1MHz.complex16s", "ci8", 1e6, 433.92e6),
        ("HackRF-20240101_120000-2_4GHz-2_048MSps.complex32u", "cu16_le", 2.048e6, 2.4e9),
        ("USRP-868MHz-500KSps.complex", "cf32_le", 500e3, 868e6),
        ("SDRSharp_20170821_180000Z_7086000Hz_IQ.wav", None, None, 7.086e6),
        ("baseband_433014075Hz_16-04-15_11-04-2025.wav", None, None, 433_014_075),
        ("HackRF_20240101_120000Z_868100kHz_IQ.wav", None, None, 868.1e6),
        ("20171127T104156Z_77500_F1JEK_iq.wav", None, None, 77_500),
        ("rtlsdr_868.625M_2M4_issue48.cu8", "cu8", 2.4e6, 868.625e6),
        ("météo à Zürich 868,3 MHz 2 Msps (copy).CFile", "cf32_le", 2e6, 868.3e6),
        ("lora_sf7_125k_1Msps.cs8", "ci8", 1e6, None),
        ("lora_sf7_bw_125k.cs8", "ci8", None, None),
        ("lora_125kHz.cs8", "ci8", None, None),
        ("lora_125k_1000k.cs8", "ci8", None, None),
        ("mlora_sf7_sync00_-3dBm.cf32", "cf32_le", None, None),
        ("x_868M1_cu8.bin", "cu8", None, 868.1e6),
    ],
)
def test_names(name, format, rate_hz, center_hz):
    assert hints_from_name(name) == Hints(format, rate_hz, center_hz)


def test_only_names_in_utc_give_a_time():
    assert time_from_name("gqrx_20240929_015218_1_1_fc.raw") == datetime(2024, 9, 29, 1, 52, 18, tzinfo=UTC)
    assert time_from_name("RTL-SDR-20240101_120000-1MHz-1MSps.complex") is None
    assert time_from_name("SDRSharp_20179921_180000Z_1Hz.wav") is None


@given(st.text("0123456789._,- kMGHzspT") | st.text())
def test_any_name_gives_hints(name):
    hints = hints_from_name(name)
    assert all(value is None or 0 <= value < 1e22 for value in (hints.sample_rate_hz, hints.center_hz))


def test_flags_then_header_then_config_then_name(tmp_path):
    def settings(path, **how):
        found = read(path, **how)
        return found.format, found.sample_rate_hz, found.center_hz

    config = Hints("ci8", 2e6, 2e8)
    raw = save(tmp_path, "g_100M_250k.cu8", CI16)
    pair = sigmf_pair(tmp_path, captures=[{"frequency": 3e8}], sample_rate=3e6)
    assert settings(raw) == ("cu8", 250e3, 1e8)
    assert settings(raw, config=config) == ("ci8", 2e6, 2e8)
    assert settings(pair, config=config) == ("ci16_le", 3e6, 3e8)
    assert settings(pair, config=config, format="cu16", sample_rate_hz=4e6, center_hz=0) == (
        "cu16_le",
        4e6,
        0,
    )
    assert read(raw, center_hz=1e8, config=Hints("ci8")).origins == [
        "format ci8, from the config",
        "assumed rate 250 kS/s, from the file's name",
    ]
    assert read(pair).origins[1] == "rate 3 MS/s, from the SigMF metadata"
    with open_recording(pair) as stated, open_recording(raw) as guessed:
        assert (stated.assumptions, guessed.assumptions[1]) == ([], "rate 250 kS/s, from the file's name")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("named", ["BBD 1.c16", "BBD 1.Txt"])
def test_portapack_sidecar(tmp_path, encoding, named):
    save(tmp_path, "BBD 1.c16", CI16)
    text = "center_frequency=433920000\r\nlatitude=1\r\nSample_Rate = 500000\r\n"
    save(tmp_path, "BBD 1.Txt", text.encode(encoding))
    found = read(tmp_path / named, config=Hints(sample_rate_hz=1e6))
    assert (found.sample_rate_hz, found.center_hz) == (500e3, 433.92e6)
    assert np.array_equal(found.samples, SAMPLES)


@pytest.mark.parametrize(("name", "scale"), [("capture", 1), ("capture.dat", 32768), ("capture.data", 1e-8)])
def test_floats_are_known_by_their_look(tmp_path, name, scale):
    data = bytes(80_000) + (SAMPLES * np.float32(scale)).tobytes()
    found = read(save(tmp_path, name, data), sample_rate_hz=1e6)
    assert found.origins[0] == "assumed format cf32_le, from the look of its values"


@pytest.mark.parametrize(
    "array",
    [
        LEVELS,
        LEVELS * 8,
        (LEVELS // 99).astype("i1"),
        (LEVELS // 20 + 128).astype("u1"),
        LEVELS / 1.0,
        LEVELS / 7,
    ],
    ids=["ci16", "loud ci16", "ci8", "cu8", "whole cf64", "cf64"],
)
def test_other_types_are_not_guessed(tmp_path, array):
    with pytest.raises(InputError, match="give --format"):
        read(save(tmp_path, "capture.bin", array.tobytes()), sample_rate_hz=1e6)


@pytest.mark.parametrize(
    ("name", "data", "flags", "message"),
    [
        ("a.cu8", CI16, {}, "a.cu8: nothing gives its sample rate; give --rate"),
        ("a.cu8", CI16, {"sample_rate_hz": 2.4}, "write 2.4M"),
        ("a_99999999k.cu8", CI16, {}, "from the file's name.*1 GS/s; give --rate"),
        ("a_250k.cu8", CI16, {"center_hz": float("nan")}, "--center"),
        ("a.wav", CI16, {}, "does not begin with a WAV header"),
        ("a.cf32", b"MATLAB 5.0 MAT-file", {}, "MATLAB"),
        ("a_250k.cu8.gz", gzip.compress(CI16)[:999], {}, "cut short"),
    ],
    ids=range(7),
)
def test_refusals(tmp_path, name, data, flags, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, name, data), **flags)


def test_what_is_no_file(tmp_path):
    for path, message in (
        (tmp_path / "no.cu8", "No such file"),
        (tmp_path, "directory"),
        ("x" * 999, "too long"),
    ):
        with pytest.raises(InputError, match=message):
            read(path)


def test_a_cut_last_sample_or_an_empty_file_is_a_warning(tmp_path):
    found = read(save(tmp_path, "a_250k.cs16", CI16[:-1]))
    assert np.array_equal(found.samples, SAMPLES[:-1])
    assert (found.total_samples, found.warnings) == (2999, ["dropped a cut last sample (3 of its 4 bytes)"])
    assert read(save(tmp_path, "b_250k.cs16", b"")).warnings == ["the recording holds no samples"]


def test_a_compressed_file(tmp_path):
    assert np.array_equal(read(save(tmp_path, "a_250k.cs16.GZ", gzip.compress(CI16))).samples, SAMPLES)


def test_a_file_restarts(tmp_path):
    with open_recording(save(tmp_path, "a_250k.cs16", CI16)) as recording:
        for _ in range(2):
            assert np.array_equal(next(recording.blocks(7)).samples, SAMPLES[:7])


def test_a_pipe_that_pauses_inside_a_sample_gives_what_it_has():
    with piped_stdin() as pipe:
        pipe.write(CI16[:4001])
        with open_recording("-", flags=Hints("ci16", 1e6)) as recording:
            assert (recording.seekable, recording.total_samples) == (False, None)
            blocks = recording.blocks(1 << 20)
            assert np.array_equal(next(blocks).samples, SAMPLES[:1000])
            pipe.write(CI16[4001:])
            assert np.array_equal(next(blocks).samples, SAMPLES[1000:])
            with pytest.raises(InputError, match="only once"):
                next(recording.blocks(1))


def test_a_long_file_takes_no_more_memory_than_a_block(tmp_path):
    with (path := tmp_path / "a_250k.cf32").open("wb") as file:
        file.truncate(200_000_000)
    tracemalloc.start()
    with open_recording(path) as recording:
        count = sum(len(block.samples) for block in recording.blocks(100_000))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 25_000_000
    assert peak_bytes < 4_000_000


def test_files_from_real_tools(recordings):
    entries = json.loads((recordings / "containers/manifest.json").read_text())
    assert len(entries) >= 12
    for entry in entries:
        path = recordings / "containers" / entry["file"]
        if entry["sample_format"].startswith("r"):
            with pytest.raises(InputError, match=r"not IQ.*--format"):
                read(path)
            continue
        found = read(path, 50_000, **({} if entry["sample_rate_hz"] else {"sample_rate_hz": 1e6}))
        assert found.format == entry["sample_format"]
        assert (found.sample_rate_hz, found.center_hz) == (
            entry["sample_rate_hz"] or 1e6,
            entry["center_hz"] or 0,
        )
        assert len(found.samples) == found.total_samples == entry["samples"]
        assert found.samples[:3] == pytest.approx(
            [complex(*pair) for pair in entry["first_samples"]], abs=1e-7
        )
        assert found.warnings == []


def test_real_recordings_raise_no_warning(recordings):
    paths = [p for p in (recordings / "real").iterdir() if p.suffix != ".json"]
    paths += recordings.glob("[pl]*/*.sigmf-meta")
    assert len(paths) > 40
    for path in paths:
        assert read(path, 50_000, sample_rate_hz=1e6).warnings == [], path
