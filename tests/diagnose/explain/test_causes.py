"""Frames that the real receiver loses, and what is then said of them."""

import pytest

from rxd import Channel, decode
from rxd.diagnose.explain.causes import cause_of, explain_burst
from rxd.diagnose.explain.failed_bursts import LiveHints
from tests.support.bad_air import RATE_HZ, SF, in_bad_air

BLAME = ("weak", "inverted", "missing", "implicit", "no header")


def bursts(fault, waveform="lora", seeds=4, **options):
    scenes = (in_bad_air(fault, seed, waveform, **options) for seed in range(seeds))
    return [burst for samples in scenes for burst in decode(samples, RATE_HZ, Channel(sfs=(SF,)))]


@pytest.mark.parametrize(
    ("fault", "waveform", "kind"),
    [
        ("fading", "psk-css", "fading"),
        ("carrier_jump", "lora", "carrier_jump"),
        ("carrier_jump", "psk-css", "carrier_jump"),
        ("impulses", "lora", "impulses"),
        ("interference", "lora", "interference"),
        ("interference", "psk-css", "interference"),
        ("header", "lora", "interference"),
    ],
)
def test_a_strong_failure_is_put_down_to_what_was_measured(fault, waveform, kind):
    failed = [burst for burst in bursts(fault, waveform) if not burst.packet]
    assert {cause_of(burst).finding.kind for burst in failed} == {kind}
    hints = LiveHints(0)
    for burst in failed:
        hints.count(burst, 0)
    hint = hints.due(10)
    assert hint.finding.kind == kind
    assert [
        word for word in BLAME if word in f"{hint.finding} {hint.advice} {explain_burst(failed[0])}"
    ] == []


@pytest.mark.parametrize(
    ("options", "reason"), [({"snr_db": -17}, "too weak"), ({"implicit": True}, "have no header")]
)
def test_no_disturbance_is_named_in_clean_air(options, reason):
    causes = [cause_of(burst) for burst in bursts(None, **options) if not burst.packet]
    assert {(cause.measured, reason in cause.finding.message) for cause in causes} == {(False, True)}


def test_a_decoded_burst_says_what_it_survived():
    assert explain_burst(bursts(None, seeds=1)[0]) == "Decoded at 5 dB SNR, with a good CRC."
    assert any("although fading" in explain_burst(burst) for burst in bursts("fading") if burst.packet)
