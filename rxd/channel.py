"""What the receiver is told to listen for."""

from dataclasses import dataclass
from typing import Literal, get_args

from rxd.errors import InputError

WaveformName = Literal["psk-css", "lora"]
LoraFraming = Literal["sx126x", "sx127x"]  # the two differ at SF5 and SF6 alone
ReceiverName = Literal["refined", "coherent", "non-coherent"]

SPREADING_FACTORS = (7, 8, 9, 10, 11, 12)
LORA_SPREADING_FACTORS = (5, 6, *SPREADING_FACTORS)
PSK_ORDERS = (1, 2, 4, 8)
MAX_RAW_SYMBOLS = 2048
MIN_SAMPLES_PER_CHIP = 1
MAX_SAMPLES_PER_CHIP = 8192
CARRIER_REACH = 0.4  # the largest carrier offset that is decoded, as a share of the bandwidth
_RATE_TOLERANCE = 1e-4  # a radio's true rate may miss a limit by this share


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


def check_channel(channel: Channel, sample_rate_hz: float, center_hz: float) -> None:
    """Raise `InputError` unless a stream of this rate and centre can carry the channel."""
    bandwidth_hz, offset_hz = channel.bandwidth_hz, channel.frequency_hz - center_hz
    allowed_sfs = LORA_SPREADING_FACTORS if "lora" in channel.waveforms else SPREADING_FACTORS
    least_ratio = MIN_SAMPLES_PER_CHIP * (1 - _RATE_TOLERANCE)
    if not (bandwidth_hz > 0 and least_ratio <= sample_rate_hz / bandwidth_hz <= MAX_SAMPLES_PER_CHIP):
        raise InputError(
            f"the sample rate ({sample_rate_hz:.10g} Hz) must be {MIN_SAMPLES_PER_CHIP} to "
            f"{MAX_SAMPLES_PER_CHIP} times the bandwidth ({bandwidth_hz:.10g} Hz)"
        )
    if not abs(offset_hz) + bandwidth_hz / 2 <= sample_rate_hz / 2 * (1 + _RATE_TOLERANCE):
        reach_hz = (sample_rate_hz - bandwidth_hz) / 2
        raise InputError(
            f"the channel at {channel.frequency_hz:.10g} Hz lies outside the band: "
            f"it must be from {center_hz - reach_hz:.10g} to {center_hz + reach_hz:.10g} Hz"
        )
    if not channel.waveforms or not set(channel.waveforms) <= set(get_args(WaveformName)):
        raise InputError(f"the waveforms must be psk-css, lora or both, not {channel.waveforms!r}")
    if not channel.sfs or not set(channel.sfs) <= set(allowed_sfs):
        raise InputError(f"the spreading factors must be {allowed_sfs[0]} to 12, not {channel.sfs!r}")
    raw, implicit = channel.raw or RawFormat(), channel.lora.implicit or LoraHeader(0)
    if not (
        0 <= raw.lead_in <= raw.symbols
        and 1 <= raw.symbols <= MAX_RAW_SYMBOLS
        and raw.psk_order in PSK_ORDERS
    ):
        raise InputError(
            f"a raw burst has 1 to {MAX_RAW_SYMBOLS} symbols, which include its lead-in, "
            f"and a PSK order of 1, 2, 4 or 8, unlike {raw}"
        )
    if not (0 <= implicit.length <= 255 and 1 <= implicit.coding_rate <= 4):
        raise InputError(
            f"an implicit header has 0 to 255 bytes and a coding rate of 1 to 4, unlike {implicit}"
        )
    if channel.receiver not in get_args(ReceiverName):
        raise InputError(f"the receiver must be refined, coherent or non-coherent, not {channel.receiver!r}")
