import re
from collections import Counter

import pytest

from rxd.config import Config, check_channels
from rxd.config.plans import find_plan, load_plan, plan_description, plan_name, plan_names
from rxd.config.plans.band import Lineup
from rxd.config.tuning import radio_model
from rxd.errors import InputError


@pytest.mark.parametrize(
    ("name", "first_hz", "highest_sf", "wide"),
    [
        ("eu868", 867_100_000, 12, (868.3e6, 250e3, (7,))),
        ("us915", 902_300_000 + 8 * 200_000, 10, (903e6 + 1.6e6, 500e3, (8,))),
        ("as923", 922_000_000, 12, (922.1e6, 250e3, (7,))),
        ("as923-upper", 923_200_000, 12, (924.5e6, 250e3, (7,))),
        ("US_902_928_FSB_8", 913_500_000, 10, (914.2e6, 500e3, (8,))),
        ("au915", 916_800_000, 12, (917.5e6, 500e3, (8,))),
        ("eu433", 433_175_000, 12, (434.075e6, 250e3, (7,))),
    ],
)
def test_lorawan_frequencies_are_exact(name, first_hz, highest_sf, wide):
    *narrow, last = load_plan(name)
    assert sorted(c.frequency_hz for c in narrow) == [first_hz + 200_000 * n for n in range(8)]
    assert {(c.bandwidth_hz, c.sfs) for c in narrow} == {(125e3, tuple(range(7, highest_sf + 1)))}
    assert (last.frequency_hz, last.bandwidth_hz, last.sfs) == wide
    assert {(c.waveforms, c.lora.sync_words) for c in load_plan(name)} == {(("lora",), (0x34,))}


@pytest.mark.parametrize(
    ("name", "mhz", "khz", "sf"),
    [
        ("meshtastic-us-longfast", 906.875, 250, 11),
        ("meshtastic-us-shortfast", 918.875, 250, 7),
        ("meshtastic-us-shortslow", 920.625, 250, 8),
        ("meshtastic-us-mediumfast", 913.125, 250, 9),
        ("meshtastic-us-mediumslow", 914.875, 250, 10),
        ("meshtastic-longmod-us", 902.6875, 125, 11),
        ("meshtastic-us-longslow", 905.3125, 125, 12),
        ("meshtastic-us-shortturbo", 926.75, 500, 7),
        ("meshtastic-us-mediumturbo", 925.25, 500, 9),
        ("meshtastic-us-longturbo", 908.75, 500, 11),
        ("meshtastic-eu", 869.525, 250, 11),
        ("meshtastic-EU_868-LONG_MODERATE", 869.5875, 125, 11),
        ("meshtastic:eu868:longslow", 869.4625, 125, 12),
        ("meshtastic-anz", 919.875, 250, 11),
        ("meshtastic-EU_433", 433.875, 250, 11),
        ("meshtastic-EU_N_868", 869.44165, 62.5, 8),
        ("meshtastic-EU_866-slot4", 867.5, 125, 9),
        ("meshtastic-ITU1_2M@Shed", 144.51, 15.625, 7),
        ("meshtastic-ITU2_125CM", 223.65, 62.5, 8),
        ("meshtastic-ITU2_70CM", 433.65, 62.5, 8),
        ("meshtastic-us-longfast-slot1", 902.125, 250, 11),
        ("meshtastic-us-slot104@Shed", 927.875, 250, 11),
        ("meshtastic-us-slot0", 906.875, 250, 11),
        ("meshtastic-us-longfast@MediumFast", 913.125, 250, 11),
        ("meshcore-eu868", 869.618, 62.5, 8),
        ("meshcore-us", 910.525, 62.5, 7),
        ("LoRa APRS", 433.775, 125, 12),
    ],
)
def test_plans_of_one_channel(name, mhz, khz, sf):
    (channel,) = load_plan(name)
    assert (channel.frequency_hz, channel.bandwidth_hz, channel.sfs) == (round(mhz * 1e6), khz * 1e3, (sf,))
    assert channel.lora.sync_words == (0x2B if name.startswith("meshtastic") else 0x12,)
    assert load_plan(plan_name(name)) == (channel,)


def test_a_channel_name_is_hashed_as_typed():
    assert load_plan("meshtastic-us@Shed") != load_plan("meshtastic-us@shed")


