import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from rxd.config import load_config
from rxd.errors import InputError
from rxd.outputs import check_outputs
from tests.support.bursts import (
    CLOCK,
    RECEIVER,
    WAIT_S,
    make_burst,
    make_config,
    message_validator,
    open_outputs,
)
from tests.support.daemon import free_port, wait_for
from tests.support.mosquitto import Broker, Consumer, program

ROOT = Path(__file__).parents[2]
PASSWORD = "correct hörse #1"


def table(port, settings="", gateway_id="roof"):
    return f'[forward.mqtt]\nserver = "127.0.0.1:{port}"\ngateway_id = "{gateway_id}"\n{settings}\n'


def wait_counters(outputs, **expected):
    wait_for(lambda: outputs.counters()["mqtt"].items() >= expected.items(), expected, WAIT_S)


def send(outputs, count):
    for _ in range(count):
        outputs.burst(make_burst(), CLOCK)


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker that wants TLS, a client certificate and a password, and lets "roof" write only as itself."""
    folder = tmp_path_factory.mktemp("tls")
    for name, address in (("broker", "127.0.0.1"), ("client", "127.0.0.2")):
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name}"
        request += f" -addext subjectAltName=IP:{address} -keyout {name}.key -out {name}.pem"
        subprocess.run([program("openssl"), *request.split()], cwd=folder, check=True, capture_output=True)
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", "users", "roof", PASSWORD], cwd=folder, check=True
    )
    (folder / "acl").write_text("pattern write rxd/%u/#\n")
    settings = "certfile broker.pem\nkeyfile broker.key\ncafile client.pem\nrequire_certificate true\n"
    with Broker(folder, guarded=settings + "password_file users\nacl_file acl") as broker:
        broker.client = (
            f'tls = true\nca_file = "{folder}/broker.pem"\nusername = "roof"\n'
            f'cert_file = "{folder}/client.pem"\nkey_file = "{folder}/client.key"\n'
        )
        yield broker


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_both_waveforms_and_status_arrive_with_the_gateway_id(broker, protocol):
    with Consumer(broker.port) as consumer:
        with open_outputs(table(broker.port, f'protocol = "{protocol}"')) as outputs:
            sent = [outputs.burst(make_burst(waveform=name), CLOCK)[0] for name in ("lora", "psk-css")]
            status = outputs.status({"source_state": "streaming"})
            wait_counters(outputs, sent=2)
        presence = consumer.wait("connection", 2)
    assert [message["state"] for message in presence] == ["online", "stopped"]
    added = {"gateway_id": "roof", "run_id": presence[0]["run_id"], "qos": 1}
    assert consumer.of("packet") + consumer.of("status") == [message | added for message in (*sent, status)]
    assert {topic for topic, _ in consumer.received} == {
        "rxd/roof/packet",
        "rxd/roof/status",
        "rxd/roof/connection",
    }
    for message in presence + consumer.of("packet"):
        message_validator().validate(message)
    with Consumer(broker.port) as late:
        assert (late.wait("connection")[0]["state"], late.wait("status")[0]["seq"]) == ("stopped", 0)
        assert not late.of("packet")


def test_telemetry_on_request_and_status_thinned_but_for_changes(broker):
    settings = 'telemetry = true\nstatus_interval_s = 3600\ntopic_prefix = "site/a"'
    with (
        Consumer(broker.port, "site/a/roof/+") as consumer,
        open_outputs(table(broker.port, settings)) as outputs,
    ):
        for count, state in enumerate(("opening", "streaming"), 1):
            for _ in range(3):
                outputs.status({"source_state": state})
            consumer.wait("status", count)
        outputs.burst(make_burst(None), CLOCK)
        assert consumer.wait("telemetry")[0]["outcome"] == "bad_crc"
    assert [message["seq"] for message in consumer.of("status")] == [0, 3]


def test_the_will_tells_of_a_killed_gateway(broker):
    code = f"from tests.support.bursts import *\nwith open_outputs({table(broker.port)!r}): input()"
    with (
        Consumer(broker.port) as consumer,
        subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdin=subprocess.PIPE) as child,
    ):
        consumer.wait("connection")
        child.kill()
        assert [message["state"] for message in consumer.wait("connection", 2)] == ["online", "lost"]


def test_the_backlog_keeps_the_newest_counts_the_rest_and_waits_for_consumers_to_return(broker):
    with open_outputs(table(broker.port, "backlog_messages = 50")) as outputs:
        wait_counters(outputs, state="connected")
        broker.stop()
        wait_counters(outputs, state="disconnected")
        send(outputs, 80)
        wait_counters(outputs, queued=50, dropped=30)
        broker.start()
        wait_counters(outputs, state="connected", reconnects=1)
        with Consumer(broker.port, "rxd/+/packet") as consumer:
            assert sorted(message["seq"] for message in consumer.wait("packet", 50)) == list(range(30, 80))
        wait_counters(outputs, sent=50, queued=0, dropped=30)


def test_what_a_dying_broker_never_acknowledged_is_sent_again(broker):
    with open_outputs(table(broker.port)) as outputs:
        wait_counters(outputs, state="connected")
        broker.process.send_signal(signal.SIGSTOP)
        send(outputs, 5)
        wait_counters(outputs, queued=0, sent=0)
        broker.__exit__()
        broker.start()
        with Consumer(broker.port, "rxd/+/packet") as consumer:
            assert {message["seq"] for message in consumer.wait("packet", 5)} == set(range(5))


def test_a_packet_that_nobody_subscribes_to_is_not_held_in_normal_running(broker):
    with open_outputs(table(broker.port, "backlog_messages = 5"), lossless=True) as outputs:
        send(outputs, 200)
    assert outputs.counters()["mqtt"].items() >= {"sent": 200, "dropped": 0}.items()


def test_a_message_too_large_for_the_broker_does_not_block_those_behind_it(tmp_path):
    with Broker(tmp_path, "max_packet_size 1000") as broker, open_outputs(table(broker.port)) as outputs:
        outputs.burst(make_burst(bytes(1023)), CLOCK)
        send(outputs, 1)
        wait_counters(outputs, sent=1, dropped=1, reconnects=0)


@pytest.mark.parametrize("listening", [False, True])
def test_an_absent_or_mute_broker_does_not_hold_up_the_exit(listening):
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listening:
            mute.listen()
        with open_outputs(table(mute.getsockname()[1])) as outputs:
            send(outputs, 3)
        assert outputs.counters()["mqtt"].items() >= {"sent": 0, "dropped": 3}.items()


@pytest.mark.parametrize("source", ["file", "env"])
def test_tls_with_a_password_that_no_log_shows(guarded, source, tmp_path, monkeypatch):
    (tmp_path / "password").write_bytes(f"{PASSWORD}\r\n".encode("utf-8-sig"))
    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
    password = {"file": f'password_file = "{tmp_path}/password"', "env": 'password_env = "BROKER_PASSWORD"'}
    config = table(guarded.guarded_port, guarded.client + password[source])
    with capture_logs() as logs, Consumer(guarded.port) as consumer, open_outputs(config) as outputs:
        send(outputs, 100)
        assert [message["seq"] for message in consumer.wait("packet", 100)] == list(range(100))
        assert PASSWORD not in f"{logs} {outputs.status({})} {make_config(config)!r}"


@pytest.mark.parametrize(
    ("trusted", "password", "cause"),
    [("broker.pem", "wrong-secret", "Not authorized"), ("client.pem", PASSWORD, "certificate verify failed")],
)
def test_a_refusal_is_logged_with_its_cause(guarded, trusted, password, cause, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", password)
    settings = guarded.client.replace("broker.pem", trusted) + 'password_env = "BROKER_PASSWORD"'
    with capture_logs() as logs, open_outputs(table(guarded.guarded_port, settings)) as outputs:
        wait_counters(outputs, state="disconnected")
    assert cause in logs[0]["error"]
    assert password not in str(logs)


def test_a_message_that_the_broker_rejects_is_a_counted_drop(guarded, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
    config = table(guarded.guarded_port, guarded.client + 'password_env = "BROKER_PASSWORD"', "cellar")
    with open_outputs(config) as outputs:
        send(outputs, 2)
        wait_counters(outputs, sent=0, dropped=2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('username = "u"\npassword_env = "RXD_UNSET"', "password_env names is not set"),
        ('username = "u"\npassword_file = "absent"', "absent: No such file"),
        ('username = "u"\npassword_file = "/dev/null"', "is empty"),
        ('tls = true\nca_file = "absent.pem"', "ca_file absent.pem: No such file"),
        (f'tls = true\ncert_file = "{__file__}"', "cannot load .* cert_file"),
    ],
)
def test_a_secret_that_cannot_be_read_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        check_outputs(make_config(table(free_port(), settings)))


@pytest.mark.parametrize(
    "config",
    [
        table(1883, 'username = "u"\npassword = "hunter2"'),
        table(1883, 'username = "u"\npassword_env = "hunter2"'),
        table(1883).replace("127.0.0.1", "mqtt://u:hunter2@127.0.0.1"),
    ],
)
def test_a_password_in_the_wrong_place_is_not_repeated(config, tmp_path):
    (tmp_path / "rxd.toml").write_text(RECEIVER + config)
    with pytest.raises(InputError, match=r"forward\.mqtt") as error:
        check_outputs(load_config(tmp_path / "rxd.toml"))
    assert "hunter2" not in str(error.value)


def test_without_paho_the_error_gives_the_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "rxd.outputs.mqtt", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(InputError, match="pip install"), open_outputs(table(free_port())):
        pass


def test_the_merge_example_gives_one_line_for_two_gateways_copies(broker):
    command = [sys.executable, ROOT / "docs/examples/merge.py", "127.0.0.1", str(broker.port)]
    with (
        open_outputs(table(broker.port, gateway_id="far")) as far,
        open_outputs(table(broker.port, gateway_id="near")) as near,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as child,
    ):
        try:
            assert child.stdout.readline() == "subscribed\n"
            for outputs in (far, near):
                wait_counters(outputs, state="connected")
            for attempt in range(10):  # a loaded machine can part two copies by more than the window
                far.burst(make_burst(bytes([attempt]), snr_db=-9), CLOCK)
                near.burst(make_burst(bytes([attempt]), snr_db=4), CLOCK)
                if len((merged := json.loads(child.stdout.readline()))["heard_by"]) == 2:
                    break
        finally:
            child.kill()
    assert (merged["heard_by"], merged["gateway_id"], merged["snr_db"]) == (["far", "near"], "near", 4)
