import struct
from datetime import UTC, datetime

import numpy as np
import pytest
import soundfile

from rxd.errors import InputError
from rxd.recordings import open_recording
from tests.support.iq_files import CI16, LEVELS, SAMPLES, chunk, read, read_piped, save, wav

DATA = chunk(b"data", CI16)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize(
    ("kind", "endian"), [("WAV", "FILE"), ("WAV", "BIG"), ("WAVEX", "FILE"), ("RF64", "FILE")]
)
def test_what_libsndfile_writes(tmp_path, kind, endian, subtype):
    path = tmp_path / "Été 1.WAV"
    soundfile.write(path, LEVELS / 32768, 250_000, subtype, endian, kind)
    for found in (read(path), read_piped(path.read_bytes())):
        assert (found.sample_rate_hz, found.warnings) == (250_000, [])
        np.testing.assert_allclose(found.samples, SAMPLES, rtol=0, atol=0.012 if subtype == "PCM_U8" else 0)


@pytest.mark.parametrize(
    ("chunks", "warning"),
    [
        ([chunk(b"junk", b"odd"), DATA], None),
        ([chunk(b"junk", b"odd")[:-1], DATA], None),
        ([DATA, chunk(b"LIST", b"INFO" * 2000)], None),
        ([DATA, bytes(9000)], None),
        ([DATA, b"ID3\x03" + b"x" * 9000], None),
        ([chunk(b"kiwi", bytes(10)) + chunk(b"data", CI16[n : n + 8]) for n in range(0, 12_000, 8)], None),
        ([chunk(b"data", CI16, 0xFFFFFFFF)], None),
        ([chunk(b"data", CI16, 0)], "no length"),
        ([chunk(b"ds64", bytes(28)), chunk(b"data", CI16, 0xFFFFFFFF)], "no length"),
        ([chunk(b"data", CI16, 10**6)], "shorter"),
        ([DATA, b"\xff" * 9000], "past the length"),
    ],
    ids=range(11),
)
def test_odd_layouts(tmp_path, chunks, warning):
    for found in (read(save(tmp_path, "no extension", wav(*chunks))), read_piped(wav(*chunks))):
        assert np.array_equal(found.samples, SAMPLES)
        assert found.total_samples in (None, len(SAMPLES))
        assert [warning in text for text in found.warnings] == ([True] if warning else [])


def test_a_length_that_wrapped(tmp_path):
    path = save(tmp_path, "long.wav", wav(DATA))
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + 2**32)
    with open_recording(path) as recording:
        assert recording.total_samples == 2**30 + len(SAMPLES)


def test_auxi_outranks_the_name(tmp_path):
    binary = struct.pack("<8H16xI32x", 2024, 5, 0, 6, 7, 8, 9, 250, 868_100_000)
    found = read(save(tmp_path, "a_1MHz.wav", wav(chunk(b"auxi", binary), DATA)))
    assert (found.center_hz, found.start_time) == (868.1e6, datetime(2024, 5, 6, 7, 8, 9, 250_000, UTC))
    for encoding in ("utf-8", "utf-16-le", "utf-16"):
        xml = '<?xml version="1.0"?><Definition RadioCenterFreq="915000000"/>'.encode(encoding)
        assert read(save(tmp_path, "a_1MHz.wav", wav(chunk(b"auxi", xml), DATA))).center_hz == 915e6
    unset = read(save(tmp_path, "a_1MHz.wav", wav(chunk(b"auxi", bytes(68)), DATA)))
    assert (unset.center_hz, unset.start_time) == (1e6, None)


@pytest.mark.parametrize(
    ("data", "message", "flags"),
    [
        (wav(DATA, channels=1), "mono.*--format", {"format": "ci16_le"}),
        (wav(DATA, tag=85), "compressed.*--format", {"format": "ci16_le"}),
        (wav(chunk(b"data", CI16, 0), rate=0), "--rate", {"sample_rate_hz": 1e6}),
        (wav(DATA, rate=2**32 - 1), "--rate", {"sample_rate_hz": 1e6}),
        (wav(DATA)[:30], "cut short", None),
        (wav(chunk(b"auxi", b"", 2**32 - 2)), "limit of 1 MiB", None),
        (wav(chunk(b"JUNK", b"") * 5000, DATA), "limit of 1024 chunks", None),
    ],
    ids=range(7),
)
def test_refusals_and_the_flags_that_settle_them(tmp_path, data, message, flags):
    path = save(tmp_path, "a.wav", data)
    with pytest.raises(InputError, match=message):
        read(path)
    if flags:
        assert np.array_equal(read(path, **flags).samples, SAMPLES)


def test_the_first_of_two_receivers(tmp_path):
    path = save(tmp_path, "a.wav", wav(chunk(b"data", np.hstack([LEVELS, -LEVELS]).tobytes()), channels=4))
    for flags in ({}, {"format": "wav"}, {"format": "ci16"}):
        found = read(path, **flags)
        assert np.array_equal(found.samples, SAMPLES)
        assert "reading the first" in found.warnings[0]
