"""SDRangel, NumPy and GNU Radio files, and damage to every kind of header."""

import contextlib
import gzip
import struct
import zlib
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxd.errors import InputError
from tests.support.iq_files import (
    CI16,
    LEVELS,
    SAMPLES,
    chunk,
    gnuradio_header,
    npy,
    read,
    read_piped,
    save,
    sigmf_meta,
    wav,
)

CF32 = SAMPLES.tobytes()
START = datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC)


def sdriq(bits=16, start=1_700_000_000):
    header = struct.pack("<IQQII", 500_000, 5_800_000_000, start, bits, 0)
    data = CI16 if bits == 16 else (LEVELS.astype("<i4") << 8).tobytes()
    return header + struct.pack("<I", zlib.crc32(header)) + data


@pytest.mark.parametrize(("bits", "start"), [(16, 1_700_000_000), (24, 1_700_000_000_000)])
def test_sdriq(tmp_path, bits, start):
    for found in (read(save(tmp_path, "a.SDRIQ", sdriq(bits, start))), read_piped(sdriq(bits, start))):
        assert np.array_equal(found.samples, SAMPLES)
        assert (found.sample_rate_hz, found.center_hz, found.start_time) == (500e3, 5.8e9, START)


def test_a_damaged_sdriq(tmp_path):
    assert "CRC" in read(save(tmp_path, "a.sdriq", b"\1" + sdriq()[1:])).warnings[0]
    with pytest.raises(InputError, match="12-bit"):
        read(save(tmp_path, "a.sdriq", sdriq(12)))


@pytest.mark.parametrize(
    "array",
    [
        SAMPLES,
        SAMPLES.astype(">c16"),
        SAMPLES[:, None],
        SAMPLES[None],
        LEVELS,
        np.asfortranarray(LEVELS / 32768),
        np.ascontiguousarray(LEVELS.T),
        LEVELS.T,
        LEVELS.astype(np.int64) << 16,
        LEVELS.view([("i", "<i2"), ("q", "<i2")]).ravel(),
    ],
    ids=range(10),
)
def test_npy(tmp_path, array):
    data = npy(array) + b"trailer!"
    for found in (read(save(tmp_path, "a_250k.npy", data)), read_piped(data, sample_rate_hz=1e6)):
        assert np.array_equal(found.samples, SAMPLES)


def test_a_cut_npy_by_columns_keeps_i_with_its_q(tmp_path):
    found = read(save(tmp_path, "a_250k.npy", npy(np.asfortranarray(LEVELS))[:-201]))
    assert np.array_equal(found.samples, SAMPLES[:-101])
    assert "shorter" in found.warnings[0]


def test_npy_that_is_not_iq(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    with pytest.raises(InputError, match="pickle"):
        read(save(tmp_path, "a_250k.npy", npy(np.array([Trap()]))), format="cf32")
    assert not (tmp_path / "sprung").exists()
    for array in (SAMPLES.reshape(3, -1), np.array(["ab", "cd"]), LEVELS.ravel()):
        with pytest.raises(InputError, match=r"not IQ.*--format"):
            read(save(tmp_path, "a_250k.npy", npy(array)))
    assert np.array_equal(read(tmp_path / "a_250k.npy", format="ci16").samples, SAMPLES)
    with pytest.raises(InputError, match="limit"):
        read(save(tmp_path, "a.npy", b"\x93NUMPY\2\0\xff\xff\xff\xff"))


@pytest.mark.parametrize("link", [b"\x07", b"\x09"], ids=["before 3.9", "since 3.9"])
@pytest.mark.parametrize("last_size", [8000, 0], ids=["closed", "killed"])
def test_gnuradio_meta(tmp_path, link, last_size):
    # An overflow loses 50 samples before the last segment.
    segments = [(8000, 0.0, CF32[:8000]), (0, 0.001, b""), (8000, 0.001, CF32[8000:16_000])]
    segments.append((last_size, 0.00205, CF32[16_000:]))
    headers = [gnuradio_header(size, (1_700_000_000, t), 868.1e6, link=link) for size, t, _ in segments]
    inline = b"".join(header + segment[2] for header, segment in zip(headers, segments, strict=True))
    detached = [save(tmp_path, "b.dat", CF32), save(tmp_path, "b.dat.hdr", b"".join(headers))]
    for found in (read(save(tmp_path, "a.cf32", inline)), read_piped(inline), *map(read, detached)):
        assert np.array_equal(found.samples, SAMPLES)
        assert (found.sample_rate_hz, found.center_hz, found.start_time) == (1e6, 868.1e6, START)
        assert (found.gaps, found.warnings) == ([(2000, 50)], [])


def test_gnuradio_without_tags_or_not_complex(tmp_path):
    found = read(save(tmp_path, "a", gnuradio_header(len(CF32)) + CF32))
    assert (found.center_known, found.start_time, found.total_samples) == (False, None, 3000)
    with pytest.raises(InputError, match="not IQ"):
        read(save(tmp_path, "a", gnuradio_header(len(CF32), complex_=False) + CF32))


WHOLE_FILES = {
    "a.wav": wav(chunk(b"auxi", bytes(68)), chunk(b"data", CI16[:400])),
    "a.sdriq": sdriq()[:400],
    "a_250k.npy": npy(np.asfortranarray(LEVELS[:100])),
    "a.dat": (gnuradio_header(80, center_hz=1e6) + CF32[:80]) * 2,
    "a_250k.cs16.gz": gzip.compress(CI16[:400], mtime=0),
    "x.sigmf-meta": sigmf_meta(
        [{"sample_start": n, "frequency": 1e5 * n, "global_index": n} for n in (0, 9)]
    ),
}


@pytest.mark.parametrize("name", WHOLE_FILES)
@settings(max_examples=100)
@given(
    start=st.integers(0, 300), patch=st.binary(min_size=1, max_size=8), cut=st.none() | st.integers(0, 400)
)
def test_a_damaged_file_reads_or_is_refused(tmp_path_factory, name, start, patch, cut):
    folder, data = tmp_path_factory.getbasetemp(), WHOLE_FILES[name]
    save(folder, "x.sigmf-data", CI16)
    with contextlib.suppress(InputError):
        found = read(save(folder, name, (data[:start] + patch + data[start + len(patch) :])[:cut]))
        assert np.isfinite(found.samples).all()
        assert len(found.samples) <= found.total_samples
