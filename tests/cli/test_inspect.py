import base64
import json
import re
import struct
import zlib
from html.parser import HTMLParser

import numpy as np
import pytest

from rxd.diagnose.search.survey import MOST_DETAILED
from rxd.recordings import RecordingWriter
from rxd.transmit import lora_frame, psk_css_frame
from tests.support.daemon import json_lines, run_rxd
from tests.support.signals import Sent, on_air

HOSTILE = b"<script>alert(1)</script>&\x1b[2J\xff\\" + "\u202e".encode()


def save(path, samples, rate_hz=1e6):
    with RecordingWriter(path, rate_hz, 868e6) as writer:
        writer.write(samples)
    return path


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    samples = on_air(
        1e6,
        Sent(psk_css_frame(HOSTILE, 7), 211e3, snr_db=0),
        Sent(lora_frame(b"down", 9, invert_iq=True, sync_word=0x34), -300e3, 250e3, 0.03, snr_db=0),
    )
    return save(tmp_path_factory.mktemp("inspect") / "<b>é.sigmf-meta", samples)


def inspect(rxd, *words):
    result = rxd("inspect", *words, "--json")
    assert result.status == 0, result.err
    return json.loads(result.out)


def decoded_with(rxd, config, tmp_path, *words):
    (path := tmp_path / "found.toml").write_text(config)
    result = rxd("replay", *words, "--config", path, "--json")
    assert result.status == 0, result.err
    return [packet["payload"] for packet in json_lines(result.out)]


def test_the_json_keeps_its_fields(rxd, mixed):
    found = inspect(rxd, mixed)
    del found["config"]
    near = pytest.approx

    def signal(offset_hz, first_s, **fields):
        return fields | {
            "offset_hz": near(offset_hz, abs=100),
            "frequency_hz": near(868e6 + offset_hz, abs=100),
            "snr_db": near(0, abs=1),
            "first_s": near(first_s, abs=1e-3),
            "bursts": 1,
            "outcomes": {"decoded": 1},
            "headerless": False,
        }

    psk = {"waveform": "psk-css", "bandwidth_hz": 125e3, "sf": 7, "inverted": False}
    lora = {"waveform": "lora", "bandwidth_hz": 250e3, "sf": 9, "inverted": True}
    assert found == {
        "schema": 1,
        "file": mixed.name,
        "format": "cf32_le",
        "sample_rate_hz": 1e6,
        "center_hz": 868e6,
        "duration_s": near(0.1, abs=0.02),
        "signals": [
            signal(211e3, 0.02, **psk, psk_order=4, coding="none"),
            signal(-300e3, 0.03, **lora, sync_word=0x34, preamble_symbols=8, coding_rate="4/5", ldro=False),
        ],
        "findings": [
            {"kind": "inverted_iq", "message": found["findings"][0]["message"], "flags": ["--invert-iq"]}
        ],
        "channels": [
            {
                "frequency_hz": 867.7e6,
                "bandwidth_hz": 250e3,
                "waveform": ["lora"],
                "sf": [9],
                "lora": {"invert_iq": True},
            },
            {"frequency_hz": 868.211e6, "bandwidth_hz": 125e3, "waveform": ["psk-css"], "sf": [7]},
        ],
    }


def test_the_text_is_a_config_that_decodes_the_file(rxd, mixed, tmp_path):
    text = rxd("inspect", mixed).out
    assert "sync word 0x34, preamble 8, coding rate 4/5, LDRO off" in text
    assert sorted(decoded_with(rxd, text, tmp_path, mixed)) == [HOSTILE.hex(), b"down".hex()]


def test_swapped_i_and_q_are_named_and_the_config_fits_the_flag(rxd, tmp_path):
    path = save(tmp_path / "a.sigmf-meta", on_air(1e6, Sent(psk_css_frame(b"\x01", 7), 200e3)).conj())
    found = inspect(rxd, path)
    assert [(each["inverted"], round(each["offset_hz"], -3)) for each in found["signals"]] == [(True, -200e3)]
    assert [(each["kind"], each["flags"]) for each in found["findings"]] == [("swapped_iq", ["--swap-iq"])]
    assert decoded_with(rxd, found["config"], tmp_path, path, "--swap-iq") == ["01"]


@pytest.mark.parametrize(
    ("flags", "advice"), [("--rate 100k", "--rate 1M"), ("--format ci8", "--format cf32_le")]
)
def test_a_misread_recording_is_named(rxd, mixed, flags, advice):
    assert advice.split() in [each["flags"] for each in inspect(rxd, mixed, *flags.split())["findings"]]


