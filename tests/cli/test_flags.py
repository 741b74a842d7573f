import argparse

import pytest

from rxd.channel import Channel, LoraHeader, LoraOptions, RawFormat
from rxd.cli import flags
from rxd.errors import InputError

DEFAULT = (Channel(868e6),)


def channels(line, base=DEFAULT, center_hz=868e6):
    parser = argparse.ArgumentParser(exit_on_error=False)
    flags.add_channel_flags(parser)
    return flags.apply_channel_flags(parser.parse_args(line.split()), base, center_hz)


@pytest.mark.parametrize(
    ("line", "changes"),
    [
        ("", {}),
        ("--sf 9", {"sfs": (9,)}),
        ("--sf 12 --sf SF7-9,8", {"sfs": (7, 8, 9, 12)}),
        ("--bandwidth 500kHz --waveform LoRa", {"bandwidth_hz": 500e3, "waveforms": ("lora",)}),
        ("--waveform psk_css --receiver Coherent", {"waveforms": ("psk-css",), "receiver": "coherent"}),
        ("--frequency 868.1M", {"frequency_hz": 868.1e6}),
        ("--offset=-200k", {"frequency_hz": 867.8e6}),
        ("--raw", {"raw": RawFormat(256, 16, 4), "waveforms": ("psk-css",)}),
        ("--raw-symbols 8 --psk-order 2 --waveform both", {"raw": RawFormat(8, 8, 2)}),
        ("--sync-word 0x34,18 --ldro off", {"lora": LoraOptions(sync_words=(0x34, 0x12), ldro=False)}),
        ("--invert-iq", {"lora": LoraOptions(invert_iq=True)}),
        ("--sf 6 --implicit 3", {"sfs": (6,), "lora": LoraOptions(implicit=LoraHeader(3))}),
        ("--implicit 9 --coding-rate 4/8 --no-crc", {"lora": LoraOptions(implicit=LoraHeader(9, 4, False))}),
    ],
)
def test_a_flag_changes_only_its_own_setting(line, changes):
    assert channels(line) == (Channel(**{"frequency_hz": 868e6} | changes),)


def test_frequencies_choose_among_the_base_channels_or_move_the_first():
    base = (Channel(868.1e6, sfs=(7,)), Channel(868.3e6, sfs=(8,)), Channel(868.5e6, sfs=(9,)))
    chosen = channels("--frequency 868.3M,867.1M --frequency 868.3M", base)
    assert chosen == (base[1], Channel(867.1e6, sfs=(7,)))
    assert [channel.sfs for channel in channels("--sf 10", base)] == [(10,)] * 3


def test_flags_can_lift_a_stored_restriction():
    base = (Channel(lora=LoraOptions(sync_words=(1,), ldro=True, invert_iq=True)),)
    assert channels("--sync-word any --ldro auto --no-invert-iq", base) == (Channel(),)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--sf 13", "5 to 12"),
        ("--sf 6 --waveform psk-css", "LoRa alone"),
        ("--bandwidth 125", "such as 125k"),
        ("--sf 7,", "5 to 12"),
        ("--frequency 868,1M", "use a point"),
        ("--frequency 868,100,000", "no commas"),
        ("--bandwidth 0", "not a bandwidth"),
        ("--bandwidth nan", "not a frequency"),
        ("--waveform fsk", "psk-css"),
        ("--sync-word 0x100", "0 to 255"),
    ],
)
def test_a_bad_value_is_named(line, cause):
    with pytest.raises((argparse.ArgumentError, InputError), match=cause):
        channels(line)
