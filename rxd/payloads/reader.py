"""Offers a payload to each network's decoder, and picks the reading to believe."""

from collections.abc import Iterable, Mapping
from typing import Any

import structlog

from rxd.config.decode import DecodeConfig, Keys, Network
from rxd.payloads.aprs import Aprs
from rxd.payloads.lorawan import Lorawan
from rxd.payloads.meshcore import Meshcore
from rxd.payloads.meshtastic import Meshtastic
from rxd.payloads.network import Decoder, Fields, Sender

log = structlog.get_logger()

# Where two readings are equally sure, the earlier wins: these run from the strictest form to the loosest.
DECODERS: dict[Network, type[Decoder]] = {
    "aprs": Aprs,
    "meshcore": Meshcore,
    "lorawan": Lorawan,
    "meshtastic": Meshtastic,
}
MAX_PAYLOAD_BYTES = 255  # of a LoRa frame

# What a `decoded` object can cause that another program wrote, or another version of rxd.
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


class PayloadReader:
    """Reads the payloads of `networks`. It follows LoRaWAN sessions, so give it the packets in order.

    Making one reads the keys file, and raises `InputError` if that is faulty.
    """

    def __init__(self, networks: Iterable[Network], section: DecodeConfig | None = None) -> None:
        wanted = set(networks)
        keys = section.load_keys() if section and wanted else Keys()
        self._decoders = {name: decoder(keys) for name, decoder in DECODERS.items() if name in wanted}
        self._faults = 0

    def read(self, payload: bytes, sync_word: int | None) -> Fields | None:
        """The `decoded` object, or None if the payload fits no network. It never raises.

        Clear headers have little form, and other bytes often fit one. So a reading that is not certain
        counts only if the frame came with that network's sync word.
        """
        if len(payload) > MAX_PAYLOAD_BYTES:
            return None
        likely = None
        for name, decoder in self._decoders.items():
            try:
                reading = decoder.read(payload)
            except Exception as error:
                self._note_fault(name, error)
                continue
            if reading and reading.certain:
                return {"protocol": name, **reading.fields}
            if reading and not likely and sync_word in decoder.sync_words:
                likely = {"protocol": name, **reading.fields}
        return likely

    def annotate(self, packet: dict[str, Any]) -> None:
        """Add `decoded` to a `packet` message, if its payload is recognised."""
        try:
            payload = bytes.fromhex(packet["payload"])
        except _MALFORMED:
            return
        if decoded := self.read(payload, packet.get("sync_word")):
            packet["decoded"] = decoded

    def _note_fault(self, network: Network, error: Exception) -> None:
        self._faults += 1
        if self._faults.bit_count() == 1:  # the 1st, 2nd, 4th and so on
            # The error's text and its traceback stay out of the log, as they could hold a key.
            log.error("a decoder hit a bug", network=network, error=type(error).__name__, count=self._faults)


def summary(decoded: Any) -> str:
    """One readable line for a `decoded` object, or "" for anything else. The caller must escape it."""
    try:
        return _decoder_of(decoded).summary(decoded)
    except _MALFORMED:
        return ""


def sender_of(decoded: Any) -> Sender | None:
    """The sender that a `decoded` object names, if it names one."""
    try:
        return _decoder_of(decoded).sender(decoded)
    except _MALFORMED:
        return None


def _decoder_of(decoded: Mapping[str, Any]) -> type[Decoder]:
    return DECODERS[decoded["protocol"]]
