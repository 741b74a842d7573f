"""Other people's transmitters and real chips, through the whole pipeline. Extra packets count as failures."""

import json

import pytest

from rxd import Channel, LoraHeader, LoraOptions, RawFormat, decode_file


def manifest(recordings, folder):
    entries = json.loads((recordings / folder / "manifest.json").read_text())
    return [(recordings / folder / entry["file"], entry) for entry in entries]


def payloads(bursts):
    return [burst.packet.payload.hex() for burst in bursts if burst.packet]


@pytest.mark.parametrize("receiver", ["refined", "coherent"])
def test_every_real_frame_decodes_once(recordings, receiver):
    count = 0
    for path, entry in manifest(recordings, "real"):
        channel = Channel(0, entry["bandwidth_hz"], sfs=(entry["sf"],), receiver=receiver)
        bursts = list(decode_file(path, channel, sample_rate_hz=entry["sample_rate_hz"], center_hz=0))
        assert payloads(bursts) == [frame["payload_hex"] for frame in entry["frames"]], path.name
        assert len(bursts) == len(entry["frames"]) + entry["cut_frames"], path.name
        for burst, frame in zip((burst for burst in bursts if burst.packet), entry["frames"], strict=True):
            packet = burst.packet
            assert (packet.crc, packet.coding, packet.ldro) == (
                frame["crc"],
                entry["coding_rate"],
                entry["ldro"],
            )
            assert burst.sync_word == entry["sync_word"]
            assert burst.data_start_sample == pytest.approx(frame["header_sample"], abs=3)
            assert burst.cfo_hz == pytest.approx(frame["cfo_hz"], abs=25)
            count += 1
    assert count >= 11


@pytest.mark.parametrize("receiver", ["refined", "coherent"])
def test_every_independent_psk_css_frame_decodes_once(recordings, receiver):
    for path, entry in manifest(recordings, "psk-css"):
        raw = RawFormat(**entry["raw"]) if "raw" in entry else None
        bursts = list(
            decode_file(
                path, Channel(entry["frequency_hz"], entry["bandwidth_hz"], receiver=receiver, raw=raw)
            )
        )
        assert payloads(bursts) == [frame["payload_hex"] for frame in entry["frames"]], path.name
        chip = entry["sample_rate_hz"] / entry["bandwidth_hz"]
        for burst, frame in zip(bursts, entry["frames"], strict=True):
            assert (burst.sf, burst.packet.psk_order) == (frame["sf"], frame["psk_order"])
            assert burst.data_start_sample == pytest.approx(frame["data_start_sample"], abs=0.1 * chip)
            assert burst.cfo_hz == pytest.approx(
                frame["cfo_hz"], abs=0.05 * entry["bandwidth_hz"] / 2**burst.sf
            )
            assert burst.snr_db == pytest.approx(entry["snr_db"], abs=1) or entry["snr_db"] > 30


@pytest.mark.parametrize("receiver", ["refined", "coherent", "non-coherent"])
def test_every_lora_vector_decodes_once(recordings, receiver):
    for path, entry in manifest(recordings, "lora-vectors"):
        header = LoraHeader(
            len(entry["payloads"][0]) // 2, int(entry["coding_rate"][-1]) - 4, entry["has_crc"]
        )
        options = LoraOptions(implicit=header if entry["implicit_header"] else None)
        bursts = list(
            decode_file(
                path, Channel(0, entry["bandwidth_hz"], sfs=(entry["sf"],), receiver=receiver, lora=options)
            )
        )
        assert payloads(bursts) == entry["payloads"], path.name
        assert [burst.preamble_symbols for burst in bursts] == [entry["preamble_symbols"]] * len(bursts), (
            path.name
        )
        assert all(burst.sync_word == entry["sync_word"] for burst in bursts), path.name


def test_other_signals_give_no_packet(recordings):
    unguarded = {"raw": RawFormat(), "lora": LoraOptions(implicit=LoraHeader(4, 1, crc=False))}
    for path, entry in manifest(recordings, "other-signals"):
        rate_hz = entry["sample_rate_hz"]
        offsets_hz = [hz for hz in (0, -45e3, 50e3, 325e3) if abs(hz) < (rate_hz - 125e3) / 2]
        channels = [Channel(hz, **options) for hz in offsets_hz for options in ({}, unguarded)]
        assert (
            payloads(decode_file(path, channels, sample_rate_hz=rate_hz, center_hz=0, format="cu8")) == []
        ), path.name
