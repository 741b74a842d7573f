import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zmq
import zmq.auth

from rxd.errors import InputError
from rxd.outputs import check_outputs
from rxd.outputs.keys import write_key_pair
from tests.support.bursts import (
    ANY_PORT,
    CLOCK,
    WAIT_S,
    make_burst,
    make_config,
    open_outputs,
    receive,
    subscription,
    subscriptions,
)
from tests.support.daemon import wait_for

LONG = make_burst(bytes(1023), symbols=1000)  # about 20 kB of telemetry, to fill buffers quickly
SHORT_QUEUE = ANY_PORT + "queue_messages = 10\n"
NARROW = {"rcvhwm": 1, "rcvbuf": 4096}


def test_the_default_is_loopback():
    assert make_config("").publish.endpoint == "tcp://127.0.0.1:5556"


def test_a_subscriber_gets_what_burst_returns():
    with open_outputs(ANY_PORT) as outputs, subscription(outputs.endpoint, ("packet", "telemetry")) as sub:
        wait_for(lambda: subscriptions(outputs) == 2)
        sent = outputs.burst(make_burst(), CLOCK) + outputs.burst(make_burst(None), CLOCK)
        assert [receive(sub) for _ in sent] == sent


def test_nothing_is_bound_without_publish():
    with open_outputs(ANY_PORT, publish=False, lossless=True) as outputs:
        assert outputs.endpoint is None
        assert outputs.wait_for_subscriber()


