import io
import tarfile
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf

from rxd.errors import InputError
from tests.support.iq_files import CI16, LEVELS, SAMPLES, read, read_piped, save, sigmf_meta, sigmf_pair

PAIR = {"d/a.sigmf-data": CI16, "d/a.sigmf-meta": sigmf_meta(), "d/._a.sigmf-meta": b"\0\5"}


def tar(members, mode="w"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


@pytest.mark.parametrize(
    "name", ["v1.2.sigmf-meta", "v1.2.sigmf-data", "v1.2", "v1.2.sigmf-", "packed.sigmf"]
)
def test_what_sigmf_python_writes(tmp_path, name):
    data = save(tmp_path, "v1.2.sigmf-data", LEVELS.astype(">i2").tobytes())
    meta = sigmf.SigMFFile(
        data_file=data, global_info={"core:datatype": "ci16_be", "core:sample_rate": 1e6 / 3}
    )
    meta.add_capture(0, {"core:frequency": 868.1e6, "core:datetime": "2024-01-02T03:04:05.123456789Z"})
    meta.tofile(tmp_path / "v1.2.sigmf-meta")
    meta.archive(tmp_path / "packed.sigmf")
    found = read(tmp_path / name)
    assert np.array_equal(found.samples, SAMPLES)
    assert (found.sample_rate_hz, found.center_hz) == (1e6 / 3, 868.1e6)
    assert found.start_time == datetime(2024, 1, 2, 3, 4, 5, 123456, UTC)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    text = '{"global": {"core:author": "Zoë",\r\n"core:datatype": "CI16_LE", "core:sample_rate": "1e6"}}'
    save(tmp_path, "A.Sigmf-Meta", text.encode(encoding))
    assert np.array_equal(read(save(tmp_path, "A.SIGMF-DATA", CI16)).samples, SAMPLES)


@pytest.mark.parametrize("offset", [0, 5000])
def test_header_and_trailing_bytes_in_a_dataset_of_another_name(tmp_path, offset):
    captures = [
        {"sample_start": offset, "header_bytes": 7},
        {"sample_start": offset + 1e3, "header_bytes": 3},
    ]
    save(tmp_path, "x.dat", b"h" * 7 + CI16[:4000] + b"hhh" + CI16[4000:] + b"t" * 9)
    save(tmp_path, "x.sigmf-meta", sigmf_meta(captures, dataset="x.dat", trailing_bytes=9, offset=offset))
    for name in ("x.sigmf-meta", "x.dat"):
        found = read(tmp_path / name)
        assert np.array_equal(found.samples, SAMPLES)
        assert (found.total_samples, found.gaps, found.warnings) == (3000, [], [])


def test_a_neighbour_of_the_same_stem_is_not_consulted(tmp_path):
    sigmf_pair(tmp_path)
    with pytest.raises(InputError, match="--rate"):
        read(save(tmp_path, "x.cu8", CI16))


def test_a_jump_in_the_global_index_is_a_gap(tmp_path):
    indices = {0: 10**15, 500: 10**15 + 500, 1000: 10**15 + 1040, 1500: None, 2000: 10**15 + 2042, 2500: 0}
    captures = [{"sample_start": start, "global_index": index} for start, index in indices.items()]
    found = read(sigmf_pair(tmp_path, captures=captures))
    assert np.array_equal(found.samples, SAMPLES)
    assert found.gaps == [(1000, 40), (2000, 2), (2500, None)]


def test_a_retuned_capture_is_shifted_or_left_out(tmp_path):
    centers = {0: 868e6, 1000: 868.25e6, 201_000: 915e6, 202_000: 868e6}
    turns = np.arange(203_000) * 0.1  # a carrier at 868.1 MHz
    turns[1000:201_000] *= -1.5
    tone = np.exp(2j * np.pi * turns).astype(np.complex64)
    captures = [{"sample_start": start, "frequency": center} for start, center in centers.items()]
    path = sigmf_pair(tmp_path, tone.tobytes(), captures, datatype="cf32_le")
    found = read(path)
    assert (found.center_hz, found.gaps, len(found.samples)) == (868e6, [(201_000, 1000)], 202_000)
    steps = found.samples[1:201_000] / found.samples[:200_999]
    np.testing.assert_allclose(np.angle(steps), 0.2 * np.pi, atol=1e-4)
    assert "shifted" in found.warnings[0]
    assert "--center 915000000 " in found.warnings[1]
    other = read(path, center_hz=915e6)
    assert np.array_equal(other.samples, tone[201_000:202_000])
    assert other.gaps == [(0, 201_000)]


def test_captures_from_separate_times_are_mentioned(tmp_path):
    captures = [{"sample_start": n, "datetime": f"2024-01-01T0{n}:00:00Z"} for n in (0, 1)]
    assert "separate times" in read(sigmf_pair(tmp_path, captures=captures)).warnings[0]


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        (sigmf_meta(datatype="rf32_le"), "real type, not IQ.*--format"),
        (sigmf_meta(sample_rate=None), "--rate"),
        (sigmf_meta(sample_rate=-1), "rate from the SigMF metadata.*--rate"),
        (sigmf_meta(sample_rate=[1]), "rate from the SigMF metadata.*--rate"),
        (sigmf_meta([{"frequency": 10**400}]), "centre from the SigMF metadata.*--center"),
        (sigmf_meta(dataset="../secret"), "bare file name"),
        (sigmf_meta(metadata_only=True), "no samples"),
        (sigmf_meta(num_channels=10**9), "core:num_channels"),
        (sigmf_meta([{"header_bytes": -1}]), "core:header_bytes"),
        (b"{\n\nx", "line 3"),
        (b"[]", "global"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[" + b"{}," * 1_000_000, "limit of 2,000,000 values"),
        (b" " * (33 << 20), "limit of 32 MiB"),
    ],
    ids=range(14),
)
def test_refusals(tmp_path, meta, message):
    save(tmp_path, "x.sigmf-data", CI16)
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "x.sigmf-meta", meta))


