"""Ready-made channel plans. They are data: the TOML files beside this one."""

import functools
import re

from rxd.channel import Channel
from rxd.config.plans import meshtastic
from rxd.config.plans.listed import listed_plans
from rxd.config.plans.plan import Plan, letters
from rxd.config.problems import nearest
from rxd.errors import InputError

_LONGEST_NAME = 80
_NETWORK_WORDS = ["meshtastic", "meshcore", "lorawan", "aprs"]


def plan_names() -> tuple[str, ...]:
    """Every plan, but those for one Meshtastic slot or channel name, and for all slots of one preset."""
    return (*dict.fromkeys(plan.name for plan in listed_plans().values()), *meshtastic.plan_names())


@functools.lru_cache(maxsize=64)
def find_plan(spelling: str) -> Plan:
    """The plan of that name or alias, in any letter case and with any separators. Raises `InputError`.

    A Meshtastic plan may end in `@` and the name of the primary channel, which is taken as it stands.
    """
    name, _, channel_name = spelling.partition("@")
    if len(spelling) <= _LONGEST_NAME and (plan := _look_up(letters(name), channel_name.strip() or None)):
        return plan
    # What follows the @ is not repeated, in case it is the channel's key.
    advice = "only a Meshtastic plan for one slot takes @NAME." if channel_name and _exists(name) else None
    words = [f"{name[:40]!r} is not a plan;", advice or _advice(name[:_LONGEST_NAME])]
    raise InputError(" ".join([*filter(None, words), "`rxd check --list-plans` lists them all"]))


def plan_name(spelling: str) -> str:
    return find_plan(spelling).name


def plan_description(name: str) -> str:
    return find_plan(name).description


def load_plan(name: str) -> tuple[Channel, ...]:
    """The plan's channels, which for a whole band are more than most radios cover."""
    return find_plan(name).channels


def _look_up(wanted: str, channel_name: str | None = None) -> Plan | None:
    if wanted.startswith("meshtastic"):
        return meshtastic.find_plan(wanted.removeprefix("meshtastic"), channel_name)
    return None if channel_name else listed_plans().get(wanted)


def _exists(name: str) -> bool:
    return _look_up(letters(name[:_LONGEST_NAME])) is not None


def _advice(name: str) -> str | None:
    """Mends a network's name or a preset's, but never a region: a plan for another would hear nothing."""
    wanted = letters(name)
    first_word = re.split(r"[^a-z]", name.strip().lower())[0]
    if not wanted.startswith(tuple(_NETWORK_WORDS)) and (network := nearest(first_word, _NETWORK_WORDS, 0.8)):
        wanted = network + wanted.removeprefix(first_word)
    if plan := _look_up(wanted) or _mistyped_number(wanted) or (wanted and _look_up(f"meshtastic{wanted}")):
        return f"did you mean {plan.name}?"
    if wanted.startswith("meshtastic"):
        return meshtastic.advice(wanted.removeprefix("meshtastic"))
    return "name the region, as in meshcore-eu868 or meshcore-us." if wanted == "meshcore" else None


def _mistyped_number(wanted: str) -> Plan | None:
    """The plan with the same letters and the same digits in another order, as "eu686" has."""

    def shape(name: str) -> tuple[str, frozenset[str]]:
        return re.sub("[0-9]", "0", name), frozenset(name)

    alike = {plan.name: plan for name, plan in listed_plans().items() if shape(name) == shape(wanted)}
    return alike.popitem()[1] if len(alike) == 1 else None
