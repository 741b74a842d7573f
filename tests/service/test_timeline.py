"""Sample numbers and times against a modelled radio, on a made-up monotonic clock."""

import time

import numpy as np
import pytest

from rxd.service import clock as clock_module
from rxd.service.clock import SampleClock
from rxd.service.ring import Ring
from rxd.service.timeline import Timeline
from rxd.sources.base import Block

RATE = 10_000
BLOCK = 100
EPOCH = 5000.0


class Radio:
    """Sample `n` is taken at `EPOCH + n / RATE`, and holds the value `n`."""

    def __init__(self):
        self.ring = Ring(10**6, waits=False)
        self.timeline = Timeline(self.ring, RATE)
        self.now = EPOCH
        self.next = 0
        self.rng = np.random.default_rng(1)

    def read(self, blocks, lost_before=0):
        for _ in range(blocks):
            samples = np.arange(self.next, self.next + BLOCK).astype(np.complex64)
            self.next += BLOCK
            asked = self.now
            self.now = max(self.now + 1e-4, EPOCH + self.next / RATE + self.rng.exponential(0.001))
            self.timeline.add(Block(samples, lost_before), asked, self.now)
            lost_before = 0

    def lose(self, seconds):
        self.next += round(seconds * RATE)
        self.now += seconds

    def check(self, count):
        """All `count` samples are in the ring, each within 3 ms of its true number and time."""
        seen = 0
        while self.ring.tail < self.ring.head:
            samples = self.ring.read(1, BLOCK, 0).samples
            if len(samples):
                number, true = self.ring.tail - 1, samples[-1].real
                assert abs(number - true) < 0.003 * RATE
                taken = self.timeline.clock.origin_s(number) + number / RATE
                assert taken == pytest.approx(EPOCH + true / RATE, abs=0.003)
            seen += len(samples)
        assert seen == count


@pytest.mark.parametrize("queued_s", [0, 0.3, 0.8])
@pytest.mark.parametrize("lost_s", [0.01, 0.5, 100])
def test_a_gap_of_unknown_length_is_sized_past_the_drivers_stale_queue(lost_s, queued_s):
    radio = Radio()
    radio.read(100)
    radio.lose(lost_s)
    radio.now += queued_s
    radio.read(150, lost_before=None)
    assert radio.timeline.samples_lost == pytest.approx(lost_s * RATE, abs=0.003 * RATE)
    radio.check(250 * BLOCK)


def test_a_gap_of_known_length_is_taken_as_given():
    radio = Radio()
    radio.read(10)
    radio.lose(0.1234)
    radio.read(10, lost_before=1234)
    assert (radio.timeline.samples_lost, radio.ring.head) == (1234, radio.next)
    radio.check(20 * BLOCK)


def test_a_late_reader_that_catches_up_makes_no_gap():
    radio = Radio()
    radio.read(100)
    for pause_s in (0.2, 0.6, 2.5):
        radio.now += pause_s
        radio.read(10)
        radio.now += 0.15  # starved again while catching up
        radio.read(400)
    assert (radio.timeline.samples_lost, radio.ring.head) == (0, radio.next)


def test_a_loss_that_the_driver_hides_is_found():
    radio = Radio()
    radio.read(100)
    radio.lose(0.7)
    radio.read(50)
    assert radio.timeline.unreported_gaps == 1
    radio.check(150 * BLOCK)


def test_a_failure_is_a_gap_at_once_and_is_sized_when_samples_return():
    radio = Radio()
    radio.read(50)
    for _ in range(3):
        radio.timeline.interrupt()
        assert radio.ring.head == 50 * BLOCK + 1
    radio.lose(7)
    radio.read(2)
    radio.timeline.interrupt()  # fails again before the first gap has settled
    radio.lose(3)
    radio.read(50)
    radio.check(102 * BLOCK)


def test_an_overflow_before_the_first_sample_loses_nothing():
    radio = Radio()
    radio.read(5, lost_before=None)
    assert (radio.timeline.samples_lost, radio.ring.head) == (0, 5 * BLOCK)


@pytest.mark.parametrize("ppm", [-100, 100])
def test_time_stays_true_for_months_against_a_wrong_crystal(ppm):
    rate = 2e6
    clock, rng, true_rate = SampleClock(rate), np.random.default_rng(2), rate * (1 + ppm / 1e6)
    for day in (0, 1, 200):
        for sample in round(day * 86_400 * rate) + 100_000 * np.arange(1, 600):
            clock.observe(int(sample), EPOCH + sample / true_rate + rng.exponential(0.005))
        for age_s in (0.05, 20):
            asked = sample - age_s * rate
            assert clock.origin_s(asked) + asked / rate == pytest.approx(EPOCH + asked / true_rate, abs=0.002)
    assert clock.measured_rate_hz() == pytest.approx(true_rate, rel=1e-6)


def test_a_step_of_the_host_clock_applies_at_once(monkeypatch):
    clock = SampleClock(RATE)
    assert clock.time_of(0) is None
    wall, monotonic = time.time(), time.monotonic()
    clock.observe(RATE, monotonic)
    before = clock.time_of(0).timestamp()
    assert before == pytest.approx(wall - 1, abs=0.5)
    true_time = time.time
    monkeypatch.setattr(clock_module.time, "time", lambda: true_time() - 3600)
    assert clock.time_of(0).timestamp() == pytest.approx(before - 3600, abs=0.01)