def test_half_a_pair(tmp_path):
    with pytest.raises(InputError, match=r"a\.sigmf-data"):
        read(save(tmp_path, "a.sigmf-meta", sigmf_meta()))
    with pytest.raises(InputError, match=r"b\.sigmf-meta.*--format"):
        read(save(tmp_path, "b.sigmf-data", CI16))
    assert np.array_equal(read(tmp_path / "b.sigmf-data", format="ci16", sample_rate_hz=1e6).samples, SAMPLES)


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".bz2", ".zip"])
def test_archives(tmp_path, suffix):
    data = zipped(PAIR) if suffix == ".zip" else tar(PAIR, "w:" + suffix[1:])
    for found in (read(save(tmp_path, "a.sigmf" + suffix, data)), read_piped(data)):
        assert np.array_equal(found.samples, SAMPLES)
    assert len(list(tmp_path.iterdir())) == 1


def test_an_archive_of_several_recordings(tmp_path):
    path = save(tmp_path, "two.sigmf", tar(PAIR | {"b.sigmf-meta": sigmf_meta(), "b.sigmf-data": CI16[:40]}))
    with pytest.raises(InputError, match=r":NAME.*'d/a', 'b'"):
        read(path)
    assert [len(read(f"{path}:{name}").samples) for name in ("a", "d/a", "b")] == [3000, 3000, 10]


def test_urh_compressed_signal(tmp_path):
    data = tar({"tmp/tmpx1y2": SAMPLES.tobytes()}, "w:bz2")
    found = read(save(tmp_path, "HackRF-433_92MHz-2MSps.coco", data))
    assert np.array_equal(found.samples, SAMPLES)
    assert (found.sample_rate_hz, found.center_hz) == (2e6, 433.92e6)


@pytest.mark.parametrize("kind", [tarfile.XHDTYPE, tarfile.REGTYPE])
def test_an_archive_whose_index_or_metadata_claims_gigabytes(tmp_path, kind):
    entry = tarfile.TarInfo("x.sigmf-meta")
    entry.type, entry.size = kind, 2**32
    with pytest.raises(InputError, match="limit of 32 MiB"):
        read(save(tmp_path, "a.sigmf", entry.tobuf(tarfile.USTAR_FORMAT) + bytes(4096)))
