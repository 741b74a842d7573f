import numpy as np
import pytest

from rxd.channel import Channel
from rxd.config.service import CaptureConfig
from rxd.recordings import RecordingWriter, open_recording
from rxd.service.capture import Capture
from rxd.service.pipeline import Buffering, Pipeline, decode_recording
from rxd.service.supervisor import Stream
from rxd.sources.base import StreamInfo
from tests.support.daemon import Daemon, json_lines, run_rxd
from tests.support.scene import CENTER_HZ, CHANNEL, FREQUENCY_HZ, toml_table


def capture_all(scene, folder, **keys):
    capture = Capture(CaptureConfig(path=folder, bursts="all", **keys))
    pipeline = Pipeline(
        [Channel(FREQUENCY_HZ, sfs=(7, 8))], scene.rate_hz, CENTER_HZ, buffering=Buffering(history_s=5)
    )
    stream = Stream(StreamInfo(scene.rate_hz, CENTER_HZ, ""), pipeline, None, None)
    for piece in np.array_split(scene.samples, 100):
        pipeline.ring.write(piece)
        while pipeline.ring.backlog:
            for burst in pipeline.step()[0]:
                capture.offer(burst, stream)
    capture.close(60)
    return capture


def stored_payloads(folder):
    payloads = []
    for path in sorted(folder.glob("burst-2*.sigmf-meta")):
        with open_recording(path) as recording:
            payloads += [burst.packet.payload for burst in decode_recording(recording, recording.channels)]
    return payloads


def test_each_capture_holds_its_own_burst(scene, tmp_path):
    capture = capture_all(scene, tmp_path)
    assert (capture.saved, capture.dropped) == (8, 0)
    assert stored_payloads(tmp_path) == scene.payloads


def test_the_cap_holds_across_restarts_and_spares_other_files(scene, tmp_path):
    other = tmp_path / "burst-of-mine.sigmf-data"
    other.write_bytes(bytes(1000))
    for _ in range(2):
        capture_all(scene, tmp_path, max_bytes=600_000)
        assert sum(path.stat().st_size for path in tmp_path.iterdir() if path != other) <= 600_000
    kept = stored_payloads(tmp_path)
    assert len(kept) >= 2
    assert kept == scene.payloads[-len(kept) :]
    assert other.exists()


def test_a_burst_past_the_cap_is_counted_and_deletes_nothing(scene, tmp_path):
    capture_all(scene, tmp_path)
    capture = capture_all(scene, tmp_path, max_bytes=10_000)
    assert (capture.saved, capture.dropped, len(list(tmp_path.iterdir()))) == (0, 8, 16)


def test_a_full_disk_costs_only_captures(scene, tmp_path, monkeypatch):
    def write(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(RecordingWriter, "write", write)
    capture = capture_all(scene, tmp_path)
    assert (capture.saved, capture.dropped, list(tmp_path.iterdir())) == (0, 8, [])
    assert "No space left" in capture.problem


def test_the_daemon_saves_a_failed_burst_that_replay_reads_with_no_flags(scene, tmp_path):
    samples, broken = scene.samples.copy(), scene.frames[0]
    samples[broken.stop - 2000 : broken.stop - 1000] = samples[broken.start + 100 : broken.start + 1100]
    with RecordingWriter(
        path := tmp_path / "scene.wav", scene.rate_hz, CENTER_HZ, format="cf32_le"
    ) as writer:
        writer.write(samples)
    with Daemon(tmp_path, toml_table("source", {"path": str(path)}) + CHANNEL + "[capture]\n") as daemon:
        daemon.wait_state("ended")
        assert daemon.stop() == 0
    (meta,) = (tmp_path / "captures").glob("*.sigmf-meta")
    (again,) = json_lines(run_rxd("replay", meta, "--json", "--telemetry").stdout)
    first = daemon.messages["telemetry"][0]
    assert again["outcome"] == first["outcome"] != "decoded"
    assert (again["frequency_hz"], again["cfo_hz"]) == (FREQUENCY_HZ, pytest.approx(first["cfo_hz"], abs=50))
    assert daemon.status["captures"] == {"saved": 1, "dropped": 0}


def test_captures_named_by_the_first_release_still_count_toward_the_cap(scene, tmp_path):
    old = tmp_path / "burst-20250301T120000.123456Z-42-psk-css-sf7-bad_crc.sigmf-data"
    old.write_bytes(bytes(2_000_000))
    assert capture_all(scene, tmp_path, max_bytes=2_000_000).saved == 8
    assert not old.exists()
