"""The README, docs/radios.md and docs/transmit.md say what rxd does."""

import re
from pathlib import Path

import pytest

from rxd.cli.main import build_parser
from rxd.config import Config
from rxd.config.loading import parse_config

DOCS = Path(__file__).parents[2] / "docs"
PAGES = "".join((DOCS / name).read_text() for name in ("radios.md", "transmit.md", "../README.md"))
CONFIGS = re.findall(r"```toml\n(.*?)```", PAGES, re.DOTALL)
COMMANDS = re.findall(r"(?m)^rxd (\w+ --[^#>\n]*)", PAGES)


@pytest.mark.parametrize("text", CONFIGS, ids=range(len(CONFIGS)))
def test_the_configs_are_valid(text):
    config = parse_config(text.encode())
    assert config.tuning()
    assert config.source.unused_keys() == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_have_these_flags(command):
    """They are only parsed, since they name real radios."""
    words = command.split()
    assert build_parser(words[0]).parse_args(words).command == words[0]


def test_the_walk_through_listens_where_it_says_a_node_sends():
    plan, megahertz = re.search(r"(?s)--plan (\S+).*?That plan listens on (\S+) MHz", PAGES).groups()
    assert [channel.frequency_hz for channel in Config(plan=plan).channels()] == [float(megahertz) * 1e6]
