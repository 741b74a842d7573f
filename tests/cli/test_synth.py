import json
import resource

import numpy as np
import pytest

from rxd.recordings import Hints, open_recording
from tests.support.daemon import json_lines


@pytest.fixture
def synth(rxd, tmp_path):
    def run(name, flags="", payloads="68656c6c6f\n00ff00\n"):
        (tmp_path / "payloads.txt").write_bytes(
            payloads if isinstance(payloads, bytes) else payloads.encode()
        )
        return rxd("synth", tmp_path / name, "--payloads", tmp_path / "payloads.txt", *flags.split())

    return run


def samples_of(path, **hints):
    with open_recording(path, flags=Hints(**hints)) as recording:
        return np.concatenate([block.samples.copy() for block in recording.blocks(1 << 20)])


@pytest.mark.parametrize(
    ("name", "flags", "fields"),
    [
        (
            "a.sigmf-meta",
            "",
            {"waveform": "psk-css", "sf": 7, "psk_order": 4, "coding": "none", "time": None},
        ),
        ("a.wav", "--sf 8 --psk-order 8 --cyclic-prefix 64 --rate 521k", {"sf": 8, "psk_order": 8}),
        ("a.sigmf", "--frequency 868.1M --offset -200k --format ci8", {"frequency_hz": 868_100_000}),
        ("a.sigmf-meta", "--waveform lora --sf 5", {"sf": 5, "crc": "ok"}),
        ("a.sigmf-meta", "--waveform lora --bandwidth 250k --rate 250k", {"bandwidth_hz": 250e3}),
        ("a.sigmf-data", "--bandwidth 500k --offset 1M", {"frequency_hz": 1e6, "bandwidth_hz": 500e3}),
        (
            "a.sigmf-meta",
            "--waveform lora --coding-rate 4/7 --sync-word 0x34 --ldro on --invert-iq --preamble 12 --no-crc",
            {"waveform": "lora", "coding": "4/7", "sync_word": 0x34, "ldro": True, "crc": "none"},
        ),
    ],
)
def test_replay_reads_it_back_with_no_flags(rxd, synth, tmp_path, name, flags, fields):
    assert synth(name, flags).status == 0
    packets = json_lines(rxd("replay", tmp_path / name, "--json").out)
    assert [packet["payload"] for packet in packets] == ["68656c6c6f", "00ff00"]
    assert fields.items() <= packets[0].items()


@pytest.mark.parametrize(
    "flags", ["--waveform lora --sf 6 --implicit", "--raw --raw-symbols 4 --psk-order 1 --sf 8"]
)
def test_headerless_bursts_store_what_a_receiver_must_know(rxd, synth, tmp_path, flags):
    assert synth("a.sigmf-meta", flags, "01020304\n").status == 0
    assert json.loads(rxd("replay", tmp_path / "a.sigmf-meta", "--json").out)["payload"] == "01020304"


def test_fec_is_the_default_code(rxd, synth, tmp_path):
    synth("a.sigmf-meta", "--coding FEC --snr -10", "00" * 16)
    packet = json.loads(rxd("replay", tmp_path / "a.sigmf-meta", "--json").out)
    assert packet["payload"] == "00" * 16
    assert packet["coding"] != "none"


def test_impairments_are_what_the_receiver_measures(rxd, synth, tmp_path):
    synth("a.sigmf-meta", "--sf 9 --snr 3 --cfo -7.5k --clock-ppm 25 --level -20 --rate 250k", "5a" * 100)
    packet = json.loads(rxd("replay", tmp_path / "a.sigmf-meta", "--json").out)
    assert packet["cfo_hz"] == pytest.approx(-7500, abs=10)
    assert packet["clock_offset_ppm"] == pytest.approx(25, abs=3)
    assert (packet["snr_db"], packet["rssi_dbfs"]) == pytest.approx((3, -20), abs=1)


def test_gaps_are_exact_silence_around_each_annotated_burst(synth, tmp_path):
    synth("a.sigmf-meta", "--gap 0.025")
    samples = samples_of(tmp_path / "a.sigmf-meta")
    annotations = json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]
    edges = [a["core:sample_start"] + side * a["core:sample_count"] for a in annotations for side in (0, 1)]
    parts = np.split(samples, edges)
    assert [(len(gap), gap.any()) for gap in parts[::2]] == [(25_000, False)] * 3
    assert [np.mean(abs(burst) ** 2) for burst in parts[1::2]] == pytest.approx([0.25] * 2, rel=0.02)


@pytest.mark.parametrize("flags", ["", "--snr 10", "--snr -20", "--waveform lora"])
def test_integer_samples_stay_below_full_scale(synth, tmp_path, flags):
    synth("a.ci16", flags, bytes(range(255)).hex())
    assert 0.3 < abs(samples_of(tmp_path / "a.ci16", sample_rate_hz=1e6).view(np.float32)).max() < 0.99


def test_payloads_as_people_type_them(rxd, synth, tmp_path):
    text = "# greetings\r\n0xDE 0xAD\r\n\r\n - \r\nbe:ef  # two bytes\r\n\r\n"
    assert "skipped 1 blank line" in synth("a.sigmf-meta", "", text.encode("utf-16")).err
    packets = json_lines(rxd("replay", tmp_path / "a.sigmf-meta", "--json").out)
    assert [packet["payload"] for packet in packets] == ["dead", "", "beef"]


@pytest.mark.parametrize(
    ("flags", "payloads", "cause"),
    [
        ("", "00\nhello\n", "line 2"),
        ("", "abc\n", "whole bytes"),
        ("", "\n", "no payload"),
        ("", "00\n" + "00" * 1024, "line 2"),
        ("--waveform lora", "00" * 256, "255"),
        ("--waveform lora --coding fec", "00", "--coding-rate"),
        ("--coding turbo", "00", "turbo"),
        ("--sf 6", "00", "LoRa alone"),
        ("--rate 100k", "00", "--rate of at least 125 kS/s"),
        ("--rate 1M --offset 480k", "00", "--rate of at least"),
        ("--gap -1", "00", "--gap"),
        ("--format int7", "00", "int7"),
    ],
)
def test_a_mistake_exits_2_and_writes_nothing(synth, tmp_path, flags, payloads, cause):
    result = synth("a.sigmf-meta", flags, payloads)
    assert result.status == 2
    assert cause in result.err
    assert not list(tmp_path.glob("a.*"))


def test_a_full_disk_leaves_the_earlier_file_and_no_cut_one(synth, tmp_path):
    (tmp_path / "a.cf32").write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, limits[1]))
    try:
        result = synth("a.cf32", "--gap 1")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.status, "cannot write" in result.err) == (2, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.cf32", "payloads.txt"]
    assert (tmp_path / "a.cf32").read_bytes() == b"earlier"
