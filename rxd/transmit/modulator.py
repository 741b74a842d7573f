"""From a payload to a burst, for a file or a radio alike."""

from dataclasses import dataclass

from rxd.channel import (
    SPREADING_FACTORS,
    Channel,
    LoraFraming,
    LoraHeader,
    LoraOptions,
    RawFormat,
    WaveformName,
)
from rxd.dsp.chirps import Transmission
from rxd.waveforms.lora import default_ldro, lora_frame
from rxd.waveforms.psk_css import psk_css_frame, raw_burst

CREST_FACTOR = 1.9  # no burst peaks this far above its rms: it bounds the sum of the pulses of PSK-CSS
_USUAL_PREAMBLE, _SX126X_SHORT_SF_PREAMBLE = 8, 12  # in symbols, as Semtech's drivers send them


@dataclass(frozen=True, slots=True)
class Modulation:
    """Everything about a burst but its payload."""

    waveform: WaveformName = "psk-css"
    sf: int = 7
    bandwidth_hz: float = 125_000.0

    # PSK-CSS
    psk_order: int = 4
    coding: str = "none"
    cyclic_prefix_chips: int = 0
    raw: RawFormat | None = None

    # LoRa
    coding_rate: int = 1  # 1 to 4, for 4/5 to 4/8
    crc: bool = True
    implicit: bool = False
    ldro: bool | None = None  # None: on where symbols are long, as radios set it
    sync_word: int = 0x12
    preamble_symbols: int | None = None  # None: the usual length
    invert_iq: bool = False
    framing: LoraFraming | None = None  # of SF5 and SF6. None: the SX126x's with a header, else the SX127x's

    def frame(self, payload: bytes) -> Transmission:
        """Raises `InputError` if the payload is too long, or the settings do not go together."""
        if self.waveform == "lora":
            framing = self.framing or ("sx127x" if self.implicit else "sx126x")
            needs_longer = self.sf not in SPREADING_FACTORS and framing == "sx126x"
            usual_preamble = _SX126X_SHORT_SF_PREAMBLE if needs_longer else _USUAL_PREAMBLE
            return lora_frame(
                payload,
                self.sf,
                coding_rate=self.coding_rate,
                crc=self.crc,
                implicit=self.implicit,
                ldro=default_ldro(self.sf, self.bandwidth_hz) if self.ldro is None else self.ldro,
                sync_word=self.sync_word,
                preamble_symbols=self.preamble_symbols or usual_preamble,
                invert_iq=self.invert_iq,
                framing=framing,
            )
        if self.raw:
            return raw_burst(payload, self.sf, self.raw, self.cyclic_prefix_chips)
        return psk_css_frame(payload, self.sf, self.psk_order, self.coding, self.cyclic_prefix_chips)

    def airtime_s(self, frame: Transmission) -> float:
        return (frame.chips + 2 * frame.tail_chips) / self.bandwidth_hz

    def channel(self, frequency_hz: float, length: int) -> Channel:
        """What a receiver must be told, to hear payloads of `length` bytes."""
        header = LoraHeader(length, self.coding_rate, self.crc) if self.implicit else None
        lora = LoraOptions(ldro=self.ldro, invert_iq=self.invert_iq, implicit=header)
        return Channel(frequency_hz, self.bandwidth_hz, (self.waveform,), (self.sf,), raw=self.raw, lora=lora)

    def __str__(self) -> str:
        if self.waveform == "lora":
            return f"LoRa SF{self.sf}, coding rate 4/{4 + self.coding_rate}"
        coding = "raw" if self.raw else "uncoded" if self.coding == "none" else self.coding
        return f"PSK-CSS SF{self.sf}, PSK order {self.psk_order}, {coding}"
