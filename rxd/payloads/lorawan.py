"""LoRaWAN 1.0: a type byte, a body and a 4-byte MIC. Addresses go on air least significant byte first."""

import enum
import itertools
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC

from rxd.config.decode import Keys
from rxd.payloads.network import Fields, Reading, Sender, utf8


class Type(enum.IntEnum):
    JOIN_REQUEST = 0
    JOIN_ACCEPT = 1
    UPLINK = 2
    DOWNLINK = 3
    CONFIRMED_UPLINK = 4
    CONFIRMED_DOWNLINK = 5


# Only the counter's low half is sent. Each value tried for the upper half costs a CMAC, and gives a wrong
# MIC one more chance in 2³². These reach 16 million frames, or as many beyond `last_fcnt`.
UPPER_HALVES_TRIED = 256
# A join accept names no device in the clear, so it is tried with the keys of those that asked last.
JOINS_TRIED = 64

_DOWNLINKS = (Type.DOWNLINK, Type.CONFIRMED_DOWNLINK)
_MIC_BYTES, _BLOCK_BYTES = 4, 16
_JOIN_REQUEST = struct.Struct("<xQQH4s")  # JoinEUI, DevEUI, DevNonce, MIC
_JOIN_ACCEPT_BYTES = (17, 33)  # without and with a list of channels
_DATA_HEADER = struct.Struct("<xIBH")  # DevAddr, FCtrl, FCnt
_MIC_BLOCK, _CIPHER_BLOCK = 0x49, 0x01


@dataclass(slots=True)
class _Session:
    dev_addr: str
    dev_eui: str | None
    nwk_s_key: bytes = field(repr=False)
    app_s_key: bytes | None = field(repr=False)
    last_fcnt: dict[bool, int]  # by whether the frame is a downlink


@dataclass(slots=True)
class _Device:
    app_key: bytes = field(repr=False)
    dev_nonce: int | None = None  # of the join request that awaits its answer
    session: _Session | None = None


