"""PSK-CSS frames from symbols with known likelihoods."""

import threading
from functools import partial

import numpy as np
import pytest

from rxd import Outcome
from rxd.receiver.contract import Task
from rxd.receiver.decoding import ldpc
from rxd.receiver.decoding.psk_css import PskCss
from rxd.transmit import psk_css_frame
from tests.support.symbols import IdealSymbols

PAYLOAD = bytes(range(100, 140))


def symbols_of(payload=PAYLOAD, sf=8, coding="none", energy=100.0, spoil=lambda shifts: None):
    shifts = psk_css_frame(payload, sf, 1, coding).shifts[16:].astype(int)
    spoil(shifts)
    return IdealSymbols(shifts, sf, energy, np.random.default_rng(0))


def test_a_header_survives_four_erased_symbols_or_a_stray_one():
    erased = symbols_of()
    erased.table[2:6] = 0
    stray = symbols_of(spoil=lambda shifts: shifts.put(3, 77))
    assert [each.read(PskCss(8)).packet.payload for each in (erased, stray)] == [PAYLOAD] * 2


def test_a_failed_frame_marks_the_bytes_of_its_doubtful_symbols():
    symbols = symbols_of()  # at SF8 a symbol is a byte
    symbols.table[[13, 14, 30]] = 0
    reading = symbols.read(PskCss(8))
    assert (reading.outcome, reading.damaged.doubtful) == (Outcome.BAD_CRC, (5, 6, 22))
    assert {i for i, byte in enumerate(reading.damaged.payload) if byte != PAYLOAD[i]} == {5, 6, 22}


@pytest.mark.parametrize("coding", ["none", "fec"])
def test_the_bytes_after_a_signal_stopped_are_doubtful(coding):
    symbols = symbols_of(coding=coding)
    symbols.table[38:] = np.random.default_rng(1).normal(-100, 14, symbols.table[38:].shape)
    symbols.present = False
    reading = symbols.read(PskCss(8))
    assert (reading.outcome, reading.damaged.doubtful) == (Outcome.SIGNAL_LOST, tuple(range(30, 40)))
    assert reading.damaged.payload[:30] == PAYLOAD[:30]


def test_a_failure_that_no_doubt_explains_marks_every_byte():
    reading = symbols_of(spoil=lambda shifts: shifts.put([20, 21, 22], 7)).read(PskCss(8))
    assert reading.damaged.doubtful == tuple(range(40))


@pytest.fixture(scope="module")
def large():
    """A frame that needs its code, and whose decoding is a task."""
    return symbols_of(bytes(700), 11, "fec", energy=10.0)


def test_a_large_decoding_gives_the_same_inline_and_on_another_thread(large):
    threads = []

    def aside(task):
        threads.append(threading.Thread(target=task.run))
        threads[-1].start()
        threads[-1].join()

    assert large.read(PskCss(11), aside).packet == large.read(PskCss(11)).packet is not None
    assert len(threads) == 1


def test_a_task_that_is_given_up_ends_the_frame_with_its_best_guess(large):
    reading = large.read(PskCss(11), Task.give_up)
    assert (reading.outcome, len(reading.damaged.payload)) == (Outcome.GAVE_UP, 700)


def test_a_frame_that_uses_up_its_budget_gets_no_further_pass(monkeypatch):
    symbols, passes = symbols_of(coding="fec", spoil=lambda shifts: shifts.put(range(8, 50), 7)), []
    symbols.passes = lambda: map(passes.append, range(50))
    monkeypatch.setattr(ldpc, "Budget", partial(ldpc.Budget, 100_000))
    assert symbols.read(PskCss(8)).outcome == Outcome.GAVE_UP
    assert len(passes) < 4


def test_an_error_in_a_task_reaches_its_reader_and_not_its_thread():
    task = Task(lambda: 1 / 0)
    task.run()
    with pytest.raises(ZeroDivisionError):
        task.finish()
