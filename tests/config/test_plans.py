import pytest

from rxd.config import Config
from rxd.config.plans import load_plan, plan_description, plan_name, plan_names
from rxd.errors import InputError


@pytest.mark.parametrize(
    ("name", "first_hz", "highest_sf", "wide"),
    [
        ("eu868", 867_100_000, 12, (868.3e6, 250e3, (7,))),
        ("us915", 902_300_000 + 8 * 200_000, 10, (903e6 + 1.6e6, 500e3, (8,))),
        ("as923", 922_000_000, 12, (922.1e6, 250e3, (7,))),
        ("as923-upper", 923_200_000, 12, (924.5e6, 250e3, (7,))),
    ],
)
def test_lorawan_frequencies_are_exact(name, first_hz, highest_sf, wide):
    *narrow, last = load_plan(name)
    assert sorted(c.frequency_hz for c in narrow) == [first_hz + 200_000 * n for n in range(8)]
    assert {(c.bandwidth_hz, c.sfs) for c in narrow} == {(125e3, tuple(range(7, highest_sf + 1)))}
    assert (last.frequency_hz, last.bandwidth_hz, last.sfs) == wide
    assert {(c.waveforms, c.lora.sync_words) for c in load_plan(name)} == {(("lora",), (0x34,))}


@pytest.mark.parametrize("name", [name for name in plan_names() if name.startswith("meshtastic")])
def test_meshtastic_frequencies_follow_from_the_hash_of_the_name(name):
    (channel,) = load_plan(name)
    low_hz, high_hz = (902e6, 928e6) if "-us-" in name else (869.4e6, 869.65e6)
    digest = 5381
    for letter in plan_description(name).split()[1].rstrip(",").encode():
        digest = (digest * 33 + letter) % 2**32
    slot = digest % int((high_hz - low_hz) / channel.bandwidth_hz)
    assert channel.frequency_hz == low_hz + channel.bandwidth_hz * (slot + 0.5)
    assert channel.lora.sync_words == (0x2B,)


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
