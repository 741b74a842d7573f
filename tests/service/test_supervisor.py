"""The supervisor against scripted sources. The real radio libraries are in test_faults.py."""

import numpy as np
import pytest

from rxd.channel import Channel
from rxd.errors import InputError
from rxd.service import supervisor as supervisor_module
from rxd.service.pipeline import Buffering, Pipeline
from rxd.service.supervisor import Input, Supervisor
from rxd.sources.base import Block, SourceError, StreamInfo

INFO = StreamInfo(250e3, 0.0, "scripted")


def block(value=0.1, count=100, lost_before=0):
    return Block(np.full(count, value, np.complex64), lost_before)


class Script:
    """Each call of `open` or `read` gives, or raises, the next step."""

    def __init__(self, steps):
        self.steps = iter(steps)
        self.is_open = False

    def _next(self):
        step = next(self.steps, None)
        if isinstance(step, Exception):
            raise step
        return step

    def open(self):
        assert not self.is_open, "opened again without being closed"
        self.is_open = True
        return self._next()

    read = _next

    def close(self):
        self.is_open = False


class Run:
    def __init__(self, steps, monkeypatch, **input_options):
        self.source, self.streams, self.states, self.sleeps = Script(steps), [], [], []
        self.supervisor = Supervisor(
            Input(self.source, **input_options),
            make_pipeline=lambda info, start: Pipeline(
                [Channel()], info.sample_rate_hz, buffering=Buffering(5, waits=False), start_sample=start
            ),
            on_stream=self.streams.append,
            on_change=lambda: self.states.append((self.supervisor.state, self.supervisor.error)),
            stall_timeout_s=0.1,
            max_backlog_s=5,
        )
        monkeypatch.setattr(self.supervisor, "_sleep", self.sleeps.append)
        self.supervisor.run()
        assert not self.source.is_open


def test_an_absent_radio_is_tried_for_ever_with_back_off(monkeypatch):
    steady = block(count=300_000)
    run = Run([*[SourceError("absent")] * 50, INFO, steady, SourceError("gone"), INFO, block()], monkeypatch)
    assert run.sleeps[:6] == [0.25, 0.5, 1, 2, 4, 5]
    assert run.sleeps[49:] == [supervisor_module.LONGEST_RETRY_S, supervisor_module.FIRST_RETRY_S]
    assert run.states == [
        ("connecting", None),
        ("connecting", "absent"),
        ("streaming", None),
        ("reconnecting", "gone"),
        ("streaming", None),
    ]
    assert (run.supervisor.reconnects, len(run.streams)) == (1, 1)


def test_a_radio_that_fails_right_after_opening_still_backs_off(monkeypatch):
    run = Run([*[INFO, block(), SourceError("gone")] * 4, INFO], monkeypatch)
    assert run.sleeps == [0.25, 0.5, 1, 2]


def test_endless_instant_timeouts_are_a_failure_and_do_not_spin(monkeypatch):
    monkeypatch.setattr(Script, "open", lambda _: INFO)
    run = Run([block(), *[block(count=0)] * 15], monkeypatch)  # 15 polite reads outlast the timeout
    assert ("reconnecting", "no samples for 0.1 s") in run.states


def test_refused_settings_are_fatal_only_until_they_have_worked(monkeypatch):
    with pytest.raises(InputError, match="gain"):
        Run([SourceError("absent"), InputError("gain")], monkeypatch)
    run = Run([INFO, block(), RuntimeError("bug"), InputError("gain"), INFO, block()], monkeypatch)
    assert [error for _, error in run.states if error] == ["RuntimeError: bug", "gain"]
    assert run.supervisor.samples_received == 200


def test_another_rate_on_reopening_starts_a_stream_that_continues_the_counts(monkeypatch):
    other = StreamInfo(300e3, 0.0, "another radio")
    run = Run([INFO, block(), block(lost_before=50), SourceError("gone"), other, block()], monkeypatch)
    first, second = (stream.pipeline for stream in run.streams)
    assert first.ring.closed
    assert (second.sample_rate_hz, second.ring.tail) == (300e3, first.ring.head)
    assert (run.supervisor.samples_dropped, run.supervisor.overflows) == (51, 1)


@pytest.mark.parametrize(("known", "clipped"), [(True, 200), (False, 0)])
def test_clipping_is_counted_where_full_scale_is_known(monkeypatch, known, clipped):
    run = Run([INFO, block(0.9), block(-1j), block(127 / 128)], monkeypatch, full_scale_known=known)
    assert run.supervisor.samples_clipped == clipped


@pytest.mark.parametrize("garbage", [np.nan, np.inf, -np.inf, 1e30])
def test_a_drivers_garbage_never_reaches_the_ring(monkeypatch, garbage):
    bad = block(0.25)
    bad.samples[7] = garbage
    ring = Run([INFO, bad], monkeypatch).streams[0].pipeline.ring
    assert ring.read(1, 100).samples.real.tolist() == [0.25] * 7 + [0] + [0.25] * 92
