"""Frames from moving and mistuned transmitters. The full table is in `benchmarks.conditions`."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import air, wrong_payloads
from benchmarks.air import Scene
from rxd import Channel, decode, decode_file

SHORT = (12, 12)


def test_every_frame_of_the_independent_real_air_recordings_decodes_once(recordings):
    entries = json.loads((recordings / "real-air" / "manifest.json").read_text())
    for entry in entries:
        places = sorted({(frame["frequency_hz"], frame["bandwidth_hz"]) for frame in entry["frames"]})
        bursts = list(
            decode_file(recordings / "real-air" / entry["file"], [Channel(*each) for each in places])
        )
        heard = {burst.packet.payload.hex(): burst for burst in bursts if burst.packet}
        assert sorted(heard) == sorted(frame["payload_hex"] for frame in entry["frames"]), entry["file"]
        assert len(bursts) == len(heard), entry["file"]
        if "fading" not in entry["notes"]:  # One faded frame's level is not the mean that the manifest gives.
            snr_db = heard[entry["frames"][0]["payload_hex"]].snr_db
            assert snr_db == pytest.approx(entry["snr_db"], abs=2), entry["file"]
    assert len(entries) >= 15


@pytest.mark.parametrize("scene", air.MOVING + air.MISTUNED, ids=lambda scene: scene.name)
def test_at_most_one_frame_of_a_scene_is_lost(scene):
    scene = scene if scene.retune_s == 1 else replace(scene, lengths=SHORT)
    result = air.run(scene, 4 if scene.sf > 9 else 8, seed=1, yardstick=False)
    assert result.lost <= 1
    assert result.wrong == 0


@pytest.mark.parametrize(("snr_db", "lost"), [(-4, 0), (-12, 12)])
def test_the_yardstick_has_a_textbook_receivers_threshold(snr_db, lost):
    trials = air.trials(Scene("", 7, snr_db, samples_per_chip=4, offset_share=0.3), 12, seed=1)
    assert sum(not air.yardstick_decodes(trial) for trial in trials) == lost


@pytest.mark.parametrize("psk_order", [None, 4])
@pytest.mark.parametrize("share", [0.1, 0.25, 0.32, 0.4])
def test_a_far_off_carrier_is_reported_where_it_is_and_not_at_its_alias(psk_order, share):
    scene = Scene("", 8, 10, psk_order=psk_order, samples_per_chip=4, offset_share=share)
    for trial in air.trials(scene, 3, seed=2):
        (burst,) = trial.decode()
        assert burst.packet.payload == trial.payload
        assert burst.cfo_hz == pytest.approx(np.diff(trial.carrier_cycles[:2])[0] * trial.rate_hz, abs=20)
        assert burst.data_start_sample == pytest.approx(trial.data_start_sample, abs=0.5)


@pytest.mark.parametrize("psk_order", [None, 4])
@pytest.mark.parametrize("sf", [7, 11])
@pytest.mark.parametrize("snr_db", [-5, 8, 20, 35])
def test_the_snr_is_right_at_any_level_and_a_clean_burst_shows_no_fade(sf, psk_order, snr_db):
    (burst,) = next(air.trials(Scene("", sf, snr_db, psk_order=psk_order, lengths=SHORT), 1, seed=3)).decode()
    assert burst.snr_db == pytest.approx(snr_db, abs=1)
    assert burst.conditions.fade_depth_db < 3
    assert burst.conditions.carrier_jump_hz == 0
    assert (burst.constellation is None) == (psk_order is None)


def test_the_gain_track_follows_the_fading():
    trial = next(air.trials(Scene("", 9, 20, doppler_hz=15), 1, seed=4))
    (burst,) = trial.decode()
    first = round(trial.data_start_sample)
    symbols = trial.samples[first : first + 1024 * len(burst.tracks.gain_db)].reshape(-1, 1024)
    powers = np.mean(np.abs(symbols) ** 2, axis=1) - 2 / 100
    clear = powers > 0.03
    np.testing.assert_allclose(
        burst.tracks.gain_db[clear], 10 * np.log10(powers / powers.mean())[clear], atol=1
    )
    assert burst.conditions.fade_depth_db > 6


@pytest.mark.parametrize("retune_s", [0.25, 0.6])
def test_a_retuning_is_measured_at_its_full_size(retune_s):
    trial = next(air.trials(Scene("", 12, -15, drift_hz_per_s=-150, retune_s=retune_s), 1, seed=5))
    (burst,) = trial.decode()
    assert burst.packet.payload == trial.payload
    assert burst.conditions.carrier_jump_hz == pytest.approx(150 * retune_s, abs=10)


def test_none_of_a_hundred_tiny_frames_beside_the_channel_is_read_wrongly_at_its_alias():
    """There half of each chirp is heard, and the CRC of one byte checks next to nothing."""
    scene = Scene("", 7, 3, samples_per_chip=4, lengths=(1, 1), offset_share=0.7)
    assert air.run(scene, 100, seed=1, yardstick=False).wrong == 0


@pytest.mark.parametrize("index", [542, 2442])
def test_an_unlikely_word_that_passes_the_crc_in_a_deep_fade_is_withheld(index):
    """These two frames of `benchmarks.wrong_payloads moving --seed 3` each hold such a word."""
    (case,) = (case for case in wrong_payloads.moving() if case.name == "SF7, fading at 40 Hz")
    rng = np.random.default_rng([3, 15])
    for _ in range(index):
        case.send(rng)
    samples, sent = case.send(rng)
    (burst,) = decode(samples, case.rate_hz, case.channels)
    assert burst.packet is None or [burst.packet.payload] == sent
