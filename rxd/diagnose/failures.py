"""The former path of `rxd.diagnose.explain.failed_bursts`."""

from rxd.diagnose.explain.failed_bursts import Failures, LiveHints

__all__ = ["Failures", "LiveHints"]
