import argparse
import contextlib
import os
import select
import signal
import subprocess

import pytest
import zmq

from rxd.cli import listen
from rxd.errors import InputError
from rxd.outputs.keys import read_key, write_key_pair
from rxd.outputs.subscriber import Subscriber
from tests.support.bursts import ANY_PORT, CLOCK, WAIT_S, make_burst, open_outputs, subscriptions
from tests.support.daemon import RXD, json_lines, wait_for


@contextlib.contextmanager
def listening(outputs, *flags, topics=2, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*RXD, "listen", outputs.endpoint, *flags], **options) as child:
        try:
            wait_for(lambda: subscriptions(outputs) >= topics, "the subscriptions", WAIT_S)
            yield child
        finally:
            child.kill()


@pytest.fixture
def curve(tmp_path):
    for name in ("server", "listed", "unlisted"):
        write_key_pair(tmp_path / name)
    keys = f'secret_key_file = "{tmp_path}/server.key_secret"\nallowed_key_files = "{tmp_path}/listed.key"'
    with open_outputs(f"{ANY_PORT}[publish.curve]\n{keys}") as outputs:
        yield outputs


def test_json_gives_the_packets_over_curve_and_count_ends_it(curve, tmp_path):
    keys = (f"--server-key={tmp_path}/server.key", f"--secret-key={tmp_path}/listed.key_secret")
    with listening(curve, "--json", "--count", "2", *keys) as child:
        sent = [curve.burst(make_burst(payload), CLOCK)[0] for payload in (b"a", None, b"b", b"c")]
        out, _ = child.communicate(timeout=WAIT_S)
    assert (child.returncode, json_lines(out)) == (0, [sent[0], sent[2]])


def test_an_unlisted_key_exits_2_with_the_cause(curve, tmp_path):
    server = read_key(tmp_path / "server.key", "public").decode()
    with listening(
        curve, f"--server-key={server}", f"--secret-key={tmp_path}/unlisted.key_secret", topics=0
    ) as child:
        out, err = child.communicate(timeout=WAIT_S)
    assert (child.returncode, out) == (2, "")
    assert "allowed_keys" in err


def test_a_missing_key_shows_as_a_failed_handshake(curve):
    with contextlib.closing(Subscriber(curve.endpoint, ["status"])) as subscriber:
        wait_for(lambda: subscriber.receive(0.01) or subscriber.handshake_failed, timeout_s=WAIT_S)
        assert subscriber.handshake_failed


def test_the_plain_table_shows_failed_bursts_on_request_and_logs_the_state():
    with open_outputs(ANY_PORT) as outputs, listening(outputs, "--telemetry", "--count=1", topics=3) as child:
        outputs.status({"source_state": "reconnecting"})
        outputs.burst(make_burst(None), CLOCK)
        outputs.burst(make_burst(), CLOCK)
        out, err = child.communicate(timeout=WAIT_S)
    assert [line.split()[-1] for line in out.splitlines()] == ["Payload", "(bad_crc)", '"hello"']
    assert "radio reconnecting" in err


def test_a_standing_warning_is_logged_as_one():
    with open_outputs(ANY_PORT) as outputs, listening(outputs, "--count=1", "--log-level=warning") as child:
        outputs.status({"source_state": "streaming", "warnings": ["clipping"]})
        outputs.burst(make_burst(), CLOCK)
        assert "radio streaming, clipping" in child.communicate(timeout=WAIT_S)[1]


def test_a_terminal_shows_the_radio_and_keeps_text_from_the_air_as_text():
    screen, terminal = os.openpty()
    seen = bytearray()

    def shows(text):
        while select.select([screen], [], [], 0)[0]:
            seen.extend(os.read(screen, 65536))
        return text in seen

    env = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with open_outputs(ANY_PORT) as outputs, listening(outputs, stdout=terminal, env=env) as child:
        outputs.status(
            {"source_state": "streaming", "load": 0.25, "overflows": 3, "source_error": "[/x]\x1b[2J"}
        )
        outputs.burst(make_burst(b"[red]x[/blue] :smile: \x1b]0;title\x07"), CLOCK)
        wait_for(
            lambda: shows(rb"radio streaming, [/x]\x1b[2J, load 25%, 3 overflows | 1 received"),
            timeout_s=WAIT_S,
        )
        assert shows(rb'"[red]x[/blue] :smile: \x1b]0;title\x07"')
        assert not shows(b"\x1b]0") and not shows(b"\x1b[2J")
        child.send_signal(signal.SIGTERM)
        assert child.wait(WAIT_S) == 0
        assert shows(b"\x1b[?25h")  # the cursor is back
    os.close(screen)
    os.close(terminal)


def test_gaps_are_counted_and_other_programs_messages_are_skipped():
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        port = publisher.bind_to_random_port("tcp://127.0.0.1")
        with contextlib.closing(Subscriber(f"tcp://127.0.0.1:{port}", ["packet"])) as subscriber:
            assert publisher.poll(WAIT_S * 1000)
            junk = [b"", b"\xff", b"[]", b"3", b"{}", b'{"topic":"packet","seq":"1"}', b"[" * 100_000]
            good = [b'{"topic":"packet","seq":%d}' % seq for seq in (7, 8, 12, 0, 1)]
            for body in junk + good:
                publisher.send_multipart([b"packet", body])
            got = [subscriber.receive(WAIT_S) for _ in junk + good]
    assert [message["seq"] for message in got if message] == [7, 8, 12, 0, 1]
    assert (subscriber.missed, subscriber.malformed) == (3, len(junk))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["nonsense"], "not a ZeroMQ endpoint"),
        (["--count=0"], "--count"),
        (["--server-key=a.key"], "go together"),
        (["--server-key=a.key", "--secret-key=absent"], "No such file"),
    ],
)
def test_mistakes_name_their_cause(flags, cause):
    parser = argparse.ArgumentParser()
    listen.add_arguments(parser)
    with pytest.raises(InputError, match=cause):
        listen.run(parser.parse_args(flags))
