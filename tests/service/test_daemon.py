"""The real `rxd run`. Its radios' faults are in tests/sources/test_radio_faults.py."""

import asyncio
import itertools
import json
import os
import select
import signal
import socket
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime
from importlib import resources

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rxd.cli.listen import status_line
from rxd.service import daemon as daemon_module
from rxd.service.metrics import MAX_CONNECTIONS
from rxd.service.supervisor import Input
from tests.support.air import Air
from tests.support.bursts import make_config, open_outputs
from tests.support.daemon import Daemon, free_port, json_lines, run_rxd
from tests.support.scene import CENTER_HZ, CHANNEL, Scene, toml_table, unix_time
from tests.support.soapy import StandInSoapy

SCHEMA = json.loads(resources.files("rxd.outputs").joinpath("schema.json").read_text())


def file_config(path, **keys):
    return toml_table("source", {"kind": "file", "path": str(path), **keys}) + CHANNEL


def get(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_paced_file_gives_a_subscriber_every_packet_and_its_telemetry(scene, tmp_path):
    start = datetime(2024, 5, 1, tzinfo=UTC)
    path, port = scene.save(tmp_path / "scene.sigmf-meta", start_time=start), free_port()
    with Daemon(tmp_path, file_config(path) + f'[metrics]\nlisten = "127.0.0.1:{port}"\n') as daemon:
        ended = daemon.wait_state("ended")
        assert daemon.payloads == scene.payloads
        daemon.wait_status(lambda status: status["seq"] > ended["seq"])  # it runs on

        idle = [socket.create_connection(("127.0.0.1", port)) for _ in range(MAX_CONNECTIONS + 5)]
        idle[-1].sendall(b"\xff" * 20_000)
        families = text_string_to_metric_families(get(port, "/metrics")[1])
        metrics = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        assert (get(port, "/health")[0], get(port, "/other")[0]) == (200, 404)
        assert daemon.stop() == 0
        for client in idle:
            client.close()

    packets, telemetry, statuses = (daemon.messages[topic] for topic in ("packet", "telemetry", "status"))
    assert [each["seq"] for each in packets] == [each["seq"] for each in telemetry] == list(range(8))
    assert [each["burst_id"] for each in packets] == [each["burst_id"] for each in telemetry]
    assert [each["seq"] - statuses[0]["seq"] for each in statuses] == list(range(len(statuses)))
    for message in (*packets, *telemetry, *statuses):
        jsonschema.validate(message, SCHEMA)
    for packet, frame in zip(packets, scene.frames, strict=True):
        assert unix_time(packet) - start.timestamp() == pytest.approx(
            frame.data_start / scene.rate_hz, abs=1e-5
        )

    states = [state for state, _ in itertools.groupby(status["source_state"] for status in statuses)]
    assert states[-3:] == ["streaming", "ended", "stopped"]
    streaming = next(status for status in statuses if status["source_state"] == "streaming")
    assert unix_time(ended) - unix_time(streaming) > 0.7 * len(scene.samples) / scene.rate_hz  # paced
    assert (ended["samples_received"], ended["samples_dropped"]) == (len(scene.samples), 0)
    assert ended["outcomes"]["decoded"] == 8
    assert ended["noise_floor_dbfs"] == pytest.approx(-30, abs=3)
    assert any(status["load"] > 0 for status in statuses)

    assert metrics["rxd_samples_received_total",] == len(scene.samples)
    assert metrics["rxd_bursts_total", "decoded"] == metrics["rxd_packets_total",] == 8
    assert (metrics["rxd_source_state", "ended"], metrics["rxd_source_state", "streaming"]) == (1, 0)
    assert metrics["process_resident_memory_bytes",] > 0
    assert {event["level"] for event in json_lines(daemon.log)} == {"info"}


def test_a_signal_finishes_the_bursts_that_are_held_though_the_reader_is_stuck(scene, tmp_path):
    fifo = tmp_path / "samples.cf32"
    os.mkfifo(fifo)
    count = scene.frames[2].stop - 1500  # inside the third frame
    config = file_config(fifo, sample_rate_hz=scene.rate_hz, center_hz=CENTER_HZ)
    with Daemon(tmp_path, config) as daemon, fifo.open("wb") as pipe:
        pipe.write(scene.samples[:count].tobytes())
        pipe.flush()
        daemon.wait_status(lambda s: s["source_state"] == "stalled" and s["samples_received"] == count)
        assert len(daemon.messages["telemetry"]) == 2
        assert daemon.stop(signal.SIGINT) == 0
    assert [each["outcome"] for each in daemon.messages["telemetry"]] == ["decoded", "decoded", "truncated"]
    assert [packet["time"] for packet in daemon.messages["packet"]] == [None, None]


def test_sigterm_while_the_kernels_compile(scene, tmp_path):
    config = file_config(scene.save(tmp_path / "scene.sigmf-meta"))
    with Daemon(tmp_path, config, env={"RXD_CACHE_DIR": tmp_path / "empty"}) as daemon:
        daemon.wait(lambda: "compiling" in daemon.log)
        assert (
            daemon.wait_count("status", len(daemon.messages["status"]) + 1)[-1]["source_state"] == "starting"
        )
        assert daemon.stop() == 0


def test_a_frozen_process_sheds_load_says_so_and_recovers_with_true_times(tmp_path):
    scene = Scene(16)
    config = file_config(scene.save(tmp_path / "scene.sigmf-meta"), loop=True)
    with Daemon(tmp_path, config + "[processing]\nfile_as_radio = true\nmax_backlog_s = 0.1\n") as daemon:
        daemon.wait_count("packet", 2)
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(1.5)
        daemon.process.send_signal(signal.SIGCONT)
        daemon.wait_status(lambda status: "overloaded" in status["warnings"])
        daemon.wait_count("packet", len(daemon.payloads) + 4)
        assert daemon.stop() == 0
    assert daemon.status["overruns"] >= 1
    assert daemon.status["samples_dropped"] > 0.1 * scene.rate_hz
    assert "fewer channels" in daemon.events("the CPU cannot keep up")[0]["advice"]
    origins = []
    for packet in daemon.messages["packet"]:
        frame = scene.frames[scene.payloads.index(bytes.fromhex(packet["payload"]))]
        assert packet["data_start_sample"] % len(scene.samples) == pytest.approx(frame.data_start, abs=0.5)
        origins.append(unix_time(packet) - packet["data_start_sample"] / scene.rate_hz)
    assert max(origins) - min(origins) < 0.1
    assert 0 < daemon.arrivals["packet"][-1] - unix_time(daemon.messages["packet"][-1]) < 1


def test_systemd_hears_of_readiness_and_is_fed_only_on_progress(scene, tmp_path):
    port, heard = free_port(), []

    def news():
        while True:
            try:
                heard.extend(systemd.recv(4096).decode().split("\n"))
            except BlockingIOError:
                return heard

    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd,
        StandInSoapy(Air(scene.samples, scene.rate_hz), tmp_path / "radio", plugged=False) as radio,
    ):
        systemd.bind(f"\0rxd-test-{port}")
        env = {"NOTIFY_SOCKET": f"@rxd-test-{port}", "WATCHDOG_USEC": 1_000_000}
        config = scene.radio_config(radio) + f'[metrics]\nlisten = "127.0.0.1:{port}"\n'
        with Daemon(tmp_path, config, env=env) as daemon:
            daemon.wait(lambda: any(line.startswith("STATUS=connecting: ") for line in news()))
            assert heard[0].startswith("EXTEND_TIMEOUT_USEC=") and "READY=1" in heard
            heard.clear()
            daemon.wait(lambda: news().count("WATCHDOG=1") >= 3, "feeds while the radio is absent")
            code, body = get(port, "/health")
            assert (code, json.loads(body)["problem"][:10]) == (503, "connecting")

            radio.plug()
            daemon.wait(lambda: "STATUS=streaming" in news() and get(port, "/health")[0] == 200)
            radio.fault("hung")
            daemon.wait(lambda: news() and daemon.status["source_state"] == "stalled")
            news().clear()
            daemon.wait_count("status", len(daemon.messages["status"]) + 2)
            assert "WATCHDOG=1" not in news()
            assert get(port, "/health")[0] == 503

            radio.fault("hung", False)
            daemon.wait(lambda: "WATCHDOG=1" in news(), "a feed after the recovery")
            assert daemon.stop() == 0
            assert "STOPPING=1" in news()


