"""Turns pydantic's findings into sentences that name the key and the remedy."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rxd.config.fields import leaves

MAX_PROBLEMS = 10

_SECRET_KEY = re.compile(r"password|secret|token", re.IGNORECASE)
_TABLE = "must be a table of keys"
_WORDING = {
    "model_type": _TABLE,
    "dict_type": _TABLE,
    "list_type": "must be a list",
    "tuple_type": "must be a list",
    "int_type": "must be a whole number",
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
    "float_type": "must be a number",
    "float_parsing": "must be a number",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
    "string_type": "must be text in quotes",
    "path_type": "must be a file name in quotes",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
# Other programs' names for the same thing, which spelling alone would not find.
_SYNONYMS = {
    "spreading_factor": "sf",
    "spreading_factors": "sf",
    "sfs": "sf",
    "bw": "bandwidth_hz",
    "freq": "frequency_hz",
    "rate": "sample_rate_hz",
    "fs": "sample_rate_hz",
    "ppm": "correction_ppm",
    "type": "kind",
    "driver": "device",
    "file": "path",
    "modulation": "waveform",
    "cr": "coding_rate",
    "broker": "server",
    "host": "server",
}


def _section(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    field = model.model_fields.get(key)
    kinds = leaves(field.annotation) if field else ()
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def all_keys(model: type[BaseModel], prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path of every key and table under `model`."""
    for key in model.model_fields:
        yield (*prefix, key)
        if inner := _section(model, key):
            yield from all_keys(inner, (*prefix, key))


def nearest(word: str, choices: list[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(word[:64].lower(), choices, 1, cutoff)), None)


def _unknown_key(root: type[BaseModel], tables: tuple[str, ...], key: str) -> str:
    known = list(all_keys(root))
    here = [path[-1] for path in known if path[:-1] == tables]
    word = _SYNONYMS.get(key.lower(), key.lower())
    homes = [path[:-1] for path in known if path[-1] == word]
    # A key that is right for another table needs a closer match to be taken for a misspelling here.
    close = nearest(word, here, 0.8 if homes else 0.6)
    if close:
        return f"unknown key; did you mean {close}?"
    if not homes:
        return f"unknown key; the keys here are {', '.join(here)}"
    if () in homes:
        return f"unknown key here; {word} belongs at the top of the file, above the first [table]"
    headings = ("[[channel]]" if home == ("channel",) else f"[{'.'.join(home)}]" for home in homes)
    return f"unknown key here; {word} belongs under {' or '.join(headings)}"


def _locate(finding: ErrorDetails, document: Any) -> list[str | int]:
    """The finding's path, without the steps that pydantic adds for unions and for lists of one."""
    path, node = [], document
    for step in finding["loc"]:
        if step in (node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()):
            node = node[step]
        elif not (finding["type"] == "missing" and step == finding["loc"][-1]):
            continue
        path.append(step)
    return path


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) >= 10**40:
        return "a number that long"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value!r:.60}" if isinstance(value, str) else str(value)


def _sentence(finding: ErrorDetails, root: type[BaseModel], keys: tuple[str, ...]) -> str:
    kind, context = finding["type"], finding.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown_key(root, keys[:-1], keys[-1])
    if kind == "missing":
        return "this key is required"
    if kind == "value_error":
        return f"{context['error']!s:.400}"
    text = _WORDING.get(kind) or finding["msg"].replace("Input should", "must")
    for bound in context.keys() & _BOUNDS.keys():
        text = f"must be {_BOUNDS[bound]} {context[bound]:.13g}"
    if not keys or keys[0] == "decode" or _SECRET_KEY.search(keys[-1]):
        return text
    value = finding["input"]
    if keys[-1] == "sample_rate_hz" and isinstance(value, int | float) and 0 < value < 100:
        return f'{text}, not {value}; it looks like MS/s: write "{value} MS/s"'
    return f"{text}, not {_shown(value)}"


def _dotted(path: list[str | int]) -> str:
    """`channel[2].sf`, counting tables from 1 as a reader of the file does."""
    while path and isinstance(path[-1], int) and path != ["channel", path[-1]]:
        path = path[:-1]
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{repr(step[:64])[1:-1]}" for step in path)
    return "".join(steps).removeprefix(".")


def describe(error: ValidationError, root: type[BaseModel], document: Any) -> str:
    """One line for each faulty key, unknown keys first: a misspelt key is often a missing one too."""
    findings = sorted(
        error.errors(include_url=False), key=lambda finding: finding["type"] != "extra_forbidden"
    )
    lines: dict[str, str] = {}
    for finding in findings:
        if len(lines) == MAX_PROBLEMS:
            lines[""] = "and more"
            break
        path = _locate(finding, document)
        keys = tuple(step for step in path if isinstance(step, str))
        lines.setdefault(_dotted(path), _sentence(finding, root, keys))
    return "\n  ".join(f"{key}: {text}" if key else text for key, text in lines.items())
