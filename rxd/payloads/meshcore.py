"""MeshCore: a header byte, transport codes on some routes, the path, and then a body by type."""

import enum
import hashlib
import hmac
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rxd.config.decode import Keys, MeshcoreChannel
from rxd.payloads.network import Fields, Reading, Sender, on_earth, place, utf8

PUBLIC_KEY = bytes.fromhex("8b3387e9c5cdea6ac9e5edbaa115cd72")  # of the channel that every node has


class Type(enum.IntEnum):
    REQUEST = 0
    RESPONSE = 1
    DIRECT_TEXT = 2
    ACK = 3
    ADVERT = 4
    GROUP_TEXT = 5
    GROUP_DATA = 6
    ANONYMOUS_REQUEST = 7
    RETURNED_PATH = 8
    TRACE = 9
    MULTIPART = 10
    CONTROL = 11
    CUSTOM = 15


_ROUTES_WITH_CODES, _DIRECT_ROUTES = (0, 3), (2, 3)
_MAX_HASH_BYTES, _MAX_PATH_BYTES, _MAX_BODY_BYTES = 3, 64, 184
_MAC_BYTES, _BLOCK_BYTES, _NODE_KEY_BYTES = 2, 16, 32
_ACK_BYTES = range(4, 7)  # a code of four, to which newer firmware adds two
_ADVERT = struct.Struct("<32sI64s")  # public key, time, signature
_MAX_ADVERT_DATA_BYTES = 32
_HAS_PLACE, _HAS_SPARES, _HAS_NAME = 0x10, (0x20, 0x40), 0x80
_NODE_TYPES = {1: "chat node", 2: "repeater", 3: "room server", 4: "sensor"}
_TRACE = struct.Struct("<IIB")  # tag, authentication code, flags
_DISCOVERY_REPLY = 9
_SNR_STEP_DB = 0.25
_SHOWN_KEY_DIGITS = 12  # the apps name a node by the start of its public key


@dataclass(frozen=True, slots=True)
class _Channel:
    name: str
    key: bytes = field(repr=False)


def _key_of(channel: MeshcoreChannel) -> bytes:
    if channel.key:
        return channel.key.get_secret_value()
    return hashlib.sha256(channel.name.encode()).digest()[:16] if channel.name.startswith("#") else PUBLIC_KEY


class Meshcore:
    sync_words: ClassVar[tuple[int, ...]] = (0x12,)

    def __init__(self, keys: Keys) -> None:
        self._by_hash: dict[int, list[_Channel]] = {}
        given = [_Channel(each.name, _key_of(each)) for each in keys.meshcore]
        for channel in [*given, _Channel("Public", PUBLIC_KEY)]:
            self._by_hash.setdefault(hashlib.sha256(channel.key).digest()[0], []).append(channel)

    def read(self, payload: bytes) -> Reading | None:
        if not payload or payload[0] >> 6:  # only version 0 is in use
            return None
        route, kind = payload[0] & 0x03, payload[0] >> 2
        path_at = 6 if route in _ROUTES_WITH_CODES else 2
        if len(payload) <= path_at:
            return None
        hash_size, hops = (payload[path_at - 1] >> 6) + 1, payload[path_at - 1] & 0x3F
        path, body = payload[path_at : path_at + hops * hash_size], payload[path_at + hops * hash_size :]
        if hash_size > _MAX_HASH_BYTES or len(path) > _MAX_PATH_BYTES or not 0 < len(body) <= _MAX_BODY_BYTES:
            return None
        content = self._read_body(kind, route in _DIRECT_ROUTES, path, body)
        if content is None:
            return None
        header: Fields = {"route_type": route, "payload_type": kind}
        if route in _ROUTES_WITH_CODES:
            header["transport_codes"] = list(struct.unpack_from("<HH", payload, 1))
        header.update(hash_size=hash_size, path=_hashes(path, hash_size))
        return Reading(header | content, certain="text" in content or content.get("signature_valid", False))

    def _read_body(self, kind: int, direct: bool, path: bytes, body: bytes) -> Fields | None:
        """None unless the body has a length and a route that the firmware gives its type."""
        match kind:
            case Type.REQUEST | Type.RESPONSE | Type.DIRECT_TEXT | Type.RETURNED_PATH if _sealed(body[2:]):
                return {"destination_hash": body[0], "source_hash": body[1]}
            case Type.ANONYMOUS_REQUEST if _sealed(body[1 + _NODE_KEY_BYTES :]):
                return {"destination_hash": body[0], "public_key": body[1 : 1 + _NODE_KEY_BYTES].hex()}
            case Type.GROUP_TEXT if _sealed(body[1:]):
                return {"channel_hash": body[0], **self._read_group_text(body)}
            case Type.GROUP_DATA if _sealed(body[1:]):
                return {"channel_hash": body[0]}
            case Type.ACK if len(body) in _ACK_BYTES:
                return {"ack_code": body[:4].hex()}
            case Type.MULTIPART if body[0] & 0x0F == Type.ACK and len(body) - 1 in _ACK_BYTES:
                return {"ack_code": body[1:5].hex()}
            case Type.ADVERT if 0 <= len(body) - _ADVERT.size <= _MAX_ADVERT_DATA_BYTES:
                return _read_advert(body)
            case Type.TRACE if direct and len(body) >= _TRACE.size:
                return _read_trace(path, body)
            case Type.CONTROL if direct and not path:
                return _read_control(body)
            case Type.CUSTOM if direct:
                return {}
        return None

    def _read_group_text(self, body: bytes) -> Fields:
        mac, sealed = body[1 : 1 + _MAC_BYTES], body[1 + _MAC_BYTES :]
        for channel in self._by_hash.get(body[0], ()):
            if not hmac.digest(channel.key, sealed, "sha256").startswith(mac):
                continue
            clear = Cipher(algorithms.AES(channel.key), modes.ECB()).decryptor().update(sealed)
            timestamp, flags = struct.unpack_from("<IB", clear)
            line = utf8(clear[5:].partition(b"\0")[0])
            # The MAC is short enough for a wrong key to pass, so the text must look right as well.
            if line is None or flags >> 2:
                continue
            sender, colon, text = line.partition(": ")
            words = {"sender": sender, "text": text} if colon else {"text": line}
            return {"channel": channel.name, "timestamp": timestamp, "flags": flags, **words}
        return {}

    @staticmethod
    def summary(fields: Mapping[str, Any]) -> str:
        hops = "" if fields["payload_type"] == Type.TRACE else " ".join(fields["path"])
        return _content(fields) + (f" (path {hops})" if hops else "")

    @staticmethod
    def sender(fields: Mapping[str, Any]) -> Sender | None:
        if fields.get("signature_valid"):
            return Sender(fields["public_key"][:_SHOWN_KEY_DIGITS], fields.get("name"))
        # A group text carries no key, only the name that its sender claims.
        return Sender(fields["sender"], fields["sender"]) if fields.get("sender") else None


