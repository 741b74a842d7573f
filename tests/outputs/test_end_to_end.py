"""The real commands, from samples to other people's programs."""

import base64
import contextlib
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.bursts import LORAWAN_UPLINK, WAIT_S, message_validator
from tests.support.daemon import PATIENCE_S, RXD, Daemon, json_lines, run_rxd, wait_for
from tests.support.mosquitto import Broker, Consumer, program
from tests.support.network_server import EUI, Server

PAYLOADS = [LORAWAN_UPLINK, b"second", b"third"]


@pytest.fixture(scope="module")
def air(tmp_path_factory):
    """A short recording of `PAYLOADS` for each waveform."""
    folder = tmp_path_factory.mktemp("air")
    lines = "\n".join(payload.hex() for payload in PAYLOADS)
    paths = {waveform: folder / f"{waveform}.sigmf-meta" for waveform in ("lora", "psk-css")}
    for waveform, path in paths.items():
        flags = f"--waveform {waveform} --rate 250k --center 868.1M --snr 10 --gap 0.05 --payloads -".split()
        made = run_rxd("synth", path, *flags, *["--sync-word=0x34"] * (waveform == "lora"), input=lines)
        assert made.returncode == 0, made.stderr
    return paths


def looping(path):
    source = f'[source]\nkind = "file"\npath = "{path}"\nloop = true\n'
    return source + "[[channel]]\nfrequency_hz = 868_100_000\nsf = 7\n"


def test_tshark_dissects_a_lorawan_uplink_from_replay(air):
    tshark = [program("tshark"), "-n", "-r", "-", "-T", "fields", "-e", "loratap.channel.frequency"]
    tshark += ["-e", "lorawan.fhdr.devaddr", "-e", "lorawan.fhdr.fcnt"]
    with subprocess.Popen([*RXD, "replay", air["lora"], "--pcap", "-"], stdout=subprocess.PIPE) as replay:
        shown = subprocess.run(
            tshark, stdin=replay.stdout, capture_output=True, check=True, timeout=PATIENCE_S
        )
    rows = shown.stdout.decode().splitlines()
    assert (replay.returncode, len(rows), rows[0].split()) == (0, 3, ["868100000", "0x26011bda", "7"])


def test_the_daemons_pcap_flag_replaces_the_configs_path(air, tmp_path):
    config = looping(air["lora"]) + '[pcap]\npath = "config.pcap"\n'
    with Daemon(tmp_path, config, args=("--pcap", "flag.pcap")) as daemon:
        daemon.wait_count("packet", 3)
        assert daemon.stop() == 0
    assert [(p.name, LORAWAN_UPLINK in p.read_bytes()) for p in tmp_path.glob("*.pcap")] == [
        ("flag.pcap", True)
    ]


def test_one_daemon_feeds_every_output_with_messages_that_fit_the_schema_and_the_manual(air, tmp_path):
    with Server() as server:
        config = looping(air["lora"]) + '[journal]\npath = "packets.jsonl"\n[pcap]\npath = "lora.pcap"\n'
        config += f'[forward.semtech_udp]\nserver = "127.0.0.1:{server.port}"\ngateway_eui = "{EUI}"\n'
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_count("packet", 3)
            uplinks = server.uplinks(3)[:3]
            assert daemon.stop() == 0
    journal = json_lines((tmp_path / "packets.jsonl").read_text())
    assert journal[daemon.messages["packet"][0]["seq"] :] == daemon.messages["packet"]
    assert [base64.b64decode(uplink["data"]) for uplink in uplinks] == PAYLOADS
    # The uplink's 38 symbols of 1024 µs follow its data's start, on a sample clock of 4 µs.
    assert uplinks[0]["tmst"] == pytest.approx(4 * journal[0]["data_start_sample"] + 38 * 1024, abs=16)
    assert LORAWAN_UPLINK in (tmp_path / "lora.pcap").read_bytes()

    validator = message_validator()
    for messages in daemon.messages.values():
        for message in messages:
            validator.validate(message)
    described = {"schema", "topic", *validator.schema["$defs"]["status"]["properties"]}
    docs = Path(__file__).parents[2] / "docs"
    assert daemon.status.keys() <= described & set(re.findall(r"`(\w+)`", (docs / "messages.md").read_text()))
    counted = {name for counters in daemon.status["outputs"].values() for name in counters}
    assert counted <= set(re.findall(r"`(\w+)`", (docs / "outputs.md").read_text()))


def test_three_daemons_lose_no_packet_to_a_restart_of_their_broker(air, tmp_path):
    waveforms = {"north": "lora", "south": "psk-css", "west": "lora"}
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path, "persistence true"))
        consumers = [stack.enter_context(Consumer(broker.port, "$share/app/rxd/+/packet", n)) for n in "ab"]
        daemons = {}
        for name, waveform in waveforms.items():
            (tmp_path / name).mkdir()
            config = looping(air[waveform]) + '[journal]\npath = "packets.jsonl"\n'
            config += f'[forward.mqtt]\nserver = "127.0.0.1:{broker.port}"\ngateway_id = "{name}"\n'
            daemons[name] = stack.enter_context(Daemon(tmp_path / name, config))

        def more_packets():
            counts = {daemon: len(daemon.messages["packet"]) for daemon in daemons.values()}
            for daemon, count in counts.items():
                daemon.wait_count("packet", count + 3)

        def arrived():
            packets = [packet for consumer in consumers for packet in consumer.of("packet")]
            return {(packet["gateway_id"], packet["seq"], packet["payload"]) for packet in packets}

        more_packets()
        broker.stop()
        more_packets()
        broker.start()
        wait_for(lambda: all(consumer.subscribed == 2 for consumer in consumers), "the consumers", 4 * WAIT_S)
        for daemon in daemons.values():
            daemon.wait_status(
                lambda s: s["outputs"]["mqtt"].items() >= {"reconnects": 1, "queued": 0}.items()
            )
        more_packets()
        decoded = set()
        for name, daemon in daemons.items():
            assert daemon.stop() == 0
            journal = json_lines((daemon.folder / "packets.jsonl").read_text())
            assert {(p["waveform"], p["payload"]) for p in journal} == {
                (waveforms[name], p.hex()) for p in PAYLOADS
            }
            decoded |= {(name, packet["seq"], packet["payload"]) for packet in journal}
        with contextlib.suppress(AssertionError):  # the comparison below says what is missing
            wait_for(lambda: arrived() >= decoded, timeout_s=WAIT_S)
        assert arrived() == decoded
        assert all(len(consumer.received) < len(decoded) for consumer in consumers)  # they shared the work
