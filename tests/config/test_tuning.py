import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.channel import Channel
from rxd.config import Config, check_channels
from rxd.config.plans import load_plan
from rxd.config.tuning import choose_tuning, tuning_notes
from rxd.errors import InputError

VALID_RATE = {
    "pluto": lambda rate: 521e3 <= rate <= 61.44e6,
    "rtlsdr": lambda rate: 900e3 < rate <= 3.2e6,
    "hackrf": lambda rate: rate % 1e6 == 0 and rate >= 8e6,
    "airspy": lambda rate: rate in (2.5e6, 10e6),
}


@pytest.mark.parametrize(
    ("channels", "radio", "expected"),
    [
        ([Channel(868.1e6)], "pluto", (1e6, 867.85e6)),
        (load_plan("eu868"), "rtlsdr", (2e6, 867.8e6)),
        (load_plan("us915"), "pluto", (3e6, 904.2e6)),
        (load_plan("us915"), "rtlsdr", (2e6, 904.6e6)),
        ([Channel(0), Channel(200e3)], None, (1e6, 0)),
    ],
)
def test_known_choices(channels, radio, expected):
    assert choose_tuning(channels, radio) == expected


@given(
    st.sets(st.integers(0, 7), min_size=1),
    st.sampled_from([7812.5, 10416.67, 62_500, 125_000]),
    st.sampled_from(list(VALID_RATE)),
)
def test_a_choice_covers_the_channels_and_avoids_the_spike(slots, bandwidth_hz, radio):
    channels = [Channel(867.1e6 + 200e3 * slot, bandwidth_hz) for slot in slots]
    rate_hz, center_hz = choose_tuning(channels, radio)
    assert VALID_RATE[radio](rate_hz)
    for channel in channels:
        distance_hz = abs(channel.frequency_hz - center_hz)
        assert distance_hz - bandwidth_hz / 2 >= 25e3
        assert distance_hz + bandwidth_hz / 2 <= 0.45 * rate_hz + 1


@pytest.mark.parametrize("radio", VALID_RATE)
def test_the_common_plans_fit_every_radio(radio):
    for name in ("eu868", "us915", "meshtastic-us-longfast", "meshtastic-eu868-longfast"):
        channels = load_plan(name)
        rate_hz, center_hz = choose_tuning(channels, radio)
        check_channels(channels, rate_hz, center_hz)
        assert VALID_RATE[radio](rate_hz)
        notes = tuning_notes(channels, radio, rate_hz, center_hz)
        assert not notes or (len(channels) > 1 and len(notes) == 1 and "500 kHz wide" in notes[0])


@pytest.mark.parametrize("radio", VALID_RATE)
@pytest.mark.parametrize("bandwidth_hz", [125e3, 250e3, 500e3, 812.5e3])
def test_a_chosen_band_holds_a_transmitter_that_is_far_off_tune(radio, bandwidth_hz):
    rate_hz, center_hz = choose_tuning([Channel(868e6, bandwidth_hz)], radio)
    assert abs(868e6 - center_hz) + (0.5 + 0.4) * bandwidth_hz <= rate_hz / 2 + 1


def test_the_rates_that_a_radio_reports_replace_those_expected_of_it():
    channels = (*load_plan("eu868"), *load_plan("meshtastic-eu868-longfast"))
    assert choose_tuning(channels, "airspy")[0] == 10e6
    rate_hz, center_hz = choose_tuning(channels, "airspy", offered_hz=[(6e6, 6e6), (3e6, 3e6)])
    assert rate_hz == 3e6
    check_channels(channels, rate_hz, center_hz)
    assert choose_tuning([Channel(868e6)], "other", offered_hz=[(250e3, 250e3), (768e3, 768e3)])[0] == 768e3


def test_one_sample_a_chip_is_allowed_but_chosen_only_as_a_last_resort():
    check_channels([Channel(0, 250e3)], 250e3, 0)
    assert choose_tuning([Channel(868e6, 1625e3)], "pluto")[0] == 3.25e6
    assert choose_tuning([Channel(868e6, 1625e3)], "rtlsdr")[0] == 3.2e6


def test_a_hackrf_is_warned_of_below_its_makers_least_rate():
    assert "alias" in tuning_notes([Channel(868.1e6)], "hackrf", 2e6, 867.8e6)[0]


def test_what_is_given_is_kept():
    one = [Channel(868.1e6)]
    assert choose_tuning(one, "rtlsdr", sample_rate_hz=2.048e6) == (2.048e6, 868.1e6 - 512e3)
    assert choose_tuning(one, "pluto", center_hz=867.4e6) == (2e6, 867.4e6)
    assert choose_tuning(one, "pluto", 1e6, 868.1e6) == (1e6, 868.1e6)
    assert "DC spike" in tuning_notes(one, "pluto", 1e6, 868.1e6)[0]
    rate_hz, center_hz = choose_tuning(one, "rtlsdr", sample_rate_hz=250e3)
    assert abs(center_hz - 868.1e6) <= (rate_hz - 125e3) / 2


@pytest.mark.parametrize(
    ("source", "frequencies", "message"),
    [
        ({"device": "rtlsdr"}, [868e6, 915e6], "span 47.125 MHz.*rtlsdr reaches only 3.2 MS/s"),
        ({"device": "rtlsdr", "sample_rate_hz": 5e5}, [868e6], "sample_rate_hz is 500 kS/s; rtlsdr takes"),
        ({"kind": "pluto", "sample_rate_hz": 1e6}, [868e6, 869e6], "sample_rate_hz is only 1 MS/s"),
        ({"kind": "pluto"}, [0], "full frequency"),
        ({"kind": "pluto"}, [], "nothing to listen for"),
        ({"sample_rate_hz": 1e5, "center_hz": 868e6}, [868e6], "bandwidth_hz.*at least 125 kS/s"),
        ({"sample_rate_hz": 1e6, "center_hz": 868e6}, [868e6, 869e6], r"\[2\].*867.5625 MHz to 868.4375 MHz"),
        ({"sample_rate_hz": 1e6, "center_hz": 868e6}, [868_100], 'write "868100 kHz"'),
        ({"sample_rate_hz": 1e6, "center_hz": 868e6}, [1e5], "offset from the centre, write 868.1 MHz"),
        ({"sample_rate_hz": 1e6, "center_hz": 0}, [868e6], "frequencies are offsets"),
    ],
)
def test_what_cannot_fit(source, frequencies, message):
    config = Config(source=source, channel=[{"frequency_hz": f} for f in frequencies])
    with pytest.raises(InputError, match=message):
        config.tuning()


def test_a_channel_may_touch_the_edge():
    check_channels([Channel(62_500)], 250e3, 0)
    with pytest.raises(InputError):
        check_channels([Channel(62_501)], 250e3, 0)


def test_many_channels_at_the_edge_share_one_note():
    channels = [Channel(868e6 + side * (850e3 + 20e3 * n), 15e3) for side in (-1, 1) for n in range(5)]
    assert [note.split(",")[0] for note in tuning_notes(channels, "pluto", 2e6, 868e6)] == [
        "10 channels are near the band's edge"
    ]
