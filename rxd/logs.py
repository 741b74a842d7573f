"""Logs go to standard error: readable on a terminal, one JSON object a line anywhere else."""

import logging
import sys
import time
from collections.abc import Callable

import structlog
from structlog.typing import Processor


def configure(level: str = "info", style: str = "auto") -> None:
    """Send structlog's events, and the standard library's, through one renderer."""
    stamps: list[Processor] = [structlog.processors.add_log_level]
    rendering: list[Processor] = [structlog.stdlib.ProcessorFormatter.remove_processors_meta]
    terminal = sys.stderr.isatty()
    if style == "text" or (style == "auto" and terminal):
        stamps.append(structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False))
        plain = structlog.dev.plain_traceback
        rendering.append(
            structlog.dev.ConsoleRenderer(
                colors=terminal, sort_keys=False, repr_native_str=True, exception_formatter=plain
            )
        )
    else:
        stamps.append(structlog.processors.TimeStamper(fmt="iso"))
        rendering += [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=rendering, foreign_pre_chain=stamps))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.raiseExceptions = False  # a closed standard error must not stop the receiver
    logging.captureWarnings(True)
    own = logging.getLogger("rxd")
    own.setLevel(level.upper())
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(own.level),
        logger_factory=lambda *_: own,
    )


class Throttle:
    """Lets a recurring warning through at most once in `interval_s`."""

    def __init__(self, interval_s: float, now: Callable[[], float] = time.monotonic) -> None:
        self._interval_s = interval_s
        self._now = now
        self._next = float("-inf")

    def ready(self) -> bool:
        now = self._now()
        if now < self._next:
            return False
        self._next = now + self._interval_s
        return True
