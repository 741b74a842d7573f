"""PSK-CSS: Nguyen and Nguyen's chirps with bits in their phase. See docs/air-formats.md."""

from rxd.waveforms.psk_css.coding import CODINGS, psk_css_frame, raw_burst
from rxd.waveforms.psk_css.reading import PskCss

__all__ = ["CODINGS", "PskCss", "psk_css_frame", "raw_burst"]
