"""Runs the receiver's stages: one lane a channel, in the order of the stream, shared among workers."""

from rxd.scheduling.receiver import Receiver
from rxd.scheduling.warm import is_compiled, warm_up

__all__ = ["Receiver", "is_compiled", "warm_up"]
