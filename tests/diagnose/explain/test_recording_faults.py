import numpy as np
import pytest

from rxd.diagnose.explain.recording_faults import Excerpts, check_health, likelier_format
from rxd.recordings import parse_format
from rxd.transmit import lora_frame, psk_css_frame
from tests.support.signals import Memory, Sent, on_air

TYPES = ("cu8", "ci8", "ci16_le", "ci16_be", "cf32_le", "cf64_le")


@pytest.fixture(scope="module")
def noisy():
    return on_air(1e6, Sent(lora_frame(b"rxd", 7), 100e3, snr_db=15))


def stored(samples, format):
    return np.frombuffer(parse_format(format).encode(samples)[0], np.uint8)


def kinds(samples, format="cf32_le"):
    samples = parse_format(format).decode(stored(samples, format), np.empty(2 * len(samples), np.float32))
    stream = Memory(samples, 1e6)
    return [finding.kind for finding in check_health(stream, Excerpts.of(stream), format, None)]


@pytest.mark.parametrize("real", TYPES)
@pytest.mark.parametrize("level", [0.1, 1])
def test_each_type_is_told_from_each_other(noisy, real, level):
    raw = stored(noisy * np.float32(level), real)
    assert {declared: likelier_format(raw, declared) or declared for declared in TYPES} == dict.fromkeys(
        TYPES, real
    )


def test_few_bits_in_a_wide_type_are_no_mistake(noisy):
    for bits, shift in ((8, 0), (8, 8), (12, 0), (12, 4)):
        values = np.rint(noisy.view(np.float32) * 2 ** (bits - 1)).astype("<i2") << shift
        assert likelier_format(values.view(np.uint8), "ci16_le") is None
        assert likelier_format(values.astype("<f4").view(np.uint8), "cf32_le") is None


@pytest.mark.parametrize("format", ["cu8", "ci8", "ci16_le", "cf32_le"])
def test_a_sound_recording_has_no_finding(noisy, format):
    for level in (0.02, 1, 1.98):
        assert kinds(noisy * np.float32(level), format) == []
        for frame in (lora_frame(b"rxd", 7), psk_css_frame(b"rxd", 7)):
            assert kinds(on_air(1e6, Sent(frame, start_s=0), noise=False) * np.float32(level), format) == []


@pytest.mark.parametrize("format", ["cu8", "ci16_le", "cf32_le"])
@pytest.mark.parametrize("rail", [1, 0.0625])
@pytest.mark.parametrize("overdrive", [3.5, 30])
def test_clipping_is_named_at_any_rail(noisy, format, rail, overdrive):
    if format == "cu8":
        rail = 1
    clipped = np.clip(noisy.view(np.float32) * overdrive, -1, 1) * np.float32(rail)
    assert kinds(clipped.view(np.complex64), format) == ["clipping"]


def test_a_dc_spike_is_named(noisy):
    assert kinds(noisy + np.complex64(0.03 - 0.02j)) == ["dc_spike"]


def test_no_samples_and_all_zeros_are_named():
    assert kinds(np.zeros(0, np.complex64)) == ["no_samples"]
    assert kinds(np.zeros(10_000, np.complex64)) == ["silence"]
