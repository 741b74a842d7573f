"""A tree of HTML and SVG elements, in which text can never become markup.

The report writes a tree out as HTML. The live page gets it as JSON, and builds it node by node.
"""

from html import escape
from typing import NamedTuple


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    children: list["Element | str"]


def element(tag: str, *children: Element | str | None, **attributes: str) -> Element:
    """A child that is None is left out. `class_` gives `class`, and `aria_label` gives `aria-label`."""
    named = {name.removesuffix("_").replace("_", "-"): value for name, value in attributes.items()}
    return Element(tag, named, [child for child in children if child is not None])


def to_html(node: Element | str) -> str:
    if isinstance(node, str):
        return escape(node)
    attributes = "".join(f' {name}="{escape(value)}"' for name, value in node.attributes.items())
    return f"<{node.tag}{attributes}>{''.join(map(to_html, node.children))}</{node.tag}>"
