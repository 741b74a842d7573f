"""Ready-made channel plans. They are data: the TOML files beside this one."""

import functools
import re
import tomllib
from importlib import resources
from typing import Any

from rxd.channel import Channel
from rxd.config.channel import channels_from_tables
from rxd.config.problems import nearest
from rxd.errors import InputError


@functools.cache
def _plans() -> dict[str, dict[str, Any]]:
    files = sorted((f for f in resources.files(__name__).iterdir() if f.name.endswith(".toml")), key=str)
    return {name: plan for file in files for name, plan in tomllib.loads(file.read_text("utf-8")).items()}


def _letters(name: str) -> str:
    return re.sub(r"[\s_./:-]", "", name.lower())


def plan_names() -> tuple[str, ...]:
    return tuple(_plans())


def plan_name(spelling: str) -> str:
    """The plan's own name, from that or an alias in any letter case and with any separators."""
    names = {_letters(a): name for name, plan in _plans().items() for a in (name, *plan.get("aliases", ()))}
    if (wanted := _letters(spelling)) in names:
        return names[wanted]
    # "meshtastic-longfast" must not default to a region: the wrong one would be silent.
    regional = [
        name for name in plan_names() if re.sub(r"-(us|eu868)-", "", name) in (wanted, f"{wanted}longfast")
    ]
    close = " or ".join(regional) or names.get(nearest(wanted, list(names)) or "")
    guess = f"did you mean {close}? " if close else ""
    raise InputError(
        f"{spelling[:40]!r} is not a plan; {guess}`rxd check --list-plans` lists eu868, us915 and the rest"
    )


def plan_description(name: str) -> str:
    return str(_plans()[plan_name(name)]["description"])


@functools.lru_cache(maxsize=64)
def load_plan(name: str) -> tuple[Channel, ...]:
    """The plan's channels. Raises `InputError` for an unknown name."""
    plan = _plans()[plan_name(name)]
    shared = {"waveform": "lora", "lora": {"sync_word": plan["sync_word"]}}
    return channels_from_tables(
        [
            {**shared, "frequency_hz": f"{mhz} MHz", "bandwidth_hz": f"{group['khz']} kHz", "sf": group["sf"]}
            for group in plan["channels"]
            for mhz in group["mhz"]
        ]
    )
