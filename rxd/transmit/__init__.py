"""The receiver's transmit twin: frames to samples, and what a channel does to them."""

from rxd.dsp.chirps import Transmission
from rxd.transmit.air import Impairments, Rendered, add_noise, render
from rxd.waveforms.lora import lora_frame
from rxd.waveforms.psk_css import psk_css_frame, raw_burst

__all__ = [
    "Impairments",
    "Rendered",
    "Transmission",
    "add_noise",
    "lora_frame",
    "psk_css_frame",
    "raw_burst",
    "render",
]
