"""A replay that is told too little finds its signals, and one that is told wrongly says why."""

import json

import numpy as np
import pytest

from rxd.channel import RawFormat
from rxd.recordings import parse_format
from rxd.transmit import lora_frame, psk_css_frame, raw_burst
from tests.support.bad_air import in_bad_air
from tests.support.daemon import json_lines, run_rxd
from tests.support.signals import Sent, on_air

PAYLOAD = b"hello"
LORA, PSK = lora_frame(PAYLOAD, 8, sync_word=0x34), psk_css_frame(PAYLOAD, 8)
INVERTED = lora_frame(PAYLOAD, 8, invert_iq=True)


@pytest.fixture
def replay(rxd, tmp_path):
    """Gives the payloads, and standard error."""

    def run(samples, flags="", format="cf32_le"):
        (path := tmp_path / "a.bin").write_bytes(parse_format(format).encode(samples)[0])
        usual = ("--format", "cf32_le", "--rate", "1M", "--json", "--log-format", "text")
        result = rxd("replay", path, *usual, *flags.split())
        assert result.status == 0, result.err
        return [bytes.fromhex(packet["payload"]) for packet in json_lines(result.out)], result.err

    return run


def swapped(samples):
    return (samples.imag + 1j * samples.real).astype(np.complex64)


def test_with_no_flags_each_frame_comes_once_and_a_weak_one_at_the_centre_too(replay):
    samples = on_air(
        1e6,
        Sent(lora_frame(b"centre", 7), 3e3),
        Sent(lora_frame(b"both channels", 7), 28e3, start_s=0.07),
        Sent(psk_css_frame(b"wide", 9), -300e3, 250e3, snr_db=0),
        Sent(lora_frame(b"inverted", 8, invert_iq=True), 300e3, snr_db=0),
        Sent(lora_frame(b"implicit", 7, implicit=True), 300e3, start_s=0.15),
        Sent(lora_frame(b"weak", 10), -9e3, start_s=0.13, snr_db=-16),
    )
    expected = [b"both channels", b"centre", b"implicit", b"inverted", b"weak", b"wide"]
    assert sorted(replay(samples)[0]) == expected


def test_with_no_flags_frames_far_under_the_noise_are_found_anywhere(replay):
    samples = on_air(
        1e6,
        Sent(lora_frame(b"SF12", 12), 281e3, snr_db=-22, clock_ppm=20),
        Sent(lora_frame(b"SF11", 11, invert_iq=True), -187e3, 250e3, snr_db=-19.5),
        Sent(psk_css_frame(b"SF7", 7, coding="fec"), 47e3, 62.5e3, snr_db=-8),
    )
    assert sorted(replay(samples)[0]) == [b"SF11", b"SF12", b"SF7"]


@pytest.mark.parametrize("name", ["crystal_50ppm", "rate_equals_bandwidth", "rate_300k", "sf7_under_sf8"])
def test_with_no_flags_real_air_is_decoded(rxd, recordings, name):
    folder = recordings / "real-air"
    (entry,) = (each for each in json.loads((folder / "manifest.json").read_text()) if name in each["file"])
    packets = json_lines(rxd("replay", folder / entry["file"], "--json").out)
    assert sorted(each["payload"] for each in packets) == sorted(
        each["payload_hex"] for each in entry["frames"]
    )


def test_swapped_psk_css_is_swapped_back_unless_forbidden(replay):
    samples = swapped(on_air(1e6, Sent(PSK, 200e3), Sent(LORA, -200e3)))
    payloads, said = replay(samples)
    assert (payloads, "I and Q are swapped" in said) == ([PAYLOAD] * 2, True)
    assert replay(samples, "--no-swap-iq")[0] == [PAYLOAD]


def test_a_wrong_rate_is_decoded_by_measurement_and_named(replay):
    payloads, said = replay(on_air(10e6, Sent(LORA, 1e6)))
    assert (payloads, "Try: --rate 10M" in said) == ([PAYLOAD], True)


@pytest.mark.parametrize("flags", ["", "--sf 8"])
def test_a_rate_too_low_for_the_usual_channel(replay, flags):
    assert replay(on_air(48e3, Sent(LORA, 5e3, 7812.5)), f"--rate 48k {flags}")[0] == [PAYLOAD]
    assert replay(on_air(48e3, least_s=1), f"--rate 48k {flags}")[0] == []


def test_partial_flags_stay_at_the_centre_unless_that_decodes_nothing(replay):
    away = Sent(lora_frame(b"away", 8), 300e3, 250e3)
    assert replay(on_air(1e6, Sent(LORA), away), "--sf 8")[0] == [PAYLOAD]
    alone = on_air(1e6, away, Sent(lora_frame(b"other", 7), -300e3))
    for flags in ("--sf 8", "--sf 8 --bandwidth 250k"):
        assert replay(alone, flags)[0] == [b"away"]
    assert replay(alone, "--sf 8 --frequency 0")[0] == []


@pytest.mark.parametrize(("flags", "packets"), [("", 1), ("--sf 8", 1), ("--sf 9", 0)])
def test_a_pipe_is_searched_too(flags, packets):
    words = ("replay", "-", "--format", "cf32_le", "--rate", "1M", "--json", *flags.split())
    result = run_rxd(*words, input=on_air(1e6, Sent(LORA, 200e3)).tobytes(), text=False)
    assert (result.returncode, len(json_lines(result.stdout))) == (0, packets)
    assert packets or json_lines(result.stderr)[-1]["event"].endswith("Try: --frequency 200k --sf 8")


AT = "--frequency 0 --bandwidth 125k --sf 8"


