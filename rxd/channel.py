"""What the receiver is told to listen for."""

from dataclasses import dataclass
from typing import Literal

WaveformName = Literal["psk-css", "lora"]
ReceiverName = Literal["refined", "coherent", "non-coherent"]

SPREADING_FACTORS = (7, 8, 9, 10, 11, 12)
LORA_SPREADING_FACTORS = (5, 6, *SPREADING_FACTORS)
PSK_ORDERS = (1, 2, 4, 8)
MAX_RAW_SYMBOLS = 2048


@dataclass(frozen=True, slots=True)
class RawFormat:
    """The paper's headerless burst: `symbols` data symbols, the first `lead_in` without phase bits."""

    symbols: int = 256
    lead_in: int = 16
    psk_order: int = 4


@dataclass(frozen=True, slots=True)
class LoraHeader:
    """What a LoRa header says, or what both ends agree on in its place."""

    length: int
    coding_rate: int = 1  # 1 to 4, for 4/5 to 4/8
    crc: bool = True


@dataclass(frozen=True, slots=True)
class LoraOptions:
    sync_words: tuple[int, ...] | None = None  # None: any
    ldro: bool | None = None  # None: found for each frame
    invert_iq: bool = False
    implicit: LoraHeader | None = None


@dataclass(frozen=True, slots=True)
class Channel:
    """One frequency and bandwidth, with the waveforms and spreading factors to expect on it.

    Spreading factors below 7 apply to LoRa alone, and `raw` to PSK-CSS alone.
    """

    frequency_hz: float = 0.0
    bandwidth_hz: float = 125_000.0
    waveforms: tuple[WaveformName, ...] = ("psk-css", "lora")
    sfs: tuple[int, ...] = SPREADING_FACTORS
    receiver: ReceiverName = "refined"
    raw: RawFormat | None = None
    lora: LoraOptions = LoraOptions()
