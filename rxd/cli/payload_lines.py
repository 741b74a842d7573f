"""Payloads as lines of hex, from a whole file or from a pipe as they arrive."""

import codecs
import os
import re
import select
import stat
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from rxd.errors import InputError
from rxd.logs import note
from rxd.textfile import decode_text
from rxd.units import format_bytes

MAX_PAYLOAD_FILE_BYTES = 16_000_000
MAX_LINE_CHARACTERS = 65_536  # of a pipe; several times the longest payload, however it is spelt
_QUOTED_CHARACTERS = 40
_POLL_S = 0.05  # how long a silent pipe can delay a stop


def parse_line(name: str, number: int, line: str) -> bytes | None:
    """The line's payload, or None if it is blank or only a comment."""
    text = line.partition("#")[0].strip()
    if not text:
        return None
    try:
        return bytes.fromhex("" if text == "-" else re.sub(r"(?i)\b0x|[:,]", " ", text))
    except ValueError:
        quoted = text[:_QUOTED_CHARACTERS]
        raise InputError(f"{name}, line {number}: {quoted!r} is not whole bytes of hex") from None


def read_payloads(name: str) -> dict[int, bytes]:
    """The payloads, by line number."""
    try:
        with open(sys.stdin.fileno(), "rb", closefd=False) if name == "-" else Path(name).open("rb") as file:
            data = file.read(MAX_PAYLOAD_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read --payloads {name}: {error.strerror}") from None
    if len(data) > MAX_PAYLOAD_FILE_BYTES:
        raise InputError(f"--payloads {name} is larger than {format_bytes(MAX_PAYLOAD_FILE_BYTES)}")
    lines = decode_text(data).rstrip().split("\n")
    parsed = {number: parse_line(name, number, line) for number, line in enumerate(lines, start=1)}
    payloads = {number: payload for number, payload in parsed.items() if payload is not None}
    if not payloads:
        raise InputError(f"--payloads {name} holds no payload; write lines of hex, or - for an empty payload")
    if blank := sum(not line.strip() for line in lines):
        note(f"skipped {blank} blank line(s); a line with only - sends an empty payload", warning=True)
    return payloads


def check_payloads(name: str, payloads: Mapping[int, bytes], check: Callable[[bytes], object]) -> None:
    """Call `check` on the first payload of each length, since only a payload's length can be wrong."""
    first_lines = {len(payload): number for number, payload in reversed(list(payloads.items()))}
    for number in sorted(first_lines.values()):
        try:
            check(payloads[number])
        except InputError as error:
            raise InputError(f"cannot send line {number} of {name}: {error}") from None


def is_pipe(name: str) -> bool:
    """Whether lines may still be to come: from a pipe, a socket or a terminal."""
    try:
        mode = (os.fstat(sys.stdin.fileno()) if name == "-" else Path(name).stat()).st_mode
    except OSError:
        return False  # reading it will say why
    is_terminal = stat.S_ISCHR(mode) and name in ("-", "/dev/stdin", "/dev/tty") and sys.stdin.isatty()
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or is_terminal


def arriving_lines(name: str, while_waiting: Callable[[], None]) -> Iterator[str]:
    """Each line of a pipe as soon as it is whole. `while_waiting` is called often, and may raise.

    Of a line that is too long only the start is kept, which is still too long to send.
    """
    try:
        # Opening a named pipe would otherwise block until it has a writer.
        descriptor = os.dup(sys.stdin.fileno()) if name == "-" else os.open(name, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise InputError(f"cannot read --payloads {name}: {error.strerror}") from None
    decoder, pending = None, ""
    try:
        while data := _next_bytes(descriptor, while_waiting):
            if decoder is None:
                is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
                decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8-sig")("replace")
            *lines, pending = (pending + decoder.decode(data)).split("\n")
            pending = pending[:MAX_LINE_CHARACTERS]
            yield from lines
    finally:
        os.close(descriptor)
    if pending:
        yield pending


def _next_bytes(descriptor: int, while_waiting: Callable[[], None]) -> bytes:
    while not select.select([descriptor], [], [], _POLL_S)[0]:
        while_waiting()
    return os.read(descriptor, MAX_LINE_CHARACTERS)
