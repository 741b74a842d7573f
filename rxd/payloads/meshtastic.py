"""Meshtastic: a clear header of 16 bytes, then a protobuf under AES-CTR with no integrity check."""

import contextlib
import functools
import operator
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rxd.config.decode import Keys
from rxd.config.plans.meshtastic import preset_names
from rxd.payloads.meshtastic_fields import BODIES, DATA, MAX_PORT, TEXT_PORTS, Port
from rxd.payloads.network import Fields, Reading, Sender, place, utf8
from rxd.payloads.protobuf import Malformed, field_numbers, read_message

DEFAULT_KEY = bytes.fromhex("d4f1bb3a20290759f0bcffabcf4e6901")  # published, and on every new node
EVERYONE = "ffffffff"

_HEADER = struct.Struct("<IIIBBBB")
_HIGHEST_DATA_FIELD = 15  # leaves room for fields that later firmware adds
_DEGREES_PER_UNIT = 1e-7
_SNR_STEP_DB, _SNR_UNKNOWN = 0.25, -128
_FULL_BATTERY_PERCENT = 100  # a higher level stands for external power
_METRIC_WORDS = {
    "battery_level": "battery {} %",
    "temperature": "{:.1f} °C",
    "relative_humidity": "humidity {:.0f} %",
    "barometric_pressure": "{:.1f} hPa",
    "voltage": "{:.2f} V",
    "channel_utilization": "channel {:.1f} % busy",
    "uptime_seconds": "up {} s",
}


@dataclass(frozen=True, slots=True)
class _Channel:
    name: str
    key: bytes = field(repr=False)  # empty for clear text


def expand_psk(psk: bytes) -> bytes:
    """The AES key that the app's PSK stands for. One byte picks a variant of the default key, or none."""
    if psk in (b"", b"\0"):
        return b""
    if len(psk) == 1:
        return DEFAULT_KEY[:-1] + bytes([(DEFAULT_KEY[-1] + psk[0] - 1) % 256])
    return psk.ljust(16 if len(psk) <= 16 else 32, b"\0")


class Meshtastic:
    sync_words: ClassVar[tuple[int, ...]] = (0x2B,)

    def __init__(self, keys: Keys) -> None:
        given = [(each.name, expand_psk(each.psk.get_secret_value())) for each in keys.meshtastic]
        self._by_hash: dict[int, list[_Channel]] = {}
        for given_name, key in [*given, ("", DEFAULT_KEY)]:
            for name in [given_name] if given_name else preset_names():
                channel_hash = functools.reduce(operator.xor, name.encode() + key)
                self._by_hash.setdefault(channel_hash, []).append(_Channel(name, key))
        # A key also serves under a name that rxd was not told, and licensed operators send in the clear.
        self._keys = list(dict.fromkeys([DEFAULT_KEY, *(key for _, key in given), b""]))

    def read(self, payload: bytes) -> Reading | None:
        if len(payload) < _HEADER.size:
            return None
        to, sender, packet_id, flags, channel_hash, next_hop, relay_node = _HEADER.unpack_from(payload)
        header = {
            "to": f"{to:08x}",
            "from": f"{sender:08x}",
            "packet_id": packet_id,
            "hop_limit": flags & 0x07,
            "want_ack": bool(flags & 0x08),
            "via_mqtt": bool(flags & 0x10),
            "hop_start": flags >> 5,
            "channel_hash": channel_hash,
            "next_hop": next_hop,
            "relay_node": relay_node,
        }
        counter, sealed = struct.pack("<QII", packet_id, sender, 0), payload[_HEADER.size :]
        for channel in self._by_hash.get(channel_hash, ()):
            if data := _read_data(_decrypt(sealed, channel.key, counter), hash_fits=True):
                return Reading({**header, "channel": channel.name, **data}, certain="body" in data)
        for key in self._keys:
            if data := _read_data(_decrypt(sealed, key, counter), hash_fits=False):
                return Reading(header | data, certain="body" in data)
        return Reading(header)

    @staticmethod
    def summary(fields: Mapping[str, Any]) -> str:
        to = "all" if fields["to"] == EVERYONE else f"!{fields['to']}"
        channel = f" on {fields['channel']}" if "channel" in fields else ""
        return f"!{fields['from']} > {to}{channel}: {_content(fields)}"

    @staticmethod
    def sender(fields: Mapping[str, Any]) -> Sender | None:
        user = fields.get("body", {}) if fields.get("portnum") == Port.NODE_INFO else {}
        return Sender(f"!{fields['from']}", user.get("long_name") or user.get("short_name"))