def test_a_pipe(rxd, mixed):
    data = mixed.with_suffix(".sigmf-data").read_bytes()
    words = ("inspect", "-", "--rate", "1M", "--format", "cf32_le", "--center", "868M", "--json")
    piped = json.loads(run_rxd(*words, input=data, text=False).stdout)
    assert piped == inspect(rxd, mixed) | {"file": "standard input"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_shows_a_payload_as_text(rxd, mixed, tmp_path):
    inspect(rxd, mixed, "--report", tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert not {"script", "b", "link"} & set(page.tags)
    assert page.tags.count("section") == 2
    assert (page.text.count("Timing, chips"), page.text.count("Constellation")) == (2, 1)
    assert r"<script>alert(1)</script>&\x1b[2J\xff\\\u202e" in page.text
    assert HOSTILE.hex() in page.text
    picture, *anchors = page.links
    assert anchors == ["#burst-1", "#burst-2"]

    png = base64.b64decode(picture.removeprefix("data:image/png;base64,"))
    width, height = struct.unpack_from(">II", png, 16)
    pixels = np.frombuffer(zlib.decompressobj().decompress(png.partition(b"IDAT")[2]), np.uint8)
    middle = pixels.reshape(height, width + 1)[:, width // 2 : width * 3 // 4].mean(axis=1)
    burst, quiet = (middle[round(height * (0.5 - hz / 1e6)) - 8 :][:16].mean() for hz in (211e3, 0))
    assert burst > quiet + 3


def test_the_report_is_bounded(rxd, tmp_path):
    frames = [Sent(psk_css_frame(bytes([n]), 7), start_s=0.035 * n) for n in range(2 * MOST_DETAILED + 10)]
    path = save(tmp_path / "a.sigmf-meta", on_air(250e3, *frames), 250e3)
    assert inspect(rxd, path, "--report", tmp_path / "a.html")["signals"][0]["bursts"] == len(frames)
    assert Page(tmp_path / "a.html").tags.count("section") == MOST_DETAILED
    assert (tmp_path / "a.html").stat().st_size < 1e6


@pytest.mark.parametrize("count", [0, 1, 300, 20_000])
def test_a_recording_of_nothing_has_a_report(rxd, tmp_path, count):
    path = save(tmp_path / "a.sigmf-meta", np.zeros(count, np.complex64))
    assert inspect(rxd, path, "--report", tmp_path / "a.html")["signals"] == []
    assert not re.search(r"\b(nan|inf)\b", (tmp_path / "a.html").read_text().partition("base64")[0])


def test_a_report_that_cannot_or_must_not_be_written_exits_2(rxd, mixed, tmp_path):
    data = mixed.with_suffix(".sigmf-data")
    for path, cause in (
        (tmp_path / "no" / "a.html", "no such folder"),
        (data, "overwrite"),
        (tmp_path, "folder"),
    ):
        result = rxd("inspect", mixed, "--report", path)
        assert (result.status, cause in result.err) == (2, True)


def listed(recordings, folder):
    for entry in json.loads((recordings / folder / "manifest.json").read_text()):
        if entry.get("sample_format") != "ri16_le":
            typed = ("--format", entry["sample_format"]) if folder == "other-signals" else ()
            yield (
                entry,
                (recordings / folder / entry["file"], "--rate", entry["sample_rate_hz"] or 1e6, *typed),
            )


def sent_payloads(entry):
    return entry.get("payloads") or [each["payload_hex"] for each in entry.get("frames", [entry])]


@pytest.mark.parametrize("folder", ["real", "lora-vectors"])
def test_lora_recordings(rxd, recordings, tmp_path, folder):
    for entry, words in listed(recordings, folder):
        found = inspect(rxd, *words)
        (signal,) = found["signals"]
        keys = ("sf", "bandwidth_hz", "coding_rate", "ldro", "sync_word")
        assert [signal[key] for key in keys] == [entry[key] for key in keys], entry["file"]
        assert (signal["waveform"], signal["inverted"]) == ("lora", False)
        assert signal["headerless"] == entry["implicit_header"]
        # The excerpts with cut frames begin inside one more chirp.
        assert 0 <= signal["preamble_symbols"] - entry["preamble_symbols"] <= bool(entry.get("cut_frames"))
        assert signal["offset_hz"] == pytest.approx(entry.get("frames", [{}])[0].get("cfo_hz", 0), abs=200)
        faults = {each["kind"] for each in found["findings"]} - {"headerless"}
        assert faults <= ({"clipping", "dc_spike"} if folder == "real" else set()), entry["file"]
        assert len(faults) == 2 or "unicorn" not in entry["file"]
        assert decoded_with(rxd, found["config"], tmp_path, *words) == sent_payloads(entry), entry["file"]


def test_psk_css_recordings(rxd, recordings, tmp_path):
    for entry, words in listed(recordings, "psk-css"):
        found = inspect(rxd, *words)
        assert {(each["waveform"], each["bandwidth_hz"]) for each in found["signals"]} == {
            ("psk-css", entry["bandwidth_hz"])
        }
        for frame in entry["frames"]:
            carrier = pytest.approx(entry["frequency_hz"] + frame["cfo_hz"], abs=2000)
            assert (frame["sf"], carrier) in [(each["sf"], each["frequency_hz"]) for each in found["signals"]]
        assert decoded_with(rxd, found["config"], tmp_path, *words) == sent_payloads(entry), entry["file"]


@pytest.mark.parametrize("folder", ["containers", "other-signals"])
def test_other_recordings_hold_a_signal_only_where_there_is_a_frame(rxd, recordings, folder):
    for entry, words in listed(recordings, folder):
        found = inspect(rxd, *words)
        assert len(found["signals"]) == ("payload_hex" in entry), entry["file"]
        assert {each["kind"] for each in found["findings"]} <= {"clipping", "dc_spike"}, entry["file"]