def test_the_simulated_source_sends_what_each_channel_is_set_to_hear(tmp_path):
    config = """
        [source]
        kind = "simulated"
        interval_s = 0.1
        seed = 1
        [[channel]]
        frequency_hz = "868.1 MHz"
        sf = 7
        raw = { symbols = 32, lead_in = 4 }
        [[channel]]
        frequency_hz = "868.3 MHz"
        sf = 7
        lora = { sync_word = 0x34, invert_iq = true, implicit = { length = 9, coding_rate = "4/7" } }
    """
    with Daemon(tmp_path, config) as daemon:
        packets = daemon.wait_count("packet", 3)[:3]
        assert daemon.stop() == 0
    assert [payload.rstrip(b"\0") for payload in daemon.payloads[:3]] == [b"frame 0", b"frame 1", b"frame 2"]
    assert [(each["channel_index"], each["coding"]) for each in packets] == [
        (0, "none"),
        (1, "none"),
        (1, "4/7"),
    ]
    assert [each["snr_db"] for each in packets] == pytest.approx([10] * 3, abs=1.5)
    assert unix_time(packets[0]) == pytest.approx(daemon.arrivals["packet"][0], abs=5)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ('[metrics]\nlisten = "127.0.0.1:{port}"', "metrics.listen"),
        ('[capture]\npath = "{path}/below"', "capture.path"),
        ("[[channel]]\nfrequency_hz = 869e6", "outside the band"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(scene, tmp_path, extra, cause):
    path, config = scene.save(tmp_path / "scene.sigmf-meta"), tmp_path / "rxd.toml"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        extra = extra.format(port=taken.getsockname()[1], path=path)
        config.write_text(f'{file_config(path)}[publish]\nendpoint = "tcp://127.0.0.1:0"\n{extra}')
        result = run_rxd("run", "--config", config)
    assert result.returncode == 2
    assert cause in result.stderr
    assert "Traceback" not in result.stderr


def test_a_failed_output_shows_everywhere_and_the_watchdog_is_still_fed(scene, tmp_path):
    port = free_port()
    config = file_config(scene.save(tmp_path / "scene.sigmf-meta"))
    config += f'[metrics]\nlisten = {port}\n[journal]\npath = "/dev/full"\n'
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        env = {"NOTIFY_SOCKET": tmp_path / "notify", "WATCHDOG_USEC": 4_000_000}
        with Daemon(tmp_path, config, env=env) as daemon:
            status = daemon.wait_state("ended")
            code, health = get(port, "/health")
            assert 'rxd_output_failed{output="journal"} 1.0' in get(port, "/metrics")[1]
            while select.select([systemd], [], [], 0)[0]:
                systemd.recv(4096)
            systemd.settimeout(30)
            assert b"WATCHDOG=1" in systemd.recv(4096)
            assert daemon.stop() == 0
    jsonschema.validate(status, SCHEMA)
    assert (code, status["warnings"], daemon.payloads) == (503, ["output_failed"], scene.payloads)
    for told in (health, status["hints"][0]["message"], status_line(status)):
        assert "output journal" in told and "No space left" in told
    assert daemon.events("output lost messages in this run")[0]["dropped"] == 8


def test_a_receiver_that_fails_to_load_is_never_reported_ready(monkeypatch):
    def fail(*_):
        raise RuntimeError("a kernel did not compile")

    told = []
    monkeypatch.setattr(daemon_module, "load_receiver", fail)
    monkeypatch.setattr(daemon_module, "notify", lambda **fields: told.extend(fields))
    with open_outputs() as outputs, pytest.raises(RuntimeError, match="did not compile"):
        asyncio.run(daemon_module.Daemon(make_config(""), Input(None), outputs).run())
    assert "STOPPING" in told and "READY" not in told
