"""Frames under sparks, pulses and other frames, through the whole receiver."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.interference import Clash, Sender, fsk, pulses, run, sparks
from rxd import Channel, LoraOptions, Outcome, decode, decode_file
from rxd.receiver.cancellation import excision
from rxd.receiver.report import Placement
from rxd.scheduling import Receiver, clearing, second_search
from rxd.scheduling.neighbours import group_lanes
from rxd.transmit import Impairments, add_noise, lora_frame, render

PAYLOAD = b"sixteen bytes..."
NARROW = Sender(7, 25, 62.5e3, 50e3)
# The frames that lie near their threshold are lost unless the stronger one is subtracted.
CLASHES = {
    "sparks": Clash(Sender(8, -8), sparks(300)),
    "sparks on a strong frame": Clash(Sender(7, 25), sparks(300, level_db=55)),
    "pulses": Clash(Sender(8, -6), pulses(30)),
    "pulses on a strong frame": Clash(Sender(8, 12), pulses(45)),
    "a meter": Clash(Sender(8, -4), fsk(20, 2400, 5e3)),
    "a slower frame": Clash(Sender(7, -8), other=Sender(9, 30)),
    "a quicker frame": Clash(Sender(9, -13), other=Sender(7, 25)),
    "the other waveform": Clash(Sender(8, -10), other=Sender(7, 25, waveform="psk-css")),
    "an SF that is not configured": Clash(Sender(7, 0), other=Sender(8, 15), listened_for=False),
    "a narrower channel": Clash(Sender(8, -11, 250e3), other=NARROW),
    "a wider channel": Clash(Sender(7, -4, 62.5e3, 50e3), other=Sender(9, 25, 250e3)),
    "a channel that is not configured": Clash(Sender(9, -5, 250e3), other=NARROW, listened_for=False),
}


def frame(payload, sf, level_db, offset_hz=0.0, rate_hz=250e3, **options):
    samples = render(lora_frame(payload, sf, **options), 125e3, rate_hz, Impairments(offset_hz)).samples
    return samples * np.float32(10 ** (level_db / 20))


def mixed(*parts, rate_hz=250e3):
    """Each part is (first sample, samples). The noise has unit power in 125 kHz."""
    samples = np.zeros(max(first + len(part) for first, part in parts) + 3000, np.complex64)
    for first, part in parts:
        samples[first : first + len(part)] += part
    add_noise(samples, rate_hz / 125e3, np.random.default_rng(0))
    return samples


def heard(bursts):
    return [burst.packet.payload if burst.packet else burst.outcome for burst in bursts]


@pytest.mark.parametrize("waveform", ["lora", "psk-css"])
@pytest.mark.parametrize("name", CLASHES)
def test_each_frame_comes_out_once_with_its_own_snr(name, waveform):
    tally = run(CLASHES[name], waveform, trials=2, seed=1)
    assert (tally.lost, tally.others_lost, tally.wrong, tally.spurious) == (0, 0, 0, 0)
    assert [burst.snr_db for burst in tally.heard] == pytest.approx([CLASHES[name].wanted.snr_db] * 2, abs=2)


@pytest.mark.parametrize(
    "name", ["sparks_sf12", "pulses_longfast", "sf7_under_sf8", "sf10_under_sf7", "longfast_under_narrow"]
)
def test_the_recorded_scenes(recordings, name):
    entries = json.loads((recordings / "real-air" / "manifest.json").read_text())
    (entry,) = (entry for entry in entries if entry["file"] == f"{name}.sigmf-meta")
    channels = [
        Channel(*place) for place in {(f["frequency_hz"], f["bandwidth_hz"]) for f in entry["frames"]}
    ]
    bursts = decode_file(recordings / "real-air" / entry["file"], channels)
    snrs_db = {burst.packet.payload.hex(): burst.snr_db for burst in bursts}
    assert snrs_db.keys() == {sent["payload_hex"] for sent in entry["frames"]}
    assert snrs_db[entry["frames"][0]["payload_hex"]] == pytest.approx(entry["snr_db"], abs=1)


def test_a_frame_with_inverted_iq_is_subtracted_from_the_upright_lane():
    samples = mixed((2000, frame(b"down" * 8, 8, 30, 9e3).conj()), (9000, frame(PAYLOAD, 7, -9)))
    channels = [Channel(sfs=(7,)), Channel(sfs=(8,), waveforms=("lora",), lora=LoraOptions(invert_iq=True))]
    assert heard(decode(samples, 250e3, channels)) == [b"down" * 8, PAYLOAD]


def test_more_frames_under_one_long_frame_than_may_be_in_progress_at_once():
    weak = [(3000 + 14_000 * i, frame(bytes([i]) * 16, 7, -7)) for i in range(16)]
    samples = mixed((2000, frame(bytes(range(50)), 11, 30)), *weak)
    assert sorted(heard(decode(samples, 250e3))) == sorted(
        [bytes(range(50)), *(bytes([i]) * 16 for i in range(16))]
    )


@pytest.mark.parametrize("crc", [True, False])
def test_a_transmitters_spurs_are_not_frames(crc):
    strong = frame(PAYLOAD, 9, 50, crc=crc)
    spurs = 1 + np.cos(2 * np.pi * np.arange(len(strong)) / 16).astype(np.float32) / 100
    (burst,) = decode(mixed((2000, strong * spurs)), 250e3)
    assert (burst.packet.payload, round(burst.cfo_hz)) == (PAYLOAD, 0)


def test_the_conditions_say_what_was_met():
    good, rng = frame(PAYLOAD, 8, 0), np.random.default_rng(1)
    alone, struck, covered = (mixed((2000, good)) for _ in range(3))
    struck[2500::500] += 100
    covered[2000:][: len(good) // 2] += fsk(20)(len(good) // 2, 250e3, rng)
    clean, blanked, interfered = (decode(each, 250e3)[0].conditions for each in (alone, struck, covered))
    assert (clean.blanked_share, clean.interfered_share) == (0, 0)
    assert 1 / 500 <= blanked.blanked_share < 20 / 500
    assert blanked.interfered_share == 0
    assert interfered.interfered_share == pytest.approx(0.5, abs=0.1)
    assert decode(mixed((2000, good * 30)), 250e3)[0].conditions.interfered_share == 0


@pytest.mark.parametrize("rate_hz", [125e3, 150e3])
def test_a_strong_failure_is_not_its_own_interference(rate_hz):
    headless = frame(bytes(20), 8, 30, -4e3, rate_hz, implicit=True)
    (burst,) = decode(mixed((2000, headless), rate_hz=rate_hz), rate_hz)
    assert (burst.outcome, burst.conditions.interfered_share) == (Outcome.BAD_HEADER, 0)


def test_a_frame_that_is_drowned_fails_once_and_names_the_cause():
    samples = mixed((2000, frame(PAYLOAD, 8, 0)))
    add_noise(samples[16_000:22_000], 2000.0, np.random.default_rng(1))
    samples[2500::1000] += 100
    (burst,) = decode(samples, 250e3)
    assert burst.outcome in (Outcome.BAD_CRC, Outcome.SIGNAL_LOST, Outcome.UNRELIABLE)
    assert burst.conditions.interfered_share == pytest.approx(
        6000 / (burst.stop_sample - burst.start_sample), abs=0.03
    )
    assert burst.conditions.blanked_share > 0


def test_frames_at_0_db_cost_no_search_excision_or_subtraction(monkeypatch):
    calls = []
    for module, name in ((second_search, "SecondSearch"), (excision, "_excise"), (clearing, "subtract")):
        monkeypatch.setattr(module, name, lambda *_, name=name: calls.append(name))
    frames = [(2000 + 70_000 * i, frame(PAYLOAD, 7 + i % 3, 0, 6e3 * (i - 3))) for i in range(6)]
    assert heard(decode(mixed(*frames), 250e3)) == [PAYLOAD] * 6
    assert not calls


@pytest.fixture(scope="module")
def pile_up():
    """Two groups of lanes, with subtraction across channels, excision and blanking all at work."""
    rng, clash = np.random.default_rng(2), replace(CLASHES["a narrower channel"], rate_hz=1e6)
    parts = [clash.air("lora", rng)[0], replace(CLASHES["pulses"], rate_hz=1e6).air("lora", rng)[0]]
    samples = np.concatenate(parts)
    samples += sparks()(len(samples), 1e6, rng)
    channels = [*clash.channels, Channel(0, sfs=(8,)), Channel(300e3, sfs=(7,))]
    bursts = decode(samples, 1e6, channels)
    assert sorted(burst.channel_index for burst in bursts if burst.packet) == [0, 1, 2]
    return samples, channels, [repr(replace(burst, tracks=None)) for burst in bursts]


@settings(max_examples=8)
@given(st.lists(st.floats(0, 1), max_size=60), st.integers(1, 2), st.booleans())
def test_results_depend_neither_on_blocks_nor_on_workers(pile_up, cuts, workers, more_at_hand):
    samples, channels, expected = pile_up
    with closing(Receiver(channels, 1e6, workers=workers)) as receiver:
        blocks = np.split(samples, sorted(round(cut * len(samples)) for cut in cuts))
        bursts = [burst for block in blocks for burst in receiver.feed(block, more_at_hand=more_at_hand)]
        bursts += receiver.finish()
    assert [repr(replace(burst, tracks=None)) for burst in bursts] == expected


def test_lanes_are_grouped_where_they_overlap_but_not_where_they_touch():
    def groups(*channels):
        return group_lanes([Placement(index, each, False, 0.0, 1.0) for index, each in enumerate(channels)])

    assert groups(Channel(0), Channel(125e3), Channel(-200e3)) == [[2], [0], [1]]
    assert groups(Channel(62.5e3), Channel(0, 250e3), Channel(250e3, 250e3), Channel(-62.5e3)) == [
        [0, 1, 3],
        [2],
    ]
    assert [len(group) for group in groups(*(Channel(60e3 * i) for i in range(20)))] == [8, 8, 4]
