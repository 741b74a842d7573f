"""The hints of `rxd run`."""

import pytest

from rxd.diagnose.explain.failed_bursts import SILENCE_S, Failures, LiveHints
from rxd.records import Outcome
from rxd.transmit import lora_frame
from tests.support.bursts import make_burst
from tests.support.daemon import Daemon
from tests.support.signals import Sent, on_air


def hint_times(burst_at, seconds, streaming=True):
    hints, times = LiveHints(0), []
    for now_s in range(seconds):
        if burst := burst_at(now_s):
            hints.count(burst, now_s)
        times += [now_s] * bool(hints.due(now_s, streaming=streaming))
    return times


@pytest.mark.parametrize("outcome", [each for each in Outcome if each is not Outcome.DECODED])
def test_every_failure_has_a_cause_and_advice(outcome):
    failures = Failures()
    failures.count(make_burst(None, outcome=outcome))
    hint = failures.hint()
    assert (hint.finding.kind, bool(hint.advice), "{" in str(hint.finding)) == (outcome.value, True, False)


def test_hints_come_soon_and_then_ever_more_seldom():
    failed = make_burst(None)
    assert hint_times(lambda _: failed, 12_000) == [2, 62, 182, 422, 902, 1862, 3782, 7382, 10982]


def test_failures_among_packets_get_no_hint():
    good, failed = make_burst(), make_burst(None)
    assert hint_times(lambda now_s: failed if now_s % 3 else good, 1000) == []


def test_a_lone_failure_gets_a_hint_if_nothing_ever_decoded():
    assert hint_times({10: make_burst(None)}.get, 100) == [16]
    assert hint_times({5: make_burst(), 10: make_burst(None)}.get, 100) == []


def test_silence_gets_a_hint_only_while_samples_come():
    assert hint_times({}.get, int(SILENCE_S) + 30) == [SILENCE_S + 1]
    assert hint_times({}.get, 1000, streaming=False) == []


def test_the_daemon_names_a_filtered_sync_word_once(tmp_path):
    frames = [Sent(lora_frame(b"rxd", 7, sync_word=0x34), start_s=0.05 * n) for n in range(8)]
    on_air(250e3, *frames).tofile(tmp_path / "a.cf32")
    config = (
        '[source]\nkind = "file"\npath = "a.cf32"\nsample_rate_hz = 250_000\n'
        "[[channel]]\nfrequency_hz = 0\nsf = 7\n[channel.lora]\nsync_word = 0x12\n"
    )
    with Daemon(tmp_path, config) as daemon:
        daemon.wait(lambda: daemon.events("nothing decodes"), "a hint")
        assert daemon.stop() == 0
    (event,) = daemon.events("nothing decodes")
    assert (event["cause"], "sync_word = 0x34" in event["advice"]) == ("wrong_sync_word", True)
