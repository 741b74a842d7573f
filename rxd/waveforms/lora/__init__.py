"""Standard LoRa. See docs/air-formats.md."""

from rxd.waveforms.lora.coding import default_ldro, lora_frame

__all__ = ["default_ldro", "lora_frame"]
