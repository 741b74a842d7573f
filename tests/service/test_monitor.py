"""Warnings, from a supervisor whose counters are set by hand."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from structlog.testing import capture_logs

from rxd.channel import Channel
from rxd.service import monitor as monitor_module
from rxd.service.monitor import Monitor
from rxd.service.pipeline import Pipeline
from rxd.service.supervisor import Input, Stream, Supervisor
from rxd.service.timeline import Timeline
from rxd.sources.base import StreamInfo

RATE_HZ = 250e3


@pytest.fixture
def supervisor():
    unused = dict.fromkeys(["make_pipeline", "on_stream", "on_change", "stall_timeout_s", "max_backlog_s"])
    made, pipeline = Supervisor(Input(None), **unused), Pipeline([Channel()], RATE_HZ)
    made.stream = Stream(StreamInfo(RATE_HZ, 0, ""), pipeline, Timeline(pipeline.ring, RATE_HZ), None)
    return made


def review(monitor, supervisor):
    supervisor.samples_received += round(RATE_HZ)
    monitor.review()
    return monitor.fields()["warnings"]


def test_an_overload_is_logged_once_and_so_is_its_end(supervisor, monkeypatch):
    monitor, pipeline = Monitor(supervisor, [Channel()]), supervisor.stream.pipeline
    with capture_logs() as events:
        for _ in range(3):
            pipeline.ring.overruns += 1
            pipeline.busy_s += 1
            pipeline.samples_decoded += round(RATE_HZ / 2)
            assert review(monitor, supervisor) == ["overloaded"]
        assert monitor.fields()["load"] == 2
        monkeypatch.setattr(monitor_module, "_CALM_S", 0)
        assert review(monitor, supervisor) == []
    assert [event["event"] for event in events] == ["the CPU cannot keep up", "the CPU is keeping up again"]


@pytest.mark.parametrize(("clipped", "warnings"), [(5, []), (500, ["clipping"])])
def test_a_few_clipped_samples_are_not_worth_a_warning(supervisor, clipped, warnings):
    supervisor.samples_clipped = clipped
    assert review(Monitor(supervisor, [Channel()]), supervisor) == warnings


@pytest.mark.parametrize(
    ("ratio", "warnings"), [(1.0002, []), (0.96, ["wrong_rate"]), (1.25, ["wrong_rate"])]
)
def test_a_wrong_rate_is_told_from_a_poor_crystal(supervisor, ratio, warnings):
    for step in range(1, 300):
        supervisor.stream.timeline.clock.observe(round(step * 0.1 * RATE_HZ), step * 0.1 / ratio)
    assert review(Monitor(supervisor, [Channel()]), supervisor) == warnings


def test_the_blanked_share_is_of_the_last_second_of_signal(supervisor):
    monitor, pipeline = Monitor(supervisor, [Channel()]), supervisor.stream.pipeline
    shares = []
    for signal_s, blanked_s in [(1, 0.01), (1, 0.002), (0, 0)]:
        pipeline.samples_decoded += round(signal_s * RATE_HZ)
        pipeline.blanked_s[0] += blanked_s
        monitor.review()
        shares.append(monitor.fields()["channels"][0]["blanked_share"])
    assert shares == [0.01, 0.002, 0.002]
    assert monitor.fields().items() >= {"blanked_share": 0.002, "blanked_s": 0.012}.items()


def test_a_receiver_that_has_stopped_is_not_said_to_keep_up(supervisor, monkeypatch):
    monitor, ring = Monitor(supervisor, [Channel()]), supervisor.stream.pipeline.ring
    ring.write(np.zeros(100, np.complex64))
    ring.overruns += 1
    assert review(monitor, supervisor) == ["overloaded"]
    later = time.monotonic() + 6
    monkeypatch.setattr(monitor_module, "time", SimpleNamespace(monotonic=lambda: later))
    assert review(monitor, supervisor) == ["overloaded"]


def test_hurrying_is_counted_and_warned_of(supervisor):
    monitor = Monitor(supervisor, [Channel()])
    supervisor.stream.pipeline.hurried_s += 0.25
    assert (review(monitor, supervisor), monitor.fields()["hurried_s"]) == (["hurried"], 0.25)
