import io
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import sigmf
import soundfile

from rxd.channel import Channel, LoraHeader, LoraOptions, RawFormat
from rxd.errors import InputError
from rxd.recordings import RecordingWriter, open_recording, parse_format
from rxd.recordings.wav import wav_header
from tests.support.iq_files import LEVELS, SAMPLES, read

START = datetime(2026, 1, 2, 3, 4, 5, 678901, UTC)
CHANNELS = (
    Channel(868.1e6, 125e3, ("psk-css",), (8,), "coherent", RawFormat(64, 8, 2)),
    Channel(
        868.2e6, 62.5e3, ("lora",), (6, 7), lora=LoraOptions((0x12,), True, True, LoraHeader(9, 3, False))
    ),
)


def write(path, samples=SAMPLES, **options):
    with RecordingWriter(path, 1e6 / 3, 868.15e6, start_time=START, channels=CHANNELS, **options) as writer:
        writer.write(samples[:5])
        writer.write(samples[5:])
        writer.annotate(6, 2, "second")
        writer.annotate(-3, 5, "first")
    return writer


def assert_whole(found, samples):
    assert np.array_equal(found.samples, samples)
    assert (found.sample_rate_hz, found.center_hz, found.start_time) == (1e6 / 3, 868.15e6, START)
    assert (found.channels, found.warnings) == (CHANNELS, [])


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a.sigmf", "é" * 90 + ".sigmf", "a.WAV"])
@pytest.mark.parametrize("format", [None, "ci16_le"])
def test_everything_reads_back(tmp_path, name, format):
    writer = write(tmp_path / name, format=format)
    assert set(writer.paths) == set(tmp_path.iterdir())
    assert_whole(read(tmp_path / name), SAMPLES)


@pytest.mark.parametrize("name", ["first.sigmf-meta", "first.wav"])
def test_files_from_the_first_release_still_read(name):
    assert_whole(read(Path(__file__).parent / "frozen" / name), np.arange(8) * (1 - 2j) / 16)


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf"])
def test_sigmf_python_accepts_it(tmp_path, name):
    write(tmp_path / name, description="two frames")
    theirs = sigmf.fromfile(tmp_path / name)
    theirs.validate()
    assert np.array_equal(theirs.read_samples(), SAMPLES)
    assert [(a["core:sample_start"], a["core:sample_count"]) for a in theirs.get_annotations()] == [
        (0, 2),
        (6, 2),
    ]


@pytest.mark.parametrize("format", ["cu8", "ci16_le", "ci24_le", "ci32_le", "cf32_le", "cf64_le"])
def test_libsndfile_accepts_it(tmp_path, format):
    write(tmp_path / "a.wav", format=format)
    values, rate = soundfile.read(tmp_path / "a.wav")
    assert rate == 333_333
    np.testing.assert_allclose(values, LEVELS / 32768, rtol=0, atol=1 / 128 if format == "cu8" else 0)


def test_a_wav_past_4_gib_becomes_rf64(tmp_path):
    stored = {"sample_rate_hz": 1e6, "center_hz": 5.8e9}
    small, large = (wav_header(parse_format("cf32"), size, stored, None) for size in (0, 2**33))
    assert len(small) == len(large)
    with (path := tmp_path / "a.wav").open("wb") as file:
        file.write(large)
        file.truncate(len(large) + 2**33)
    with open_recording(path) as recording:
        assert (recording.total_samples, recording.center_hz, recording.warnings) == (2**30, 5.8e9, [])
    assert soundfile.info(path).frames == 2**30


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.wav"])
def test_a_file_that_was_never_closed_opens(tmp_path, name):
    with RecordingWriter(tmp_path / name, 1e6, 0) as writer:
        writer.write(SAMPLES)
        found = read(tmp_path / name)
    assert np.array_equal(found.samples, SAMPLES)
    assert not found.center_known


def test_stored_channels_follow_a_corrected_centre(tmp_path):
    write(tmp_path / "a.wav")
    assert [c.frequency_hz for c in read(tmp_path / "a.wav", center_hz=0).channels] == [-50e3, 50e3]


def test_integers_clip_and_never_wrap(tmp_path):
    writer = write(tmp_path / "a.cs8", np.array([2 - 2j, 1 + 0.5j], np.complex64))
    assert np.fromfile(tmp_path / "a.cs8", np.int8).tolist() == [127, -128, 127, 64]
    assert writer.clipped_values == 2


def test_standard_output(monkeypatch):
    monkeypatch.setattr("sys.stdout", stdout := io.TextIOWrapper(io.BytesIO()))
    write("-")
    assert stdout.buffer.getvalue() == SAMPLES.tobytes()


@pytest.mark.parametrize(
    ("name", "format", "message"),
    [
        ("a.wav", "ci8", "cannot hold"),
        ("a.cu8", "cf32", "means cu8"),
        ("a.npy", None, "does not write"),
        ("absent/a.cf32", None, "No such file"),
    ],
)
def test_refusals(tmp_path, name, format, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path / name, format=format)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["out.sigmf-meta", "out.wav", "out.cf32", "out.sigmf"])
def test_all_or_nothing_keeps_the_old_recording_until_the_new_is_whole(tmp_path, name):
    def write(count, error=None):
        with RecordingWriter(tmp_path / name, 1e6, 868e6, all_or_nothing=True) as writer:
            writer.write(SAMPLES[:count])
            if error:
                raise error

    write(100)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(OSError, match="No space"):
        write(200, OSError(28, "No space left on device"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    write(300)
    assert len(read(tmp_path / name, sample_rate_hz=1e6).samples) == 300