@pytest.mark.parametrize(
    ("sent", "flags", "reason", "advice"),
    [
        (Sent(LORA), "--sf 9", "spreading factor 8, not 9", "--sf 8"),
        (Sent(PSK, snr_db=-9), "--sf 7 --frequency 0", "spreading factor 8, not 7", "--sf 8"),
        (Sent(PSK, 0, 250e3), AT, "bandwidth of 250 kHz", "--bandwidth 250k"),
        (Sent(LORA, 0, 62.5e3), AT, "really 2MS/s", "--bandwidth 62.5k"),
        (Sent(PSK, 200e3), AT, "200 kHz from the channel", "--frequency 200k"),
        (Sent(LORA, -200e3), "--center 868M --frequency 868M", "at 867.8 MHz", "--frequency 867.8M"),
        (Sent(LORA), f"{AT} --sync-word 0x12", "sync word 0x34", "--sync-word 0x34"),
        (Sent(INVERTED), AT, "inverted IQ", "--invert-iq"),
        (Sent(INVERTED), "--sf 8", "inverted IQ", "--invert-iq"),
        (Sent(LORA), f"{AT} --invert-iq", "not have inverted IQ", "--no-invert-iq"),
        (Sent(LORA), f"{AT} --waveform psk-css", "a LoRa signal", "--waveform lora"),
        (Sent(LORA), f"{AT} --ldro on", "LDRO off", "--ldro auto"),
        (Sent(PSK), f"{AT} --receiver non-coherent", "phase bits", "--receiver refined"),
        (Sent(INVERTED, 300e3, 250e3), f"{AT} --sf 7", "", "--frequency 300k --bandwidth 250k --invert-iq"),
        (
            Sent(lora_frame(PAYLOAD, 6, implicit=True, crc=False, coding_rate=2)),
            "",
            "implicit header",
            "--sf 6 --implicit 5 --coding-rate 4/6 --no-crc",
        ),
    ],
)
def test_the_hint_names_the_mistake_and_its_flags_decode(replay, sent, flags, reason, advice):
    samples = on_air(1e6, sent)
    payloads, said = replay(samples, flags)
    hint = said.splitlines()[-1]
    assert (payloads, reason in hint) == ([], True), hint
    assert hint.partition("Try: ")[2] == advice
    assert replay(samples, f"{flags} {advice}")[0] == [PAYLOAD]


@pytest.mark.parametrize(
    ("make", "format", "flags", "advice"),
    [
        (lambda: on_air(10e6, Sent(LORA)), "cf32_le", AT, "--rate 10M"),
        (lambda: on_air(10e6, Sent(PSK, 2e6)), "cf32_le", AT, "--rate 10M --frequency 2M"),
        (lambda: on_air(1.024e6, Sent(PSK)), "cf32_le", AT, "--rate 1.024M"),
        (lambda: swapped(on_air(1e6, Sent(PSK))), "cf32_le", AT, "--swap-iq"),
        (lambda: swapped(on_air(1e6, Sent(LORA, 2e5))), "cf32_le", "--offset 200k", "--swap-iq"),
        (lambda: on_air(1e6, Sent(PSK)), "cf32_le", f"{AT} --swap-iq", "--no-swap-iq"),
        (lambda: on_air(1e6, Sent(LORA)), "cu8", AT, "--format cu8"),
        (lambda: on_air(1e6, Sent(LORA)), "cf32_le", f"{AT} --format ci16_le", "--format cf32_le"),
    ],
)
def test_the_hint_names_a_misread_recording(replay, make, format, flags, advice):
    samples = make()
    payloads, said = replay(samples, flags, format)
    assert (payloads, said.splitlines()[-1].partition("Try: ")[2]) == ([], advice), said
    assert replay(samples, f"{flags} {advice}", format)[0] == [PAYLOAD]


def test_a_raw_burst_gets_its_flags_and_is_not_guessed_at(replay):
    payload = np.random.default_rng(0).bytes(41)
    samples = on_air(1e6, Sent(raw_burst(payload, 7, RawFormat(40, 16, 4))))
    payloads, said = replay(samples)
    advice = said.splitlines()[-1].partition("Try: ")[2]
    assert (payloads, advice) == ([], "--raw --raw-symbols 40 --raw-lead-in 16 --psk-order 4")
    assert replay(samples, advice)[0] == [payload]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: on_air(1e6, least_s=0.1), "no chirp signal"),
        (lambda: np.zeros(10_000, np.complex64), "every sample is zero"),
        (lambda: np.zeros(0, np.complex64), "no samples"),
        (lambda: on_air(1e6, Sent(lora_frame(bytes(60), 8)))[:100_000], "ends inside a frame"),
    ],
)
@pytest.mark.parametrize("flags", ["", AT])
def test_with_no_flag_to_try_the_reason_stands_alone(replay, make, reason, flags):
    hint = replay(make(), flags)[1].splitlines()[-1]
    assert (reason in hint, "Try:" in hint) == (True, False), hint


@pytest.mark.parametrize(
    ("fault", "waveform", "words"),
    [
        ("fading", "psk-css", "fading took"),
        ("carrier_jump", "lora", "carrier jumped"),
        ("impulses", "lora", "impulses struck"),
        ("interference", "lora", "another signal"),
        ("header", "lora", "another signal"),
    ],
)
def test_replay_and_inspect_name_what_the_air_did(replay, rxd, tmp_path, fault, waveform, words):
    for flags in ("--rate 250k", "--rate 250k --sf 8 --frequency 0"):
        payloads, said = replay(in_bad_air(fault, 0, waveform), flags)
        hint = said.splitlines()[-1]
        assert (payloads, words in hint, "Try:" in hint) == ([], True, False), hint
    notes = rxd("inspect", tmp_path / "a.bin", "--rate", "250k", "--format", "cf32_le").out.split("Note:")[1:]
    assert [words in each for each in notes] == [True], notes