def _sealed(data: bytes) -> bool:
    """Whether `data` could be a MAC and whole cipher blocks."""
    return len(data) > _MAC_BYTES and (len(data) - _MAC_BYTES) % _BLOCK_BYTES == 0


def _hashes(data: bytes, size: int) -> list[str]:
    return [data[at : at + size].hex() for at in range(0, len(data), size)]


def _snrs_db(data: bytes) -> list[float]:
    return [step * _SNR_STEP_DB for step in struct.unpack(f"{len(data)}b", data)]


def _read_advert(body: bytes) -> Fields:
    public_key, timestamp, signature = _ADVERT.unpack_from(body)
    fields = {"public_key": public_key.hex(), "timestamp": timestamp}
    data = body[_ADVERT.size :]
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, body[: _NODE_KEY_BYTES + 4] + data)
    except (InvalidSignature, ValueError):
        return fields | {"signature_valid": False}  # like a node, believe nothing that it says
    return fields | {"signature_valid": True} | (_read_advert_data(data[0], data[1:]) if data else {})


def _read_advert_data(flags: int, data: bytes) -> Fields:
    fields: Fields = {"node_type": flags & 0x0F}
    if flags & _HAS_PLACE:
        if len(data) >= 8:
            latitude, longitude = (millionths / 1e6 for millionths in struct.unpack_from("<ii", data))
            if on_earth(latitude, longitude):
                fields.update(latitude=latitude, longitude=longitude)
        data = data[8:]
    data = data[2 * sum(bool(flags & spare) for spare in _HAS_SPARES) :]
    if flags & _HAS_NAME and (name := utf8(data.partition(b"\0")[0])):
        fields["name"] = name
    return fields


def _read_trace(path: bytes, body: bytes) -> Fields | None:
    """The route to follow is in the body, and each hop adds its SNR to the path."""
    tag, auth_code, flags = _TRACE.unpack_from(body)
    route, hash_size = body[_TRACE.size :], 1 << (flags & 0x03)
    if len(route) % hash_size or len(path) > len(route) // hash_size:
        return None
    hashes = _hashes(route, hash_size)
    return {"tag": tag, "auth_code": auth_code, "flags": flags, "route": hashes, "snr_db": _snrs_db(path)}


def _read_control(body: bytes) -> Fields:
    fields: Fields = {"control_type": body[0] >> 4}
    if body[0] >> 4 == _DISCOVERY_REPLY and len(body[6:]) in (8, _NODE_KEY_BYTES):
        tag = int.from_bytes(body[2:6], "little")
        fields.update(node_type=body[0] & 0x0F, snr_db=_snrs_db(body[1:2])[0], tag=tag)
        fields.update(public_key=body[6:].hex())
    return fields


def _content(fields: Mapping[str, Any]) -> str:
    kind = Type(fields["payload_type"])
    words = kind.name.lower().replace("_", " ")
    if "text" in fields:
        return f'{fields.get("sender", "someone")} on {fields["channel"]}: "{fields["text"]}"'
    if "channel_hash" in fields:
        return f"{words}, encrypted, on channel hash 0x{fields['channel_hash']:02X}"
    if "source_hash" in fields:
        return f"{words} {fields['source_hash']:02x} > {fields['destination_hash']:02x}, encrypted"
    if "ack_code" in fields:
        return f"acknowledges {fields['ack_code']}"
    if kind is Type.TRACE:
        snrs = ", ".join(f"{snr_db:g}" for snr_db in fields["snr_db"])
        return f"trace via {' '.join(fields['route'])}" + (f", SNR {snrs} dB" if snrs else "")
    if kind is not Type.ADVERT:
        return words
    key = fields["public_key"][:_SHOWN_KEY_DIGITS]
    if not fields["signature_valid"]:
        return f"advert of {key}, with a bad signature"
    name = f' "{fields["name"]}"' if "name" in fields else ""
    where = f" at {place(fields['latitude'], fields['longitude'])}" if "latitude" in fields else ""
    return f"advert of {_NODE_TYPES.get(fields.get('node_type', 0), 'node')} {key}{name}{where}"
