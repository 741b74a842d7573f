"""Bursts made by hand, and outputs to give them to."""

import contextlib
import dataclasses
import json
import tomllib
from datetime import UTC, datetime
from importlib.resources import files

import jsonschema
import numpy as np
import zmq

from rxd.config import Config
from rxd.outputs import Outputs, Stamp
from rxd.records import Burst, Outcome, Packet, Tracks

CLOCK = Stamp(1e6, datetime(2026, 1, 2, 3, 4, 5, 123456, tzinfo=UTC))
ANY_PORT = '[publish]\nendpoint = "tcp://127.0.0.1:0"\n'
NO_ZEROMQ = "[publish]\nenabled = false\n"
RECEIVER = '[source]\nkind = "simulated"\n[[channel]]\nfrequency_hz = 868_100_000\n'
WAIT_S = 30
# Unconfirmed data up from 26011bda, frame counter 7, port 1.
LORAWAN_UPLINK = bytes.fromhex("40da1b0126000700" + "01" + "a1b2c3d4" + "11223344")


def make_burst(payload=b"hello", *, waveform="lora", crc="ok", symbols=18, **changes):
    """A decoded burst, or with `payload=None` one whose CRC failed."""
    lora = waveform == "lora"
    packet = Packet(payload, crc, 1 if lora else 4, "4/5" if lora else "none", 2, False if lora else None)
    ramp = np.arange(symbols) / 7
    burst = Burst(
        burst_id=0,
        channel_index=3,
        waveform=waveform,
        frequency_hz=868_100_000.0,
        bandwidth_hz=125_000.0,
        sf=7,
        receiver="refined",
        inverted=False,
        outcome=Outcome.BAD_CRC if payload is None else Outcome.DECODED,
        packet=None if payload is None else packet,
        start_sample=1000,
        data_start_sample=13544.25,
        stop_sample=31976,
        preamble_symbols=8,
        sync_word=0x34 if lora else None,
        snr_db=-7.5,
        rssi_dbfs=-42.25,
        cfo_hz=-1234.5,
        drift_hz_per_s=12.5,
        clock_offset_ppm=-1.5,
        coarse_start_sample=13545.0,
        coarse_cfo_hz=-1200.0,
        tracks=Tracks(ramp / 100, ramp - 1234.5, np.sin(ramp)),
    )
    return dataclasses.replace(burst, **changes)


def make_config(toml):
    return Config.model_validate(tomllib.loads(RECEIVER + toml))


def open_outputs(toml="", *, publish=True, lossless=False):
    """ZeroMQ is off unless `toml` has a `[publish]` table."""
    toml = toml if "[publish]" in toml else NO_ZEROMQ + toml
    return Outputs(make_config(toml), publish=publish, lossless=lossless)


def message_validator():
    return jsonschema.Draft202012Validator(json.loads((files("rxd.outputs") / "schema.json").read_text()))


def strict_json(text):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


@contextlib.contextmanager
def subscription(endpoint, topics=("",), **options):
    """A plain pyzmq subscriber."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for name, value in ({"linger": 0, "rcvtimeo": WAIT_S * 1000} | options).items():
            setattr(socket, name, value)
        for topic in topics:
            socket.subscribe(topic)
        socket.connect(endpoint)
        yield socket


def receive(socket):
    topic, body = socket.recv_multipart()
    message = strict_json(body)
    assert message["topic"] == topic.decode()
    return message


def subscriptions(outputs):
    """A status is what makes the publisher look."""
    outputs.status({})
    return outputs.counters()["zeromq"]["subscriptions"]
