"""Builds packets of the four networks as their senders do, without any of rxd's own code."""

import functools
import hashlib
import hmac
import operator
import struct

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC

SYNC_WORDS = {"meshtastic": 0x2B, "meshcore": 0x12, "lorawan": 0x34, "aprs": 0x12}
MESHTASTIC_KEY = bytes.fromhex("d4f1bb3a20290759f0bcffabcf4e6901")
MESHCORE_KEY = bytes.fromhex("8b3387e9c5cdea6ac9e5edbaa115cd72")
NWK_S_KEY, APP_S_KEY, APP_KEY = (hashlib.sha256(name).digest()[:16] for name in (b"nwk", b"app", b"root"))
DEV_ADDR, DEV_EUI = "26011bda", "70b3d57ed0001234"


def _ecb(key):
    return Cipher(algorithms.AES(key), modes.ECB())


def varint(number):
    number %= 2**64
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def protobuf(fields):
    """From field numbers and values: an int is a varint, a float a float, and a 1-tuple a fixed32."""
    message = b""
    for number, value in fields.items():
        if isinstance(value, int):
            message += varint(number << 3) + varint(value)
        elif isinstance(value, float):
            message += varint(number << 3 | 5) + struct.pack("<f", value)
        elif isinstance(value, tuple):
            message += varint(number << 3 | 5) + struct.pack("<I", value[0] % 2**32)
        else:
            data = protobuf(value) if isinstance(value, dict) else value
            data = data.encode() if isinstance(data, str) else data
            message += varint(number << 3 | 2) + varint(len(data)) + data
    return message


def meshtastic(
    data, *, key=MESHTASTIC_KEY, channel="LongFast", sender=0x11223344, to=0xFFFFFFFF, packet_id=7
):
    """`data` is a `Data` message: its fields, or its bytes."""
    body = protobuf(data) if isinstance(data, dict) else data
    if key:
        counter = struct.pack("<QI4x", packet_id, sender)
        body = Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor().update(body)
    channel_hash = functools.reduce(operator.xor, channel.encode() + key)
    return struct.pack("<IIIBBBB", to, sender, packet_id, 0x63, channel_hash, 0, sender & 0xFF) + body


def meshtastic_text(text, **options):
    return meshtastic({1: 1, 2: text, 9: 0}, **options)


def meshtastic_node_info(long_name, short_name="node", **options):
    return meshtastic({1: 4, 2: {2: long_name, 3: short_name}, 9: 0}, **options)


def meshcore(kind, body, *, route=1, codes=(), path=b"", hash_size=1):
    path_byte = (hash_size - 1) << 6 | len(path) // hash_size
    return struct.pack(f"<B{len(codes)}HB", kind << 2 | route, *codes, path_byte) + path + body


def meshcore_text(line, key=MESHCORE_KEY, **options):
    clear = struct.pack("<IB", 1_760_000_000, 0) + (line.encode() if isinstance(line, str) else line)
    sealed = _ecb(key).encryptor().update(clear + bytes(-len(clear) % 16))
    body = hashlib.sha256(key).digest()[:1] + hmac.digest(key, sealed, "sha256")[:2] + sealed
    return meshcore(5, body, **options)


def meshcore_advert(app_data, **options):
    identity = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
    head = identity.public_key().public_bytes_raw() + struct.pack("<I", 1_760_000_000)
    return meshcore(4, head + identity.sign(head + app_data) + app_data, **options)


def _mic(key, message):
    cmac = CMAC(algorithms.AES(key))
    cmac.update(message)
    return cmac.finalize()[:4]


def lorawan_data(
    text, fcnt=1, *, port=1, down=False, fopts=b"", keys=(NWK_S_KEY, APP_S_KEY), dev_addr=DEV_ADDR
):
    address = bytes.fromhex(dev_addr)[::-1]
    middle = bytes(4) + bytes([down]) + address + struct.pack("<I", fcnt) + b"\0"
    blocks = b"".join(b"\x01" + middle + bytes([number]) for number in range(1, 17))
    stream = _ecb(keys[port != 0]).encryptor().update(blocks)
    frame = bytes([0x60 if down else 0x40]) + address + struct.pack("<BH", len(fopts), fcnt % 2**16) + fopts
    if port is not None:
        frame += bytes([port, *map(operator.xor, text, stream)])
    return frame + _mic(keys[0], b"\x49" + middle + bytes([len(frame)]) + frame)


def lorawan_join(dev_nonce, dev_addr=DEV_ADDR, cf_list=b""):
    """The request, its answer, and the two session keys that they agree on."""
    request = b"\0" + bytes(8) + bytes.fromhex(DEV_EUI)[::-1] + struct.pack("<H", dev_nonce)
    nonces = bytes.fromhex("010203130000")
    body = nonces + bytes.fromhex(dev_addr)[::-1] + b"\x03\x05" + cf_list
    accept = b"\x20" + _ecb(APP_KEY).decryptor().update(body + _mic(APP_KEY, b"\x20" + body))
    keys = [_ecb(APP_KEY).encryptor().update(bytes([n]) + nonces + request[-2:] + bytes(7)) for n in (1, 2)]
    return request + _mic(APP_KEY, request), accept, keys


def aprs(info, destination="APLRT1"):
    return b"<\xff\x01" + f"N0CALL-7>{destination},WIDE1-1:{info}".encode()
