"""Where bursts go: messages, and the thin outputs that carry them."""

from rxd.outputs.hub import Outputs, check_outputs
from rxd.outputs.messages import TOPICS, Message, Stamp, encode

__all__ = ["TOPICS", "Message", "Outputs", "Stamp", "check_outputs", "encode"]
