"""The one receiver: channel filter, detector, coarse sync, fine sync, demodulator and frame decoder."""

from rxd.receiver.receiver import Receiver
from rxd.receiver.warm import is_compiled, warm_up

__all__ = ["Receiver", "is_compiled", "warm_up"]
