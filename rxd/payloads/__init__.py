"""Reads the payloads of known networks into named fields. It sees bytes, and never samples."""

from rxd.payloads.network import Fields, Sender
from rxd.payloads.reader import PayloadReader, sender_of, summary

__all__ = ["Fields", "PayloadReader", "Sender", "sender_of", "summary"]
