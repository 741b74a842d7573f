import math
from datetime import datetime, timedelta, timezone
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from rxd.outputs import Stamp, encode
from rxd.outputs.base import Report
from rxd.outputs.journal import Journal
from rxd.outputs.pcap import pcap_record
from rxd.outputs.semtech import rxpk
from rxd.records import Conditions, Damaged, Outcome, Tracks
from tests.support.bursts import (
    ANY_PORT,
    CLOCK,
    make_burst,
    message_validator,
    open_outputs,
    strict_json,
)
from tests.support.mosquitto import Broker, Consumer

VALIDATOR = message_validator()
ESTIMATES = ("snr_db", "rssi_dbfs", "cfo_hz", "clock_offset_ppm", "drift_hz_per_s", "coarse_cfo_hz")


def messages_of(burst, clock=CLOCK):
    with open_outputs() as outputs:
        return [strict_json(encode(message)) for message in outputs.burst(burst, clock)]


def test_the_fields_of_the_first_release_keep_their_names_and_values():
    shared = {
        "schema": 1,
        "seq": 0,
        "burst_id": 0,
        "time": "2026-01-02T03:04:05.123456Z",
        "waveform": "lora",
        "channel_index": 3,
        "frequency_hz": 868100000,
        "bandwidth_hz": 125000,
        "sf": 7,
        "inverted": False,
        "data_start_sample": 13544.25,
        "snr_db": -7.5,
        "rssi_dbfs": -42.25,
        "cfo_hz": -1234.5,
        "clock_offset_ppm": -1.5,
        "sync_word": 0x34,
    }
    packet, telemetry = messages_of(make_burst(symbols=2))
    own = {
        "topic": "packet",
        "payload": "68656c6c6f",
        "crc": "ok",
        "psk_order": 1,
        "coding": "4/5",
        "ldro": False,
    }
    assert packet.items() >= (shared | own).items()
    own = {
        "topic": "telemetry",
        "outcome": "decoded",
        "receiver": "refined",
        "start_sample": 1000,
        "stop_sample": 31976,
        "preamble_symbols": 8,
        "symbols_corrected": 2,
        "drift_hz_per_s": 12.5,
        "coarse_start_sample": 13545,
        "coarse_cfo_hz": -1200,
        "tracks": {
            "timing_chips": [0, 0.0014],
            "frequency_hz": [-1234.5, -1234.357],
            "phase_rad": [0, 0.142],
        },
    }
    assert telemetry["tracks"].items() >= own.pop("tracks").items()
    assert telemetry.items() >= (shared | own).items()


def test_telemetry_has_the_gain_track_and_the_conditions():
    tracks = Tracks(*np.zeros((3, 2)), gain_db=np.array([3.004, -12.5]))
    _, telemetry = messages_of(make_burst(tracks=tracks, conditions=Conditions(12.5, 150, 0.002, 0.25)))
    assert telemetry["tracks"]["gain_db"] == [3, -12.5]
    assert telemetry["conditions"] == {
        "fade_depth_db": 12.5,
        "carrier_jump_hz": 150,
        "blanked_share": 0.002,
        "interfered_share": 0.25,
    }


def test_a_damaged_frame_is_told_only_on_request_and_only_in_telemetry(tmp_path):
    burst = make_burst(None, damaged=Damaged(b"hellp", (4,)))
    assert "damaged" not in messages_of(burst)[0]
    with Broker(tmp_path) as broker, Consumer(broker.port) as consumer:
        config = f"""[telemetry]\ndamaged = true\n[journal]\npath = "{tmp_path}/journal"
            [forward.mqtt]\nserver = {broker.port}\ngateway_id = "roof"\ntelemetry = true"""
        with open_outputs(config, lossless=True) as outputs:
            (telemetry,) = outputs.burst(burst, CLOCK)
        assert "damaged" not in consumer.wait("telemetry")[0]
    VALIDATOR.validate(telemetry)
    assert telemetry["damaged"] == {"payload": b"hellp".hex(), "doubtful": [4]}
    assert (consumer.of("packet"), (tmp_path / "journal").read_text()) == ([], "")


def test_psk_css_packets_have_no_lora_fields():
    packet, _ = messages_of(make_burst(waveform="psk-css"))
    assert (packet["psk_order"], packet["coding"]) == (4, "none")
    assert not {"sync_word", "ldro"} & packet.keys()
    VALIDATOR.validate(packet)


