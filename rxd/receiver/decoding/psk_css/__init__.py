"""Decoding PSK-CSS frames and raw bursts."""

from rxd.receiver.decoding.psk_css.reading import PskCss

__all__ = ["PskCss"]
