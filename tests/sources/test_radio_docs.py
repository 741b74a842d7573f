"""docs/radios.md says what rxd does."""

import re
from pathlib import Path

import pytest

from tests.support.daemon import run_rxd

PAGE = (Path(__file__).parents[2] / "docs/radios.md").read_text()
CONFIGS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("text", CONFIGS, ids=range(len(CONFIGS)))
def test_the_configs_are_valid(tmp_path, text):
    (tmp_path / "rxd.toml").write_text(text)
    result = run_rxd("check", "--config", tmp_path / "rxd.toml")
    assert result.returncode == 0, result.stderr
