"""Reads a config file as people type and save it."""

import os
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rxd.config.model import Config
from rxd.config.problems import describe
from rxd.errors import InputError
from rxd.textfile import decode_text

MAX_CONFIG_BYTES = 1 << 20
MAX_CONFIG_ITEMS = 20_000  # keys, tables and list entries; a fault in each takes a kilobyte to describe

_TEXT_OR_COMMENT = (
    r'''"""[\s\S]*?(?:"""|\Z)|\'\'\'[\s\S]*?(?:\'\'\'|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*'''
)
_TOKEN = re.compile(
    rf"(?P<kept>{_TEXT_OR_COMMENT})|(?P<flag>(?<==)[ \t]*+(?i:true|false)\b)|(?P<space>[\xa0\u202f\u3000])"
)
# tomllib's time and memory grow with the square of a dotted key's length.
_LONG_KEY = re.compile(r"(?:\.[ \t]*+[\w-]*+[ \t]*+){32}")
# A secret's name, or what looks like a key: a long run of base64 or hex, a padded one, or hex in groups.
_MAY_HOLD_A_SECRET = re.compile(
    r"password|secret|token|psk|key|[a-z0-9+/]{20}|\w==|(?:(?:0x)?[0-9a-f]{2,8}[ ,:-]+){4}", re.IGNORECASE
)
_HINTS = (
    (r"[“”‘’„]", 'use plain quotes ("), not typographic ones'),
    (r'=\s*"[^"]*\\', "a backslash in double quotes starts an escape; put a Windows path in single quotes"),
    (r"=\s*[-+]?\d+,\d", "use a point for decimals, and _ to group digits"),
    (
        r"=\s*(?:[\d._]+\s*[kKmMgG/:]|(?!true|false)[A-Za-z/~.])",
        'put text, and a number with a unit, in "quotes"',
    ),
    (r"^\s*\[channel\]", "write [[channel]] above each channel"),
    (r"^\s*(?://|;)", "a comment starts with #"),
)


def _tidy(token: re.Match[str]) -> str:
    """Mend `True` and pasted no-break spaces, which TOML refuses but which can mean only one thing."""
    return token["kept"] or (token["flag"] or " ").lower()


def _syntax_error(error: tomllib.TOMLDecodeError, text: str) -> InputError:
    reason, _, place = str(error).rpartition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", place)) else len(lines)
    line = lines[number - 1].strip()[:120]
    hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
    quoted = "" if _MAY_HOLD_A_SECRET.search(line) else f": {line!r}"
    return InputError(f"line {number} is not valid TOML ({reason:.120}){quoted}{hint}")


def parse_toml(data: bytes) -> dict[str, Any]:
    text = _TOKEN.sub(_tidy, decode_text(data))
    bare = re.sub(_TEXT_OR_COMMENT, "", text)
    if sum(map(bare.count, "=,[.")) > MAX_CONFIG_ITEMS:
        raise InputError(
            f"the config has more than the limit of {MAX_CONFIG_ITEMS:,} keys, channels and values"
        )
    try:
        if _LONG_KEY.search(bare):
            raise RecursionError
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text) from None
    except (RecursionError, ValueError):
        raise InputError("the config is nested too deeply, or has a number too long") from None
    # A comment may be in any code page. In a value, there is no telling which letter was meant.
    for token in _TOKEN.finditer(text):
        if "\ufffd" in token[0] and not token[0].startswith("#"):
            number = text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {number} has a character that is not UTF-8; save the file as UTF-8")
    return document


def parse_config(data: bytes, folder: Path | None = None) -> Config:
    """The config in `data`. Files that it reads are looked for in `folder` first."""
    if len(data) > MAX_CONFIG_BYTES:
        raise InputError(f"the config is larger than the limit of {MAX_CONFIG_BYTES >> 20} MiB")
    return validate_config(parse_toml(data), folder)


def validate_config(document: dict[str, Any], folder: Path | None = None) -> Config:
    try:
        return Config.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        raise InputError(describe(error, Config, document)) from None


def load_config(path: str | os.PathLike[str], *, plan: str | None = None) -> Config:
    """The config at `path`, or on standard input for `-`, with `plan` in place of its own if one is given.

    Raises `InputError`. Whether the channels fit the band is left to `Config.tuning` and `check_channels`,
    since a recording's header may override the config's centre and rate.
    """
    try:
        if os.fspath(path) == "-":
            config = parse_config(sys.stdin.buffer.read(MAX_CONFIG_BYTES + 1))
        else:
            with Path(path).open("rb") as file:
                config = parse_config(file.read(MAX_CONFIG_BYTES + 1), Path(path).parent)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config if plan is None else config.with_plan(plan)
