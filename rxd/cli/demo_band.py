"""The endless traffic of `rxd demo --web`: LoRaWAN sensors, a Meshtastic mesh and PSK-CSS links, with a few
frames that fail."""

import heapq
import itertools
import struct
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rxd.channel import Channel
from rxd.config import Config
from rxd.payloads.meshtastic import DEFAULT_KEY
from rxd.sources.simulated import Emission, SimulatedSource, frame_for
from rxd.transmit import Transmission, lora_frame, psk_css_frame

_RATE_HZ = 2e6
_CENTER_HZ = 868.85e6
_NOISE_POWER = 0.001
_CRYSTALS_PPM = (-8.0, -5.0, 4.0, 7.0)
_LORAWAN_SYNC_WORD, _MESHTASTIC_SYNC_WORD, _PRIVATE_SYNC_WORD = 0x34, 0x2B, 0x12
_LORAWAN_DATA_UP = 0x40
_FOREIGN_SHARE = 0.15

_LONG_FAST_HASH = 0x08
_EVERYONE = 0xFFFFFFFF
_THREE_HOPS = 0x63  # the flags of a packet that starts with three hops, and has them all left
_TEXT_PORT, _POSITION_PORT, _NODE_INFO_PORT = 1, 3, 4
_HILLTOP, _BOAT = 0x7A3C91E4, 0x2F60B8D1

Sent = tuple[Transmission, float]  # a frame, and its SNR in dB


def _field(number: int, content: bytes) -> bytes:
    """A protobuf field of under 128 bytes."""
    return bytes([number << 3 | 2, len(content)]) + content


def meshtastic_packet(sender: int, packet_id: int, port: int, body: bytes) -> bytes:
    """A broadcast on the default channel."""
    header = struct.pack(
        "<IIIBBxB", _EVERYONE, sender, packet_id, _THREE_HOPS, _LONG_FAST_HASH, sender & 0xFF
    )
    cipher = Cipher(algorithms.AES(DEFAULT_KEY), modes.CTR(struct.pack("<QI4x", packet_id, sender)))
    return header + cipher.encryptor().update(bytes([1 << 3, port]) + _field(2, body))


def node_info(sender: int, name: str) -> tuple[int, int, bytes]:
    """The sender, port and body of a packet in which a node gives its name."""
    user = _field(1, b"!%08x" % sender) + _field(2, name.encode()) + _field(3, b"%04x" % (sender & 0xFFFF))
    return sender, _NODE_INFO_PORT, user


def _mesh(channel: Channel, rng: np.random.Generator) -> Iterator[Sent]:
    position = struct.pack("<BiBi", 1 << 3 | 5, 544_120_000, 2 << 3 | 5, 101_930_000)  # in 1e-7 degrees
    script = (
        node_info(_HILLTOP, "Hilltop relay"),
        node_info(_BOAT, "Boat"),
        (_BOAT, _TEXT_PORT, b"Rounding the point, back by six"),
        (_HILLTOP, _TEXT_PORT, b"Heard you, loud and clear"),
        (_BOAT, _POSITION_PORT, position),
    )
    for packet_id, (sender, port, body) in enumerate(itertools.cycle(script), start=1):
        frame = frame_for(channel, "lora", channel.sfs[0], meshtastic_packet(sender, packet_id, port, body))
        yield frame, rng.normal(11 if sender == _HILLTOP else 3)


