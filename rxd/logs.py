"""Logs go to standard error: readable on a terminal, one JSON object a line anywhere else."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import structlog
from structlog.typing import EventDict, Processor

_style = "text"


class _StandardError(logging.Handler):
    """Looks the stream up for each record, since a progress bar stands in for it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(Exception):  # a closed standard error must not stop the receiver
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()


def configure(level: str = "info", style: str = "auto") -> None:
    """Send structlog's events, and the standard library's, through one renderer."""
    global _style
    stamps: list[Processor] = [structlog.processors.add_log_level]
    rendering: list[Processor] = [structlog.stdlib.ProcessorFormatter.remove_processors_meta]
    terminal = sys.stderr.isatty()
    _style = style if style != "auto" else "text" if terminal else "json"
    if _style == "text":
        stamps.append(structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False))
        rendering.append(_escape_values)
        plain = structlog.dev.plain_traceback
        rendering.append(
            structlog.dev.ConsoleRenderer(
                colors=terminal, sort_keys=False, repr_native_str=True, exception_formatter=plain
            )
        )
    else:
        stamps.append(structlog.processors.TimeStamper(fmt="iso"))
        rendering += [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]

    handler = _StandardError()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=rendering, foreign_pre_chain=stamps))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    own = logging.getLogger("rxd")
    own.setLevel(level.upper())
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(own.level),
        logger_factory=lambda *_: own,
    )


def printable(text: str) -> str:
    """`text` with the control characters that a file or its name may have brought made visible."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def note(sentence: str, *, warning: bool = False) -> None:
    """Tell the user of a short-lived command something: a bare sentence, or an event where logs are JSON."""
    level = logging.WARNING if warning else logging.INFO
    if _style == "json":
        structlog.get_logger().log(level, sentence)
    elif level >= logging.getLogger("rxd").level:
        print(("warning: " if warning else "") + printable(sentence), file=sys.stderr, flush=True)


def _escape_values(_: object, __: str, event: EventDict) -> EventDict:
    return {key: printable(value) if isinstance(value, str) else value for key, value in event.items()}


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