def _decrypt(sealed: bytes, key: bytes, counter: bytes) -> bytes:
    return Cipher(algorithms.AES(key), modes.CTR(counter)).decryptor().update(sealed) if key else sealed


def _read_data(clear: bytes, *, hash_fits: bool) -> Fields | None:
    """None unless `clear` is a `Data` message just as a node writes one: a port, then more, in order.

    Nothing else shows a wrong key. Random bytes pass about once in a million at worst, when there are four.
    """
    if not clear.startswith(b"\x08"):  # field 1, as a varint
        return None
    try:
        numbers, data = field_numbers(clear), read_message(clear, DATA)
    except Malformed:
        return None
    port, has_content = data["portnum"], "data" in data
    if numbers != sorted(set(numbers)) or numbers[-1] > _HIGHEST_DATA_FIELD or not 0 < port <= MAX_PORT:
        return None
    body = _read_body(port, bytes.fromhex(data.get("data", "")))
    # A message with no content has few bytes to judge by, so something else must vouch for it.
    vouched = body is not None and len(data) > 1 and (hash_fits or data.get("want_response"))
    if not (has_content or vouched):
        return None
    if body is not None:
        data.pop("data", None)
        data["body"] = body
    return data


def _read_body(port: int, content: bytes) -> Fields | None:
    if port in TEXT_PORTS and (text := utf8(content)) is not None:
        return {"text": text}
    with contextlib.suppress(Malformed):
        return read_message(content, BODIES[port]) if port in BODIES else None
    return None


def _content(fields: Mapping[str, Any]) -> str:
    if "portnum" not in fields:
        if fields["channel_hash"] == 0 and fields["to"] != EVERYONE:
            return "encrypted direct message"
        return f"encrypted, with no key for channel hash 0x{fields['channel_hash']:02X}"
    port, body = fields["portnum"], fields.get("body")
    if body is None:
        return f"port {port}, {len(fields.get('data', '')) // 2} bytes"
    match port:
        case Port.POSITION if "latitude_i" in body and "longitude_i" in body:
            latitude, longitude = (body[key] * _DEGREES_PER_UNIT for key in ("latitude_i", "longitude_i"))
            return f"position {place(latitude, longitude, body.get('altitude'))}"
        case Port.POSITION:
            return "position request" if fields.get("want_response") else "position unknown"
        case Port.NODE_INFO:
            short_name = f" ({body['short_name']})" if body.get("short_name") else ""
            return f'node "{body.get("long_name", "")}"{short_name}'
        case Port.ROUTING if "error_reason" in body:
            packet, reason = f"packet {fields.get('request_id', 0)}", body["error_reason"]
            return f"routing error {reason} for {packet}" if reason else f"acknowledges {packet}"
        case Port.ROUTING:
            return "routing"
        case Port.TELEMETRY:
            return _telemetry(body.get("device_metrics") or body.get("environment_metrics") or {})
        case Port.TRACEROUTE:
            return _traceroute(body, is_reply="request_id" in fields)
        case Port.NEIGHBOURS:
            heard = ", ".join(f"!{each.get('node_id', 0):08x}" for each in body.get("neighbors", ()))
            return f"neighbours {heard or 'none'}"
    return f'"{body["text"]}"'


def _telemetry(metrics: Mapping[str, Any]) -> str:
    parts = {key: words.format(metrics[key]) for key, words in _METRIC_WORDS.items() if key in metrics}
    if metrics.get("battery_level", 0) > _FULL_BATTERY_PERCENT:
        parts["battery_level"] = "external power"
    return ", ".join(parts.values()) or "telemetry"


def _traceroute(body: Mapping[str, Any], is_reply: bool) -> str:
    words = "traceroute reply" if is_reply else "traceroute"
    if body.get("route"):
        words += " via " + ", ".join(f"!{hop}" for hop in body["route"])
    if steps := body.get("snr_towards"):
        snrs = ("?" if step == _SNR_UNKNOWN else f"{step * _SNR_STEP_DB:g}" for step in steps)
        words += f", SNR {', '.join(snrs)} dB"
    return words
