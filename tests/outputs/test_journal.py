import json
import os
import random
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from rxd.errors import InputError
from rxd.outputs import files
from tests.support.bursts import ANY_PORT, CLOCK, WAIT_S, make_burst, message_validator, open_outputs
from tests.support.daemon import json_lines, wait_for

ROOT = Path(__file__).parents[2]
# A line that version 1.0 wrote.
FIRST_RELEASE = (
    b'{"schema":1,"topic":"packet","seq":0,"burst_id":0,"time":"2026-01-02T03:04:05.123456Z","waveform":"lora",'
    b'"channel_index":3,"frequency_hz":868100000,"bandwidth_hz":125000,"sf":7,"inverted":false,'
    b'"data_start_sample":13544.25,"snr_db":-7.5,"rssi_dbfs":-42.25,"cfo_hz":-1234.5,"clock_offset_ppm":-1.5,'
    b'"payload":"68656c6c6f","crc":"ok","psk_order":1,"coding":"4/5","sync_word":52,"ldro":false}\n'
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "packets.jsonl"


def journal(path, settings="", **options):
    return open_outputs(f'[journal]\npath = "{path}"\n{settings}', **options)


def write(path, count=1, settings=""):
    with journal(path, settings, lossless=True) as outputs:
        return [outputs.burst(make_burst(), CLOCK)[0] for _ in range(count)]


def in_child(path, code):
    """Runs `code` in a process with the journal open as `outputs`."""
    setup = f"""
from tests.support.bursts import *
from tests.support.daemon import wait_for
config = '[journal]\\npath = "{path}"\\nmax_bytes = 50_000\\nkeep_files = 1000'
with open_outputs(config, lossless=True) as outputs:
"""
    return subprocess.Popen([sys.executable, "-c", setup + code], cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_it_holds_each_packet_message_and_nothing_else(tmp_path):
    path = tmp_path / "new folder" / "j"
    with journal(path) as outputs:
        sent = [outputs.burst(make_burst(waveform=name), CLOCK)[0] for name in ("lora", "psk-css")]
        outputs.burst(make_burst(None), CLOCK)
        outputs.status({})
    assert json_lines(path.read_text()) == sent


def test_it_continues_a_journal_of_the_first_release(path):
    path.write_bytes(FIRST_RELEASE)
    write(path)
    old, new = json_lines(path.read_text())
    message_validator().validate(old)
    assert new.items() >= old.items()


def test_rotation_keeps_the_newest_files_whole_and_in_order(path):
    sent = write(path, 100, 'max_bytes = "4 kB"\nkeep_files = 3')
    kept = sorted(path.parent.iterdir(), reverse=True)
    assert [file.name for file in kept] == [f"packets.jsonl{end}" for end in (".3", ".2", ".1", "")]
    assert all(3500 < file.stat().st_size <= 4000 for file in kept[:-1])
    lines = [line for file in kept for line in json_lines(file.read_text())]
    assert lines == sent[-len(lines) :]


@pytest.mark.parametrize("before", [b"", FIRST_RELEASE])
@pytest.mark.parametrize("torn", [b"{", FIRST_RELEASE[:200], bytes(5000), FIRST_RELEASE[:9] + bytes(99)])
def test_a_torn_last_line_is_removed(path, before, torn):
    path.write_bytes(before + torn)
    sent = write(path)
    assert json_lines(path.read_text()) == json_lines(before) + sent


@pytest.mark.parametrize(
    "old",
    [
        FIRST_RELEASE.rstrip(),
        FIRST_RELEASE + b"a note of the user's",
        b"a note of the user's\n" + FIRST_RELEASE.rstrip(),
        json.dumps(json.loads(FIRST_RELEASE), sort_keys=True).encode(),
    ],
)
def test_a_last_line_that_lacks_only_its_newline_is_kept(path, old):
    path.write_bytes(old)
    sent = write(path)
    *kept, new = path.read_bytes().splitlines()
    assert (kept, json_lines(new)) == (old.splitlines(), sent)


@pytest.mark.parametrize(
    "foreign",
    [
        random.Random(0).randbytes(300_000),
        b"{" + random.Random(0).randbytes(100),
        bytes(4000) + b"\x01\x02",
        bytes(100_000),
        b'{"global": {"core:datatype": "cu8"}}\n',
        b'[journal]\npath = "rxd.toml"\n',
    ],
    ids=["samples", "samples after a brace", "samples after silence", "silence", "SigMF", "config"],
)
def test_a_foreign_file_is_refused_and_left_alone(path, foreign):
    path.write_bytes(foreign)
    with pytest.raises(InputError, match="is not a journal"):
        write(path)
    assert path.read_bytes() == foreign


def test_it_opens_after_kill_9(path):
    with in_child(path, "    while True: outputs.burst(make_burst(), CLOCK)") as child:
        try:
            wait_for(Path(f"{path}.3").exists, timeout_s=WAIT_S)
        finally:
            child.kill()
    sent = write(path)
    *earlier, last = [
        line for file in sorted(path.parent.iterdir(), reverse=True) for line in json_lines(file.read_text())
    ]
    assert [last] == sent
    assert sorted(line["seq"] for line in earlier) == list(range(len(earlier)))


def test_a_full_disk_stops_the_journal_loudly_and_nothing_else():
    with capture_logs() as logs, journal("/dev/full", ANY_PORT) as outputs:
        for _ in range(5):
            outputs.burst(make_burst(), CLOCK)
        wait_for(lambda: outputs.counters()["journal"]["dropped"] == 5, timeout_s=WAIT_S)
        counters = outputs.status({})["outputs"]
    assert (counters["journal"]["state"], counters["zeromq"]["sent"]) == ("failed", 10)
    assert [entry["error"] for entry in logs if entry["log_level"] == "error"] == ["No space left on device"]
    assert "No space left on device" in counters["journal"]["error"]
    assert logs[-1].items() >= {"output": "journal", "dropped": 5}.items()


def test_a_write_cut_short_leaves_whole_lines_and_the_journal_resumes(path):
    code = """
    import resource
    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, most))
    for _ in range(4): outputs.burst(make_burst(), CLOCK)
    wait_for(lambda: outputs.counters()["journal"]["dropped"] == 2, timeout_s=WAIT_S)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    outputs.burst(make_burst(), CLOCK)
    """
    with in_child(path, code) as child:
        log = child.stdout.read()
    assert [line["seq"] for line in json_lines(path.read_text())] == [0, 1, 4]
    assert "journal stopped" in log and "journal resumed" in log


def test_a_hung_disk_costs_counted_drops_and_no_waiting(path, monkeypatch):
    disk = threading.Event()
    monkeypatch.setattr(files, "QUEUE_RECORDS", 5)
    monkeypatch.setattr(files, "append_whole", lambda *_: disk.wait(WAIT_S))
    with journal(path) as outputs:
        for _ in range(20):
            outputs.burst(make_burst(), CLOCK)
    assert outputs.counters()["journal"].items() >= {"sent": 0, "dropped": 19}.items()
    disk.set()


def test_the_total_is_logged_once_a_slow_disk_has_caught_up(path, monkeypatch):
    disk = threading.Event()
    monkeypatch.setattr(files, "QUEUE_RECORDS", 5)
    monkeypatch.setattr(files, "append_whole", lambda *_: disk.wait(WAIT_S))
    with capture_logs() as logs, journal(path) as outputs:
        for _ in range(20):
            outputs.burst(make_burst(), CLOCK)
        disk.set()
        *_, status = [outputs.status({}) for _ in range(4)]
    dropped = status["outputs"]["journal"]["dropped"]
    assert dropped >= 14
    assert [entry["dropped"] for entry in logs] == [1, dropped, dropped]


def test_lossless_waits_for_room(path, monkeypatch):
    monkeypatch.setattr(files, "QUEUE_RECORDS", 1)
    sent = write(path, 200)
    assert json_lines(path.read_text()) == sent


def test_a_journal_deleted_from_outside_is_made_again(path):
    with journal(path) as outputs:
        path.unlink()
        packet, _ = outputs.burst(make_burst(), CLOCK)
    assert json_lines(path.read_text()) == [packet]


def test_a_path_that_cannot_work_is_named_and_nothing_stays_open(path):
    descriptors = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with journal(path):
        causes = {path: "another rxd", path.parent: "Is a directory", path / "below": "Not a directory"}
        for wrong, cause in causes.items():
            with pytest.raises(InputError, match=f"{wrong}: {cause}"), journal(wrong, ANY_PORT):
                pass
    assert len(os.listdir("/proc/self/fd")) <= descriptors  # noqa: PTH208
