"""Says in plain words what a ladder's steps show."""

import enum
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from rxd.escaping import escape_text
from rxd.linktest.ladder import Step
from rxd.linktest.theory import Theory
from rxd.records import Outcome

# Two thresholds from 20 frames a step differ by about 0.3 dB rms by chance, so this much more is real.
_TOLERATED_DB = 1.5
_SAFE_DB = 5.0  # this far above its threshold, a sound link loses under one frame in a thousand
_TOLERATED_LOSS = 0.1  # of the frames there, since others use the band too
_ATTENUATION_MARGIN_DB = 10


class Kind(enum.StrEnum):
    """From the worst to the best. The last two are of a link that works."""

    CUT_SHORT = "cut short"
    OVERLOADED = "overloaded"
    NOTHING_HEARD = "nothing heard"
    SAMPLES_LOST = "samples lost"
    POOR = "poor"
    TOO_WEAK = "too weak"
    TOO_STRONG = "too strong to measure"
    GOOD = "good"


@dataclass(frozen=True, slots=True)
class Verdict:
    kind: Kind
    sentences: tuple[str, ...]
    threshold_snr_db: float | None  # where half of the frames were lost

    @property
    def passed(self) -> bool:
        return self.kind in (Kind.GOOD, Kind.TOO_STRONG)


Finding = tuple[Kind, str]


def threshold_snr_db(steps: Sequence[Step]) -> float | None:
    """The SNR at which half of the frames are lost, between two neighbouring steps either side of that."""
    sound = [step for step in steps if step.sent and not step.overloaded]
    crossings = [
        (above.gain_db - below.gain_db, below, above)
        for below, above in itertools.pairwise(sound)
        if below.loss > 0.5 >= above.loss
    ]
    if not crossings:
        return None
    rise_db, below, above = min(crossings, key=lambda crossing: crossing[0])
    return (above.snr_db or 0.0) - rise_db * (0.5 - above.loss) / (below.loss - above.loss)


def cut_short(reason: str) -> Verdict:
    return Verdict(Kind.CUT_SHORT, (f"The test did not finish: {escape_text(reason)}.",), None)


def judge(
    steps: Sequence[Step],
    theory: Theory,
    outcomes: Counter[Outcome],
    *,
    damaged: int,
    ideal_db: float | None,
) -> Verdict:
    """`ideal_db` is rxd's threshold with ideal radios, whose distance from theory is no fault of theirs."""
    threshold_db = threshold_snr_db(steps)
    findings = [*_overload(steps), *_host_losses(steps, damaged)]
    if any(step.lost < step.sent for step in steps):
        findings.append(_against_theory(steps, theory, threshold_db, ideal_db))
        findings += _strong_losses(steps, theory.threshold_db if threshold_db is None else threshold_db)
    elif any(step.sent for step in steps):
        findings.append(_silence(steps, outcomes))
    findings.sort(key=lambda finding: list(Kind).index(finding[0]))
    return Verdict(findings[0][0], tuple(sentence for _, sentence in findings), threshold_db)


def _overload(steps: Sequence[Step]) -> list[Finding]:
    step = next((step for step in steps if step.overloaded), None)
    if step is None:
        return []
    sentence = (
        f"The receiver is overloaded at a transmit gain of {step.gain_db:g} dB, where its input clips. "
        "Lower --rx-gain or --max-gain, or add an attenuator."
    )
    return [(Kind.OVERLOADED, sentence)]


def _host_losses(steps: Sequence[Step], damaged: int) -> list[Finding]:
    advice = "Try a lower --rate, another cable or port, or a less busy host."
    findings = []
    if damaged:
        sentence = f"{damaged} frame(s) did not leave the transmitter whole, and are not counted. {advice}"
        findings.append((Kind.SAMPLES_LOST, sentence))
    if dropped := sum(step.samples_dropped for step in steps):
        findings.append((Kind.SAMPLES_LOST, f"The receiver dropped {dropped} samples. {advice}"))
    return findings