def test_where_firmware_versions_differ_both_slots_are_heard():
    assert plan_description("meshtastic-ph868-mediumfast").endswith("before firmware 2.8)")
    assert len(load_plan("meshtastic-ph868-mediumfast")) == 2


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("meshtastic-anz-longfats", "did you mean meshtastic-anz-longfast?"),
        ("meshtastik-anz", "did you mean meshtastic-anz-longfast?"),
        ("ANZ", "did you mean meshtastic-anz-longfast?"),
        ("meshtastic-us-longfast-20", "did you mean meshtastic-us-longfast-slot20?"),
        ("meshtastic-eu868-shortturbo", "region EU_868 has the presets LongFast"),
        ("meshtastic-us-slot105", "slots 1 to 104"),
        ("meshtastic-us@" + "x" * 12, "at most 11 bytes"),
        ("eu868@Shed", "only a Meshtastic plan"),
    ],
)
def test_a_slip_is_mended_within_its_region(name, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        plan_name(name)


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"meshtastic-{region}"
            for region in ("au", "nz915", "eu915", "us433", "indonesia", "ukraine", "my")
        ),
        *("meshtastic-eu915-longfast", "meshtastic-ca-longfast", "meshtastic-uk-longfast", "meshcore-in"),
        *("eu915", "us868", "au923", "as923-5", "us915-9", "aprs-jp", ""),
    ],
)
def test_another_region_is_never_suggested(name):
    with pytest.raises(InputError) as caught:
        plan_name(name)
    assert not re.search(
        r"did you mean|meshtastic-\w+-longfast|\b[a-z]{2}\d{3}", str(caught.value).split(";", 1)[1]
    )


@pytest.mark.parametrize("radio", ["rtlsdr", "pluto", "hackrf", "airspy"])
def test_every_plan_fits_every_radio(radio):
    for name in plan_names():
        if radio == "hackrf" or not ("lora24" in name or name == "ru864"):  # too high, and too wide
            lineup = Lineup([], [find_plan(name)], radio)
            rate_hz, center_hz = lineup.tuning()
            check_channels(lineup.channels(), rate_hz, center_hz)
            assert radio_model(radio).takes(rate_hz)


def whole_band(plan="meshtastic-us-all", **source):
    return Config(plan=plan, source={"device": "driver=hackrf", **source})


def test_a_whole_band_is_every_slot_of_every_preset_in_reach():
    config = whole_band(sample_rate_hz=10e6)
    assert config.tuning() == (10e6, 907e6)
    assert Counter((channel.bandwidth_hz, channel.sfs) for channel in config.channels()) == {
        (250e3, (7, 8, 9, 10, 11)): 38,
        (125e3, (11, 12)): 78,
        (500e3, (7, 9, 11)): 18,
    }


def test_a_whole_band_may_pass_the_limit_on_channels():
    assert len(whole_band(sample_rate_hz=20e6).channels()) == 272
    assert len(whole_band().with_band(30e6, 915e6).channels()) == 104 + 208 + 52


def test_with_no_rate_given_a_whole_band_is_what_the_radio_sustains():
    config = whole_band(device="driver=rtlsdr")
    assert config.tuning() == (2.4e6, 906.5e6)
    assert 906.875e6 in [channel.frequency_hz for channel in config.channels()]


def test_a_whole_band_repeats_no_receiver_of_another_plan():
    channels = whole_band(["meshtastic-us", "meshtastic-us-all", "meshtastic-us-longfast-all"]).channels()
    assert [c.sfs for c in channels if c.frequency_hz == 906.875e6] == [(11,), (7, 8, 9, 10)]


def test_a_band_out_of_reach_is_refused():
    with pytest.raises(InputError, match="runs from 902 MHz to 928 MHz, and none"):
        whole_band(center_hz=868e6).channels()


def test_spellings():
    assert plan_name("EU_868") == "eu868"
    assert plan_name("US915_SB2") == "us915"
    assert plan_name("Meshtastic-US") == plan_name("meshtastic-US-LONG_FAST") == "meshtastic-us-longfast"
    for vague in ("meshtastic", "meshtastic-longfast"):
        with pytest.raises(InputError, match="meshtastic-us-longfast or meshtastic-eu868-longfast"):
            plan_name(vague)


def test_plans_add_to_the_channels():
    config = Config(plan=["eu868", "meshtastic-eu868"], channel=[{"frequency_hz": 869e6}])
    assert [c.frequency_hz for c in config.channels()[::5]] == [869e6, 867.3e6, 869.525e6]
