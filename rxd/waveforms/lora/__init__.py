"""Standard LoRa. See docs/air-formats.md."""

from rxd.waveforms.lora.coding import default_ldro, lora_frame
from rxd.waveforms.lora.reading import Lora

__all__ = ["Lora", "default_ldro", "lora_frame"]