def _silence(steps: Sequence[Step], outcomes: Counter[Outcome]) -> Finding:
    sentence = f"Nothing was heard, up to a transmit gain of {steps[-1].gain_db:g} dB. "
    if failed := outcomes.total() - outcomes[Outcome.DECODED]:
        sentence += f"{failed} burst(s) were found but not decoded, so the signal may be just too weak."
    elif outcomes:
        sentence += "Other transmitters' packets came in, so the receiver works: check the transmitter."
    else:
        sentence += (
            "Check the antennas or the cable, and the ports that they are on; then raise --rx-gain or "
            "--max-gain. A wider --bandwidth allows for crystals that are further apart."
        )
    return Kind.NOTHING_HEARD, sentence


def _against_theory(
    steps: Sequence[Step], theory: Theory, threshold_db: float | None, ideal_db: float | None
) -> Finding:
    heard = [step for step in steps if step.lost < step.sent]
    if threshold_db is None and steps[0].snr_is_measured:
        snr_db = steps[0].snr_db or 0.0
        more_db = math.ceil(max(0.0, snr_db - theory.threshold_db)) + _ATTENUATION_MARGIN_DB
        return Kind.TOO_STRONG, (
            f"Frames arrive even at the lowest gain, with an SNR of {snr_db:.1f} dB. To compare the link "
            f"with theory, weaken it by {more_db} dB or more."
        )
    if threshold_db is None:
        snr_db = max(step.snr_db or 0.0 for step in heard)
        if snr_db > theory.threshold_db + _SAFE_DB + _TOLERATED_DB:
            return Kind.POOR, f"Most frames are lost at every gain, though the SNR reaches {snr_db:.1f} dB."
        return Kind.TOO_WEAK, "Most frames are lost even at the highest gain. Raise --max-gain or --rx-gain."

    gap_db = threshold_db - theory.threshold_db
    poor = ideal_db is not None and threshold_db > ideal_db + _TOLERATED_DB
    distance = f"{gap_db:.1f} dB short of" if poor else f"within {max(abs(gap_db), 0.1):.1f} dB of"
    sentence = (
        f"The link is {distance} theory: it loses half of its frames at an SNR of {threshold_db:.1f} dB, "
        f"against {theory.threshold_db:.1f} dB for {theory.basis}."
    )
    if gap_db < 0 and theory.ignores_crc:
        sentence += " rxd can do better than that, because it uses the CRC to mend a symbol or two."
    if ideal_db is not None:
        sentence += f" With ideal radios, rxd's figure is {ideal_db:.1f} dB."
    if poor:
        sentence += " Suspect an unsteady oscillator, interference, or a radio that skips samples."
    return Kind.POOR if poor else Kind.GOOD, sentence


def _strong_losses(steps: Sequence[Step], threshold_db: float) -> list[Finding]:
    """Frames lost where noise cannot be the cause, and no other cause is known."""
    strong = [
        step
        for step in steps
        if step.snr_db is not None and step.snr_db > threshold_db + _SAFE_DB
        if step.sent and not (step.overloaded or step.samples_dropped)
    ]
    lost, sent = sum(step.lost for step in strong), sum(step.sent for step in strong)
    if lost <= max(1, _TOLERATED_LOSS * sent):
        return []
    failing = list(itertools.takewhile(lambda step: step.loss > 0.5, reversed(strong)))
    if sum(step.lost for step in failing) == lost and any(step.lost == 0 for step in steps):
        sentence = (
            f"Frames are lost again from a transmit gain of {failing[-1].gain_db:g} dB up, so an amplifier "
            "is probably overloaded. Lower --rx-gain or --max-gain, or add an attenuator."
        )
        return [(Kind.OVERLOADED, sentence)]
    sentence = (
        f"{lost} of {sent} strong frames were lost. Suspect interference, or a radio that skips samples."
    )
    return [(Kind.POOR, sentence)]
