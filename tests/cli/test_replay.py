import json
import os
import pty
import struct
import subprocess
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest
import zmq

from rxd import modulate
from rxd.transmit import add_noise
from tests.support.daemon import PATIENCE_S, RXD, free_port, json_lines, run_rxd
from tests.support.scene import CENTER_HZ, CHANNEL, Scene, unix_time

TUNED = ("--frequency", "868.05M")
BARE = ("--format", "cf32_le", "--rate", "300k", "--offset", "50k")


@pytest.fixture(scope="module")
def scene():
    return Scene(4)


@pytest.fixture(scope="module")
def path(scene, tmp_path_factory):
    return scene.save(
        tmp_path_factory.mktemp("replay") / "a.sigmf-meta", start_time=datetime(2024, 5, 1, tzinfo=UTC)
    )


def payloads(text):
    return [bytes.fromhex(message["payload"]) for message in json_lines(text)]


def test_the_table_has_a_row_for_each_packet_and_notes_go_to_standard_error(rxd, scene, path):
    result = rxd("replay", path, *TUNED, "--log-format", "text")
    header, *rows = result.out.splitlines()
    assert (result.status, header.split()[0]) == (0, "Time")
    assert [row.split('"')[1].encode() for row in rows] == scene.payloads
    for said in ("rate 300 kS/s, from", "listening at 868.05 MHz; bandwidth 125 kHz", "4 packets"):
        assert said in result.err


def test_json_gives_packets_and_on_request_telemetry(rxd, scene, path):
    result = rxd("replay", path, *TUNED, "--json", "--telemetry")
    messages = json_lines(result.out)
    assert [message["topic"] for message in messages] == ["packet", "telemetry"] * 4
    seconds = [unix_time(message) - datetime(2024, 5, 1, tzinfo=UTC).timestamp() for message in messages[::2]]
    assert seconds == pytest.approx([frame.data_start / scene.rate_hz for frame in scene.frames], abs=1e-5)
    assert json_lines(rxd("replay", path, *TUNED, "--json").out) == messages[::2]
    assert json_lines(result.err)


def test_flags_narrow_a_config_whose_source_is_ignored(rxd, scene, path, tmp_path):
    (config := tmp_path / "rxd.toml").write_text(f'[source]\nkind = "file"\npath = "absent.cf32"\n{CHANNEL}')
    assert payloads(rxd("replay", path, "--config", config, "--json").out) == scene.payloads
    narrowed = rxd("replay", path, "--config", config, "--json", "--sf", "8", "--waveform", "lora")
    assert payloads(narrowed.out) == scene.payloads[3:]


def test_a_plan_and_a_pcap(rxd, tmp_path):
    (listed := tmp_path / "payloads.txt").write_text("c0ffee\n")
    sent = [
        "--waveform",
        "lora",
        "--sync-word",
        "0x34",
        "--frequency",
        "868.3M",
        "--center",
        "867.8M",
        "--rate",
        "2M",
    ]
    rxd("synth", tmp_path / "a.sigmf-meta", "--payloads", listed, *sent)
    outputs = [
        rxd(
            "replay",
            tmp_path / "a.sigmf-meta",
            "--plan",
            "EU868",
            "--json",
            "--workers",
            count,
            "--pcap",
            tmp_path / "a.pcap",
        ).out
        for count in (1, 2)
    ]
    assert outputs[0] == outputs[1]
    assert json.loads(outputs[0])["frequency_hz"] == 868_300_000
    pcap = (tmp_path / "a.pcap").read_bytes()
    assert (struct.unpack_from("<I", pcap, 20), pcap[-3:].hex()) == ((270,), "c0ffee")


def test_a_recording_with_no_packet_exits_0(rxd, tmp_path):
    for size in (0, 80_000):
        (tmp_path / "a.cf32").write_bytes(bytes(size))
        result = rxd("replay", tmp_path / "a.cf32", "--rate", "250k", "--sf", "7", "--json")
        assert (result.status, result.out) == (0, "")


def test_standard_input(scene):
    result = run_rxd("replay", "-", *BARE, "--json", input=scene.samples.tobytes(), text=False)
    assert payloads(result.stdout) == scene.payloads


def test_a_reader_that_leaves_is_no_error(path):
    reading, writing = os.pipe()
    os.close(reading)
    options = {"capture_output": False, "stdout": writing, "stderr": subprocess.PIPE}
    result = run_rxd("replay", path, *TUNED, "--json", "--log-level", "warning", **options)
    os.close(writing)
    assert (result.returncode, result.stderr) == (0, "")


def test_a_terminal_gets_a_progress_bar_and_piped_results_stay_clean(scene, path):
    screen, terminal = pty.openpty()
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*RXD, "replay", path, *TUNED, "--json"], stdout=subprocess.PIPE, stderr=terminal, env=env
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how a terminal ends
            while chunk := os.read(screen, 4096):
                shown += chunk
        assert payloads(process.stdout.read()) == scene.payloads
    os.close(screen)
    assert b"Decoding" in shown
    assert b"100%" in shown
    assert b"{" not in shown


def test_publish_waits_for_a_subscriber_and_loses_nothing(scene, path):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    command = [*RXD, "replay", path, *TUNED, "--publish", "--endpoint", endpoint]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        assert any("waiting for a subscriber" in line for line in process.stderr)
        subscriber.rcvtimeo = PATIENCE_S * 1000
        subscriber.subscribe(b"")
        subscriber.connect(endpoint)
        messages = []
        while not messages or messages[-1].get("source_state") != "ended":
            messages.append(json.loads(subscriber.recv_multipart()[1]))
        assert process.wait(PATIENCE_S) == 0
    assert [
        bytes.fromhex(each["payload"]) for each in messages if each["topic"] == "packet"
    ] == scene.payloads
    assert sum(each["topic"] == "telemetry" for each in messages) == messages[-1]["outcomes"]["decoded"] == 4
    assert (messages[-1]["samples_received"], messages[-1]["center_hz"]) == (len(scene.samples), CENTER_HZ)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--frequency 868.1", "looks like MHz"),
        ("--bandwidth 500k", "at least 500 kS/s"),
        ("--rate 0", "--rate"),
        ("--plan eu886", "not a plan"),
        ("--config absent.toml", "absent.toml"),
        ("--json --pcap -", "standard output"),
        ("--endpoint 5556", "--publish"),
        ("--workers 0", "--workers"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(rxd, path, flags, cause):
    result = rxd("replay", path, *flags.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err


def test_damaged_prints_the_best_guess_at_a_frame_that_failed(rxd, tmp_path):
    payload = bytes(range(40))
    frame, other = (
        modulate(each, 250e3, psk_order=1) for each in (payload, payload[:20] + b"no" + payload[22:])
    )
    # Two bytes of one frame, with the CRC of another.
    cut = len(frame) * 4 // 5
    samples = np.pad(np.concatenate([other[:cut], frame[cut:]]), 5000)
    add_noise(samples, 0.1, np.random.default_rng(1))
    samples.tofile(tmp_path / "a.cf32")
    words = (
        "replay",
        tmp_path / "a.cf32",
        "--rate",
        "250k",
        "--offset",
        "0",
        "--sf",
        "7",
        "--json",
        "--log-level",
        "error",
    )
    assert rxd(*words).out == ""
    (message,) = json_lines(rxd(*words, "--damaged").out)
    assert (message["topic"], message["outcome"]) == ("telemetry", "bad_crc")
    assert bytes.fromhex(message["damaged"]["payload"])[:22] == payload[:20] + b"no"
