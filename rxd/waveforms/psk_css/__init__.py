"""PSK-CSS: Nguyen and Nguyen's chirps with bits in their phase. See docs/air-formats.md."""

from rxd.waveforms.psk_css.coding import CODINGS, psk_css_frame, raw_burst

__all__ = ["CODINGS", "psk_css_frame", "raw_burst"]