@pytest.mark.parametrize("outcome", [o for o in Outcome if o is not Outcome.DECODED])
def test_a_failed_burst_gives_telemetry_alone(outcome):
    (telemetry,) = messages_of(make_burst(None, outcome=outcome, symbols=0))
    assert (telemetry["outcome"], telemetry["symbols_corrected"]) == (outcome.value, None)
    VALIDATOR.validate(telemetry)


def test_time_is_utc_with_microseconds_or_null():
    local = datetime(2026, 1, 1, 1, tzinfo=timezone(timedelta(hours=2)))
    assert messages_of(make_burst(), Stamp(1e6, local))[0]["time"] == "2025-12-31T23:00:00.000000Z"
    assert messages_of(make_burst(), Stamp(1e6, None))[0]["time"] is None


def test_seq_counts_within_each_topic():
    with open_outputs() as outputs:
        sent = [m for payload in (b"a", None, b"") for m in outputs.burst(make_burst(payload), CLOCK)]
        sent += [outputs.status({"seq": 99}), outputs.status({})]
    for topic, count in (("packet", 2), ("telemetry", 3), ("status", 2)):
        assert [m["seq"] for m in sent if m["topic"] == topic] == list(range(count))


@pytest.mark.filterwarnings("ignore:overflow")
@given(
    st.fixed_dictionaries(dict.fromkeys(ESTIMATES, st.floats() | st.floats(width=32).map(np.float32))),
    st.lists(st.floats(), max_size=5).map(np.array),
    st.binary(max_size=255),
    st.floats(-1e6, 1e10),
)
def test_any_estimate_gives_strict_messages_in_every_format(estimates, track, payload, frequency_hz):
    burst = make_burst(payload, tracks=Tracks(track, track, track), frequency_hz=frequency_hz, **estimates)
    with open_outputs() as outputs:
        packet, telemetry = outputs.burst(burst, CLOCK)
    for message in (packet, telemetry):
        assert strict_json(encode(message)) == message  # so no NaN waits in the dictionary either
        VALIDATOR.validate(message)
    assert (packet["snr_db"] is None) == (not math.isfinite(estimates["snr_db"]))
    report = Report(burst, CLOCK, packet, telemetry)
    assert pcap_record(report, 0).endswith(payload)
    assert None not in strict_json(encode(rxpk(report, 0))).values()


def test_status_is_made_plain():
    with open_outputs() as outputs:
        status = outputs.status({"a": [np.float32("-inf"), np.int64(3)], "b": {Outcome.BAD_CRC: math.nan}})
    assert (status["a"], status["b"]) == ([None, 3], {"bad_crc": None})
    assert strict_json(encode(status)) == status


def test_the_schema_rejects_wrong_messages():
    packet, telemetry = messages_of(make_burst())
    missing = {key: value for key, value in packet.items() if key != "snr_db"}
    for wrong in (
        missing,
        packet | {"payload": "xyz"},
        telemetry | {"tracks": []},
        packet | {"topic": "status"},
    ):
        assert not VALIDATOR.is_valid(wrong)


def test_every_field_is_in_the_schema_and_the_manual():
    schema = (files("rxd.outputs") / "schema.json").read_text()
    manual = (Path(__file__).parents[2] / "docs/messages.md").read_text()
    packet, telemetry = messages_of(make_burst())
    for name in (*packet, *telemetry, *telemetry["tracks"], *Outcome):
        assert f'"{name}"' in schema
        assert f"`{name}`" in manual


def test_a_bug_in_one_output_costs_only_its_own_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(Journal, "on_burst", lambda *_: 1 / 0)
    config = f'{ANY_PORT}[journal]\npath = "{tmp_path}/j"\n[pcap]\npath = "{tmp_path}/p"\n'
    with capture_logs() as logs, open_outputs(config) as outputs:
        outputs.burst(make_burst(), CLOCK)
    counters = outputs.counters()
    assert (counters["journal"]["dropped"], counters["pcap"]["sent"], counters["zeromq"]["sent"]) == (1, 1, 2)
    assert [entry["output"] for entry in logs] == ["journal", "journal"]  # the bug, and the total
