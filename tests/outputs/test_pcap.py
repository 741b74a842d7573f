import os
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from rxd.errors import InputError
from rxd.outputs import Stamp, pcap
from tests.support.bursts import CLOCK, LORAWAN_UPLINK, WAIT_S, make_burst, open_outputs
from tests.support.daemon import wait_for
from tests.support.mosquitto import program

# A capture that version 1.0 wrote: the file header, then one record of b"hello".
HEADER = bytes.fromhex("d4c3b2a1 0200 0400 00000000 00000000 ffff0000 0e010000")
RECORD = bytes.fromhex("a5355769 40e20100 14000000 14000000 0000000f 33be27a0 0107 252d2c e2 34 68656c6c6f")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lora.pcap"


def capture(path, **options):
    return open_outputs(f'[pcap]\npath = "{path}"\nrssi_offset_db = -60\n', **options)


def write(path, bursts=None, clock=CLOCK, **options):
    with capture(path, **options) as outputs:
        for burst in [make_burst()] if bursts is None else bursts:
            outputs.burst(burst, clock)


def test_tshark_dissects_a_lorawan_uplink(path):
    other = make_burst(sync_word=0x12, sf=12, bandwidth_hz=500e3, snr_db=50)
    write(path, [make_burst(LORAWAN_UPLINK), make_burst(waveform="psk-css"), make_burst(None), other])
    radio = ["channel.frequency", "channel.bandwidth", "channel.sf", "rssi.packet", "rssi.snr", "syncword"]
    fields = [
        "frame.time_epoch",
        *(f"loratap.{name}" for name in radio),
        "lorawan.fhdr.devaddr",
        "lorawan.fhdr.fcnt",
    ]
    command = [program("tshark"), "-n", "-r", path, "-T", "fields", *(f"-e{field}" for field in fields)]
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [row.split() for row in rows] == [
        ["1767323045.123456000", "868100000", "1", "7", "37", "226", "0x34", "0x26011bda", "7"],
        ["1767323045.123456000", "868100000", "4", "12", "37", "127", "0x12"],
    ]


def test_without_a_start_time_records_count_from_the_first_sample(path):
    write(path, [make_burst(data_start_sample=5e6 + 4, bandwidth_hz=62_500)], Stamp(2e6, None))
    assert struct.unpack_from("<II", path.read_bytes(), 24) == (2, 500_002)
    assert path.read_bytes()[24 + 16 + 8] == 0  # a bandwidth that LoRaTap cannot express


@pytest.mark.parametrize("torn", [b"", RECORD[:7], RECORD[:-1], bytes(100)])
def test_a_daemon_continues_its_capture_after_the_last_whole_record(path, torn):
    path.write_bytes(HEADER + RECORD + torn)
    write(path)
    assert path.read_bytes() == HEADER + 2 * RECORD


def test_a_replay_starts_afresh(path):
    path.write_bytes(HEADER + RECORD)
    write(path, [], lossless=True)
    assert path.read_bytes() == HEADER


def test_another_kind_of_file_is_never_overwritten(path):
    path.write_bytes(b"samples")
    with pytest.raises(InputError, match="not a LoRaTap capture"):
        write(path, lossless=True)
    assert path.read_bytes() == b"samples"


def test_a_full_disk_at_start_is_no_reason_to_stop():
    with capture("/dev/full") as outputs:
        outputs.burst(make_burst(), CLOCK)
    assert outputs.counters()["pcap"].items() >= {"state": "failed", "dropped": 1}.items()


def test_each_reader_of_a_fifo_gets_a_header_and_the_packets_that_waited(path):
    os.mkfifo(path)
    with capture(path) as outputs:
        for _ in range(2):
            wait_for(lambda: outputs.counters()["pcap"]["state"] == "waiting", timeout_s=WAIT_S)
            outputs.burst(make_burst(), CLOCK)
            with path.open("rb") as reader:
                assert reader.read(len(HEADER + RECORD)) == HEADER + RECORD


def test_a_stalled_reader_costs_counted_drops_and_no_waiting(path, monkeypatch):
    monkeypatch.setattr(pcap, "QUEUE_RECORDS", 400)
    os.mkfifo(path)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb"), capture(path) as outputs:
        for _ in range(1000):
            outputs.burst(make_burst(bytes(255)), CLOCK)
    counters = outputs.counters()["pcap"]
    assert counters["dropped"] > 500
    assert counters["sent"] + counters["dropped"] in (999, 1000)  # one may still be in the thread's hands


@pytest.mark.parametrize("count", [0, 3000])
def test_a_replay_waits_for_the_reader_of_a_fifo(path, count, monkeypatch):
    monkeypatch.setattr(pcap, "QUEUE_RECORDS", 10)
    os.mkfifo(path)
    with ThreadPoolExecutor() as pool:
        done = pool.submit(write, path, [make_burst()] * count, lossless=True)
        assert path.read_bytes() == HEADER + count * RECORD
        done.result(WAIT_S)


def test_a_replay_ends_when_the_reader_leaves(path, monkeypatch):
    monkeypatch.setattr(pcap, "QUEUE_RECORDS", 10)
    os.mkfifo(path)
    with ThreadPoolExecutor() as pool:
        done = pool.submit(write, path, [make_burst()] * 3000, lossless=True)
        with path.open("rb") as reader:
            assert reader.read(len(HEADER)) == HEADER
        done.result(WAIT_S)


def test_a_dash_is_standard_output(capfdbinary):
    write("-", lossless=True)
    assert capfdbinary.readouterr().out == HEADER + RECORD


def test_a_terminal_is_refused(monkeypatch):
    with os.fdopen((pair := os.openpty())[0]), os.fdopen(pair[1]) as terminal:
        monkeypatch.setattr(pcap, "STDOUT", terminal.fileno())
        with pytest.raises(InputError, match="binary"):
            write("-")