class Lorawan:
    sync_words: ClassVar[tuple[int, ...]] = (0x34, 0x12)  # public and private networks

    def __init__(self, keys: Keys) -> None:
        self._sessions: dict[str, list[_Session]] = {}  # devices may share an address
        self._devices: dict[str, _Device] = {}  # the last to have asked to join is last
        for given in keys.lorawan:
            if given.dev_eui and given.app_key:
                self._devices[given.dev_eui] = _Device(given.app_key.get_secret_value())
            if given.dev_addr and given.nwk_s_key:
                nwk_s_key = given.nwk_s_key.get_secret_value()
                app_s_key = given.app_s_key.get_secret_value() if given.app_s_key else None
                counters = {False: given.last_fcnt, True: 0}
                session = _Session(given.dev_addr, given.dev_eui, nwk_s_key, app_s_key, counters)
                self._sessions.setdefault(given.dev_addr, []).append(session)

    def read(self, payload: bytes) -> Reading | None:
        if not payload or payload[0] & 0x1F:  # the reserved bits and the major version are zero
            return None
        mtype = payload[0] >> 5
        if mtype == Type.JOIN_REQUEST and len(payload) == _JOIN_REQUEST.size:
            fields = self._read_join_request(payload)
        elif mtype == Type.JOIN_ACCEPT and len(payload) in _JOIN_ACCEPT_BYTES:
            fields = self._read_join_accept(payload)
        elif Type.UPLINK <= mtype <= Type.CONFIRMED_DOWNLINK and _is_data(payload):
            fields = self._read_data(payload, down=mtype in _DOWNLINKS)
        else:
            return None
        # Even a bad MIC is checked only for an address that the user gave, which is no chance match.
        return Reading({"mtype": mtype, **fields}, certain="mic_valid" in fields)

    def _read_join_request(self, payload: bytes) -> Fields:
        join_eui, number, dev_nonce, mic = _JOIN_REQUEST.unpack(payload)
        dev_eui = f"{number:016x}"
        fields = {
            "join_eui": f"{join_eui:016x}",
            "dev_eui": dev_eui,
            "dev_nonce": dev_nonce,
            "mic": mic.hex(),
        }
        if device := self._devices.get(dev_eui):
            fields["mic_valid"] = _mic(device.app_key, payload[:-_MIC_BYTES]) == mic
            if fields["mic_valid"]:
                device.dev_nonce = dev_nonce
                self._devices[dev_eui] = self._devices.pop(dev_eui)
        return fields

    def _read_join_accept(self, payload: bytes) -> Fields:
        for dev_eui, device in itertools.islice(reversed(self._devices.items()), JOINS_TRIED):
            clear = _encrypt(device.app_key, payload[1:])  # the server decrypts, so that a device need not
            body, mic = clear[:-_MIC_BYTES], clear[-_MIC_BYTES:]
            if _mic(device.app_key, payload[:1] + body) != mic:
                continue
            dev_addr = body[6:10][::-1].hex()
            if device.dev_nonce is not None:
                self._start_session(dev_eui, dev_addr, body[:6] + struct.pack("<H", device.dev_nonce))
            return {
                "dev_eui": dev_eui,
                "join_nonce": int.from_bytes(body[:3], "little"),
                "net_id": body[3:6][::-1].hex(),
                "dev_addr": dev_addr,
                "dl_settings": body[10],
                "rx_delay": body[11],
                "cf_list": body[12:].hex(),
                "mic": mic.hex(),
                "mic_valid": True,
            }
        return {}

    def _start_session(self, dev_eui: str, dev_addr: str, nonces: bytes) -> None:
        """Derive the keys that a join agreed on. A device has one such session, so they cannot pile up."""
        device = self._devices[dev_eui]
        if old := device.session:
            self._sessions[old.dev_addr].remove(old)
            if not self._sessions[old.dev_addr]:
                del self._sessions[old.dev_addr]
        blocks = (bytes([purpose, *nonces]).ljust(_BLOCK_BYTES, b"\0") for purpose in (1, 2))
        nwk_s_key, app_s_key = (_encrypt(device.app_key, block) for block in blocks)
        device.session = _Session(dev_addr, dev_eui, nwk_s_key, app_s_key, {False: 0, True: 0})
        device.dev_nonce = None
        self._sessions.setdefault(dev_addr, []).insert(0, device.session)

    def _read_data(self, payload: bytes, down: bool) -> Fields:
        address, control, low_half = _DATA_HEADER.unpack_from(payload)
        port_at = _DATA_HEADER.size + (control & 0x0F)
        ported = payload[port_at:-_MIC_BYTES]
        fields: Fields = {
            "dev_addr": f"{address:08x}",
            "adr": bool(control & 0x80),
            "ack": bool(control & 0x20),
            **({"fpending": bool(control & 0x10)} if down else {"adr_ack_req": bool(control & 0x40)}),
            "fcnt": low_half,
            "fopts": payload[_DATA_HEADER.size : port_at].hex(),
            "fport": ported[0] if ported else None,
            "mic": payload[-_MIC_BYTES:].hex(),
        }
        sessions = self._sessions.get(fields["dev_addr"], [])
        if not sessions:
            return fields
        if not (found := _find_counter(sessions, payload, down, low_half)):
            return fields | {"mic_valid": False}
        session, fcnt = found
        session.last_fcnt[down] = fcnt
        fields.update(fcnt=fcnt, mic_valid=True)
        if session.dev_eui:
            fields["dev_eui"] = session.dev_eui
        # Port 0 carries the network's own commands.
        if key := session.nwk_s_key if fields["fport"] == 0 else session.app_s_key:
            counter = _block(_CIPHER_BLOCK, payload, down, fcnt, 1)
            cipher = Cipher(algorithms.AES(key), modes.CTR(counter))
            fields["plaintext"] = cipher.decryptor().update(ported[1:]).hex()
        return fields

    @staticmethod
    def summary(fields: Mapping[str, Any]) -> str:
        mtype = Type(fields["mtype"])
        words = mtype.name.lower().replace("_", " ")
        if mtype is Type.JOIN_REQUEST:
            words += f" from {fields['dev_eui']} to {fields['join_eui']}"
        elif mtype is Type.JOIN_ACCEPT:
            words += (
                f" for {fields['dev_eui']}, as {fields['dev_addr']}" if "mic" in fields else ", encrypted"
            )
        else:
            words += (
                f" {'to' if mtype in _DOWNLINKS else 'from'} {fields['dev_addr']}, frame {fields['fcnt']}"
            )
            words += ", ack" * fields["ack"] + (
                "" if fields["fport"] is None else f", port {fields['fport']}"
            )
        if "mic_valid" in fields:
            words += ", MIC ok" if fields["mic_valid"] else ", bad MIC"
        if plaintext := fields.get("plaintext"):
            text = utf8(bytes.fromhex(plaintext))
            is_text = text and text.isprintable() and text.encode().hex() == plaintext
            words += f': "{text}"' if is_text else f": {plaintext}"
        return words

    @staticmethod
    def sender(fields: Mapping[str, Any]) -> Sender | None:
        if fields["mtype"] == Type.JOIN_REQUEST:
            return Sender(fields["dev_eui"])
        if fields["mtype"] in (Type.UPLINK, Type.CONFIRMED_UPLINK):
            return Sender(fields["dev_addr"], fields.get("dev_eui"))
        return None  # a gateway sent it, and does not say which


def _is_data(payload: bytes) -> bool:
    shortest = _DATA_HEADER.size + _MIC_BYTES
    return len(payload) >= shortest and len(payload) >= shortest + (
        _DATA_HEADER.unpack_from(payload)[1] & 0x0F
    )


def _find_counter(
    sessions: list[_Session], payload: bytes, down: bool, low_half: int
) -> tuple[_Session, int] | None:
    """The session and the whole counter that make the MIC right. The likeliest are tried first."""
    message, mic = payload[:-_MIC_BYTES], payload[-_MIC_BYTES:]
    reach = max(2, UPPER_HALVES_TRIED // len(sessions))  # sessions on one address share the allowance
    for session in sessions:
        last = session.last_fcnt[down] >> 16
        # The count may also have started again, or a recording may be older than `last_fcnt`.
        for upper_half in dict.fromkeys([*range(last, last + reach), last - 1, *range(reach)]):
            fcnt = (upper_half << 16 | low_half) % 2**32
            if (
                _mic(session.nwk_s_key, _block(_MIC_BLOCK, payload, down, fcnt, len(message)) + message)
                == mic
            ):
                return session, fcnt
    return None


def _block(purpose: int, payload: bytes, down: bool, fcnt: int, last_byte: int) -> bytes:
    """The block that ties a MIC or a key stream to one frame of one device."""
    return struct.pack("<B4x?4sIxB", purpose, down, payload[1:5], fcnt, last_byte)


def _mic(key: bytes, message: bytes) -> bytes:
    cmac = CMAC(algorithms.AES(key))
    cmac.update(message)
    return cmac.finalize()[:_MIC_BYTES]


def _encrypt(key: bytes, blocks: bytes) -> bytes:
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(blocks)
