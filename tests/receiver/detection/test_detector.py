"""The detector's kernels beside plain references, and what it makes of noise and of preambles."""

import numpy as np
import pytest

from benchmarks.false_packets import alarms_per_window
from rxd.dsp.fourier import planar, up_chirp
from rxd.receiver.detection.chips import decimate
from rxd.receiver.detection.detector import WINDOWS, Detector, score_threshold
from rxd.receiver.detection.windows import HIT, make_recent, make_work, scan_windows
from rxd.transmit import Impairments, add_noise, lora_frame, render

SIZE = 256


def noisy_chirps(delay_chips, offset_bins, energy, seed):
    n = np.arange(WINDOWS * SIZE)
    time = (n - delay_chips) % SIZE
    chips = np.exp(1j * np.pi * time * (time / SIZE - 1) + 2j * np.pi * offset_bins * n / SIZE).astype(
        np.complex64
    )
    chips *= np.sqrt(energy / SIZE)
    add_noise(chips, 1.0, np.random.default_rng(seed))
    return chips


def best_hit(chips):
    hits = np.zeros(3 * WINDOWS, HIT)
    count = scan_windows(
        planar(chips)[None], 0, 0, WINDOWS, score_threshold(SIZE), make_recent(1, SIZE), make_work(SIZE), hits
    )
    return next(hit for hit in hits[:count] if hit["window"] == WINDOWS - 1)


@pytest.mark.parametrize(
    ("delay_chips", "offset_bins"), [(0, 0), (128.5, 0.25), (40.3, -20.4), (255.2, 30.1)]
)
def test_a_hit_has_the_score_and_the_matched_power_of_their_definitions(delay_chips, offset_bins):
    chips = noisy_chirps(delay_chips, offset_bins, 10, 1)
    hit, windows = best_hit(chips), chips.reshape(WINDOWS, SIZE) * up_chirp(SIZE).conj()
    windows /= np.sqrt(np.mean(np.abs(windows) ** 2, axis=1, keepdims=True))
    sums = np.fft.fft(np.fft.fft(windows, norm="ortho"), 16, axis=0)  # [fraction of the offset, bin]
    threes = np.sort([np.roll(np.abs(sums) ** 2, shift, axis=1) for shift in (-1, 0, 1)], axis=0)
    with_phase, without = (threes[1] + threes[2]) / WINDOWS, threes.sum(axis=0).mean(axis=0) - 36
    assert hit["score"] == pytest.approx(max(with_phase.max(), without.max()), rel=0.01)
    assert abs((hit["peak_bins"] - offset_bins + delay_chips + SIZE / 2) % SIZE - SIZE / 2) <= 1.5
    assert abs((hit["cfo_fraction_bins"] - offset_bins + 0.5) % 1 - 0.5) <= 1 / 16

    sent = noisy_chirps(delay_chips, offset_bins, 1e12, 1).reshape(WINDOWS, SIZE) * up_chirp(SIZE).conj()
    ideal = abs(np.vdot(sent / np.abs(sent), windows)) ** 2 / (WINDOWS * SIZE)
    assert 0.7 * ideal < hit["matched"] < 1.05 * ideal


def test_the_false_alarm_rate_is_as_stated_at_any_level():
    rates = {alarms_per_window(7, 40_000, noise_power, 1) for noise_power in (2.0**-40, 2.0**30)}
    assert len(rates) == 1
    assert 0 < rates.pop() < 3e-4


def alarms_of(samples, sf):
    chips = np.empty((2, len(samples) // 2), np.float32)
    return Detector(sf).scan(chips, 0, decimate(samples, chips, 0))


@pytest.mark.parametrize("sf", [7, 10])
@pytest.mark.parametrize("share", [-0.4, -0.2, 0, 0.3, 0.4])
def test_a_preamble_raises_an_alarm_up_to_two_fifths_of_the_bandwidth_off(sf, share):
    rng = np.random.default_rng(sf)
    for _ in range(5):
        impairments = Impairments(share, delay_samples=rng.uniform(2 << sf, 4 << sf))
        samples = render(lora_frame(bytes(8), sf), 1.0, 2.0, impairments).samples
        add_noise(samples, 2 * (1 << sf) / 30, rng)
        assert any(7 <= alarm.window <= 11 for alarm in alarms_of(samples, sf))


def test_a_strong_frames_data_raise_few_alarms():
    rng = np.random.default_rng(0)
    samples = np.concatenate([render(lora_frame(rng.bytes(255), 8), 1.0, 2.0).samples for _ in range(10)])
    add_noise(samples, 0.2, rng)
    assert 10 <= len(alarms_of(samples, 8)) <= 25


def test_a_preamble_raises_no_alarm_as_it_begins_however_little_of_it_the_first_window_holds():
    frame = render(lora_frame(b"rxd", 9), 125e3, 250e3, Impairments(700.0)).samples
    for delay in range(0, 1024, 16):
        samples = np.pad(frame, (20 * 1024 + delay + 1, 20 * 1024))
        add_noise(samples, 2.0, np.random.default_rng(delay))
        assert 26 <= min(alarm.window for alarm in alarms_of(samples, 9)) <= 31
