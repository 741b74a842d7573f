"""The ladder and its verdict, over links whose losses are given by a rule."""

from types import SimpleNamespace

import pytest

from rxd.linktest.ladder import Ladder
from rxd.linktest.link import Exchange
from rxd.linktest.theory import Theory
from rxd.linktest.verdict import Kind, judge
from rxd.records import Outcome
from rxd.sources.limits import Span
from rxd.transmit.modulator import Modulation

THEORY = Theory(Modulation(), 16)


class RuledLink:
    """Its losses follow theory's curve, moved by `worse_db`, unless `also_loses(gain_db, index)`."""

    gains_db = Span(0, 60)

    def __init__(
        self, snr_at_zero_db=-30.0, worse_db=0.0, also_loses=lambda *_: False, clips_from_db=99, **faults
    ):
        self.rules = snr_at_zero_db, worse_db, also_loses, clips_from_db
        self.faults = faults
        self.gains_tried_db = []

    def exchange(self, gain_db, payloads):
        snr_at_zero_db, worse_db, also_loses, clips_from_db = self.rules
        self.gains_tried_db.append(gain_db)
        snr_db = snr_at_zero_db + gain_db
        lost = round(THEORY.loss(snr_db - worse_db) * len(payloads))
        measured = {"outcome": Outcome.DECODED, "snr_db": snr_db, "cfo_hz": 0.0, "clock_offset_ppm": 0.0}
        bursts = [
            SimpleNamespace(packet=SimpleNamespace(payload=payload), **measured)
            for index, payload in enumerate(payloads)
            if index >= lost and not also_loses(gain_db, index)
        ]
        damaged = payloads[: self.faults.get("damaged", 0)]
        return Exchange(bursts, float(gain_db >= clips_from_db), self.faults.get("dropped", 0), damaged)


def verdict_on(link, min_gain_db=None, max_gain_db=55):
    ladder = Ladder(link, THEORY, length=16, frames=20)
    ladder.run(min_gain_db, max_gain_db)
    return judge(
        ladder.steps(), THEORY, ladder.outcomes, damaged=ladder.damaged, ideal_db=THEORY.threshold_db
    )


@pytest.mark.parametrize(
    ("rules", "kind", "words"),
    [
        ({}, Kind.GOOD, "within 0.1 dB of theory"),
        ({"snr_at_zero_db": 0}, Kind.GOOD, "within 0.1 dB"),  # found below the radio's lowest gain
        ({"worse_db": 4}, Kind.POOR, "3.9 dB short of theory"),
        ({"snr_at_zero_db": 25}, Kind.TOO_STRONG, "weaken it by 26 dB"),
        ({"snr_at_zero_db": -65.6}, Kind.TOO_WEAK, "Raise --max-gain"),
        ({"snr_at_zero_db": -99}, Kind.NOTHING_HEARD, "up to a transmit gain of 55 dB"),
        ({"clips_from_db": 40}, Kind.OVERLOADED, "gain of 40 dB"),
        ({"clips_from_db": 0, "also_loses": lambda *_: True}, Kind.OVERLOADED, "gain of 0 dB"),
        (
            {"also_loses": lambda gain_db, _: gain_db >= 50},
            Kind.OVERLOADED,
            "again from a transmit gain of 50",
        ),
        ({"also_loses": lambda _, index: index % 3 == 2}, Kind.POOR, "strong frames were lost"),
        ({"also_loses": lambda _, index: index % 3 != 2}, Kind.POOR, "lost at every gain"),
        ({"dropped": 100}, Kind.SAMPLES_LOST, "The receiver dropped"),
        ({"damaged": 20}, Kind.SAMPLES_LOST, "did not leave the transmitter whole"),
    ],
)
def test_verdicts(rules, kind, words):
    verdict = verdict_on(RuledLink(**rules))
    assert (verdict.kind, words in " ".join(verdict.sentences)) == (kind, True), verdict


@pytest.mark.parametrize(("min_gain_db", "max_gain_db"), [(None, 20.5), (19, 21), (19.5, 19.5), (None, 0)])
def test_the_gain_keeps_within_the_users_limits(min_gain_db, max_gain_db):
    link = RuledLink()
    verdict_on(link, min_gain_db, max_gain_db)
    assert (min(link.gains_tried_db), max(link.gains_tried_db)) == (min_gain_db or 0, max_gain_db)


def test_the_gain_rises_no_further_once_the_receiver_overloads():
    link = RuledLink(clips_from_db=25)
    verdict_on(link)
    assert max(link.gains_tried_db) == 30