def cut_short(frame: Transmission) -> Transmission:
    """As if the transmitter's battery gave out two thirds of the way through."""
    kept = slice(2 * len(frame.origins) // 3)
    return replace(
        frame,
        origins=frame.origins[kept],
        shifts=frame.shifts[kept],
        directions=frame.directions[kept],
        phases_cycles=frame.phases_cycles[kept],
    )


def _sensor(channel: Channel, rng: np.random.Generator) -> Iterator[Sent]:
    """LoRaWAN uplinks, whose encrypted part is random."""
    address, sf, snr_db = int(rng.integers(1 << 25)), int(rng.choice((9, 10))), rng.uniform(0, 12)
    for count in itertools.count(int(rng.integers(1000))):
        uplink = struct.pack("<BIBHB", _LORAWAN_DATA_UP, address, 0, count & 0xFFFF, 1) + rng.bytes(14)
        yield frame_for(channel, "lora", sf, uplink), rng.normal(snr_db)


def _sensors(channel: Channel, rng: np.random.Generator) -> Iterator[Sent]:
    """Four sensors in turn, and at times a frame from another network, which the channel filters out."""
    for sensor in itertools.cycle([_sensor(channel, rng) for _ in range(4)]):
        if rng.random() < _FOREIGN_SHARE:
            yield lora_frame(rng.bytes(24), 9, sync_word=_PRIVATE_SYNC_WORD), rng.normal(6)
        yield next(sensor)


def _buoy(_: Channel, rng: np.random.Generator) -> Iterator[Sent]:
    """PSK-CSS with four and eight phases. Every fourth frame breaks off."""
    for count in itertools.count(1):
        text = (
            f"Buoy report {count}: water {rng.normal(11.5, 0.2):.1f} °C, "
            f"waves {rng.uniform(0.4, 0.9):.1f} m, wind {rng.uniform(4, 7):.1f} m/s from the west"
        )
        frame = psk_css_frame(text.encode(), 9, psk_order=8 if count % 2 else 4)
        yield cut_short(frame) if count % 4 == 0 else frame, rng.normal(4)


def _beacon(_: Channel, rng: np.random.Generator) -> Iterator[Sent]:
    """Too weak to see on the waterfall."""
    for count in itertools.count(1):
        yield psk_css_frame(f"Beacon {count}, from far under the noise".encode(), 10), rng.normal(-10)


_LORAWAN = {"waveform": "lora", "sf": [7, 8, 9, 10], "lora": {"sync_word": _LORAWAN_SYNC_WORD}}
_MESHTASTIC = {
    "waveform": "lora",
    "sf": 11,
    "bandwidth_hz": 250e3,
    "lora": {"sync_word": _MESHTASTIC_SYNC_WORD},
}
_PSK_CSS = {"waveform": "psk-css", "sf": [9, 10]}
# Each channel, who sends on it, and the mean pause between frames in seconds.
_STATIONS = (
    ({"frequency_hz": 868.1e6, **_LORAWAN}, _sensors, 3.0),
    ({"frequency_hz": 868.3e6, **_LORAWAN}, _sensors, 4.0),
    ({"frequency_hz": 868.5e6, **_LORAWAN}, _sensors, 3.5),
    ({"frequency_hz": 868.8e6, **_PSK_CSS}, _buoy, 1.8),
    ({"frequency_hz": 869.1e6, **_PSK_CSS}, _beacon, 3.5),
    ({"frequency_hz": 869.525e6, **_MESHTASTIC}, _mesh, 1.8),
)


def band_config() -> Config:
    return Config.model_validate(
        {
            "source": {"kind": "simulated", "sample_rate_hz": _RATE_HZ, "center_hz": _CENTER_HZ},
            "channel": [table for table, _, _ in _STATIONS],
            "publish": {"endpoint": "tcp://127.0.0.1:0"},
            "decode": {"protocols": ["meshtastic", "lorawan"]},
        }
    )


def _timed(
    channel: Channel, sent: Iterator[Sent], pause_s: float, rng: np.random.Generator
) -> Iterator[Emission]:
    start_s, crystal_ppm = pause_s * rng.uniform(0.1, 0.5), rng.choice(_CRYSTALS_PPM)
    for frame, snr_db in sent:
        emission = Emission(start_s, channel, frame, snr_db, crystal_ppm)
        yield emission
        start_s = emission.stop_s + pause_s * rng.uniform(0.4, 1.6)


def band_source(config: Config) -> SimulatedSource:
    rng = np.random.default_rng(1)
    traffic = (
        _timed(channel, station(channel, rng), pause_s, rng)
        for channel, (_, station, pause_s) in zip(config.channels(), _STATIONS, strict=True)
    )
    emissions = heapq.merge(*traffic, key=lambda emission: emission.start_s)
    return SimulatedSource(emissions, _RATE_HZ, _CENTER_HZ, rng, noise_power=_NOISE_POWER)