@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:0", "ipc://pub"])
def test_an_endpoint_in_use_is_named(endpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open_outputs(f'[publish]\nendpoint = "{endpoint}"\n') as first:
        second = open_outputs(f'[publish]\nendpoint = "{first.endpoint}"\n')
        with pytest.raises(InputError, match=f"{first.endpoint}.*in use"), second:
            pass


def test_an_ipc_path_may_be_a_stale_socket_but_not_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").write_text("mine")
    with (
        pytest.raises(InputError, match="not a socket"),
        open_outputs('[publish]\nendpoint = "ipc://file"\n'),
    ):
        pass
    assert Path("file").read_text() == "mine"
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("stale")
    with open_outputs('[publish]\nendpoint = "ipc://stale"\n') as outputs:
        assert outputs.endpoint == "ipc://stale"


def test_a_stalled_subscriber_holds_up_neither_sending_nor_others_nor_closing():
    with ThreadPoolExecutor() as pool:
        outputs = open_outputs(SHORT_QUEUE).__enter__()
        with (
            subscription(outputs.endpoint, ("telemetry",), **NARROW),
            subscription(outputs.endpoint, ("telemetry",)) as healthy,
        ):
            wait_for(lambda: subscriptions(outputs) == 2)
            for seq in range(600):
                outputs.burst(LONG, CLOCK)
                assert receive(healthy)["seq"] == seq
            assert outputs.counters()["zeromq"]["stalls"] >= 1
            pool.submit(outputs.__exit__, None, None, None).result(WAIT_S)


def replay(outputs, count, burst=LONG):
    try:
        if outputs.wait_for_subscriber():
            for _ in range(count):
                outputs.burst(burst, CLOCK)
    finally:
        outputs.__exit__(None, None, None)


@pytest.mark.parametrize(("endpoint", "count"), [("tcp://127.0.0.1:0", 400), ("ipc://pub", 6)])
def test_lossless_serves_a_slow_subscriber_that_adds_topics_one_by_one(
    endpoint, count, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    outputs = open_outputs(
        f'[publish]\nendpoint = "{endpoint}"\nqueue_messages = 10\n', lossless=True
    ).__enter__()
    with ThreadPoolExecutor() as pool, subscription(outputs.endpoint, ("packet",), rcvhwm=1) as sub:
        done = pool.submit(replay, outputs, count)
        try:
            wait_for(lambda: outputs.counters()["zeromq"]["subscriptions"])
            sub.subscribe("telemetry")
            got = []
            for index in range(2 * count):
                if index in (1, 2 * count - 10):  # once on a full queue, and once for longer than the linger
                    time.sleep(0.9)
                got.append(receive(sub))
            done.result(WAIT_S)
        finally:
            outputs.abort()
    assert [(m["topic"], m["seq"]) for m in got] == [
        (t, n) for n in range(count) for t in ("packet", "telemetry")
    ]


def test_lossless_ends_when_its_subscriber_leaves():
    outputs = open_outputs(SHORT_QUEUE, lossless=True).__enter__()
    with ThreadPoolExecutor() as pool:
        done = pool.submit(replay, outputs, 600)
        with subscription(outputs.endpoint, **NARROW) as sub:
            receive(sub)
        done.result(WAIT_S)
    assert outputs.counters()["zeromq"]["sent"] == 1200


@pytest.mark.parametrize("topics", [(), ("",)])
def test_abort_ends_a_lossless_wait(topics):
    outputs = open_outputs(SHORT_QUEUE, lossless=True).__enter__()
    with ThreadPoolExecutor() as pool, subscription(outputs.endpoint, topics, **NARROW):
        done = pool.submit(replay, outputs, 600)
        wait_for(lambda: not topics or outputs.counters()["zeromq"]["sent"])
        time.sleep(0.3)
        assert not done.done()
        outputs.abort()
        done.result(WAIT_S)


def test_curve_admits_listed_clients_alone(tmp_path):
    for name in ("server", "by_file", "by_text", "unlisted"):
        write_key_pair(tmp_path / name)

    def keys(name):
        public, secret = zmq.auth.load_certificate(tmp_path / f"{name}.key_secret")
        server = zmq.auth.load_certificate(tmp_path / "server.key")[0]
        return {"curve_serverkey": server, "curve_publickey": public, "curve_secretkey": secret}

    config = f"""{ANY_PORT}[publish.curve]
        secret_key_file = "{tmp_path}/server.key_secret"
        allowed_key_files = ["{tmp_path}/by_file.key"]
        allowed_keys = "{keys("by_text")["curve_publickey"].decode()}"
    """
    with (
        open_outputs(config) as outputs,
        subscription(outputs.endpoint) as plain,
        subscription(outputs.endpoint, **keys("unlisted")) as unlisted,
        subscription(outputs.endpoint, ("packet",), **keys("by_file")) as by_file,
        subscription(outputs.endpoint, ("packet",), **keys("by_text")) as by_text,
    ):
        wait_for(
            lambda: subscriptions(outputs) == 2 and outputs.counters()["zeromq"]["refused"], timeout_s=WAIT_S
        )
        packet, _ = outputs.burst(make_burst(), CLOCK)
        assert receive(by_file) == receive(by_text) == packet
        assert not unlisted.poll(200)
        assert not plain.poll(0)


@pytest.mark.parametrize(
    ("name", "cause"), [("a.key", "holds no secret key"), ("absent", "No such file"), ("big", "too large")]
)
def test_a_wrong_key_file_is_named(name, cause, tmp_path):
    public, *_ = write_key_pair(tmp_path / "a")
    (tmp_path / "big").write_bytes(bytes(100_000))
    config = make_config(
        f'[publish.curve]\nsecret_key_file = "{tmp_path / name}"\nallowed_keys = ["{public}"]'
    )
    with pytest.raises(InputError, match=cause) as error:
        check_outputs(config)
    assert name in str(error.value)


def test_the_example_subscriber_prints_packets():
    docs = Path(__file__).parents[2] / "docs"
    script = docs / "examples/subscriber.py"
    assert len(script.read_text().splitlines()) == 10
    assert script.read_text() in (docs / "messages.md").read_text()
    with (
        open_outputs(ANY_PORT) as outputs,
        subprocess.Popen(
            [sys.executable, script, outputs.endpoint], stdout=subprocess.PIPE, text=True
        ) as child,
    ):
        try:
            wait_for(lambda: subscriptions(outputs), timeout_s=WAIT_S)
            outputs.burst(make_burst(), CLOCK)
            assert child.stdout.readline() == "2026-01-02T03:04:05.123456Z -7.5 b'hello'\n"
        finally:
            child.kill()


def test_lossless_waits_for_an_ipc_subscriber_whose_last_messages_have_left_the_kernel(tmp_path, monkeypatch):
    """These few fit in one read of the subscriber's libzmq, which has room to queue only the first."""
    monkeypatch.chdir(tmp_path)
    outputs = open_outputs('[publish]\nendpoint = "ipc://pub"\n', lossless=True).__enter__()
    with ThreadPoolExecutor() as pool, subscription(outputs.endpoint, ("packet",), rcvhwm=1) as sub:
        wait_for(lambda: subscriptions(outputs))
        sent = [outputs.burst(make_burst(), CLOCK)[0] for _ in range(8)]
        got = [receive(sub) for _ in range(3)]
        done = pool.submit(outputs.__exit__, None, None, None)
        try:
            time.sleep(0.6)
            got += [receive(sub) for _ in range(5)]
            done.result(WAIT_S)
        finally:
            outputs.abort()
    assert got == sent
