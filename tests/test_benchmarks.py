"""The benchmarks are too slow for CI, but must not rot."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from benchmarks import wrong_payloads

# These two run under the interpreter that has GNU Radio.
FOREIGN = {"peer_flowgraph", "peer_frames"}
NAMES = sorted({path.stem for path in Path(wrong_payloads.__file__).parent.glob("*.py")} - FOREIGN)


@pytest.mark.parametrize("name", NAMES)
def test_each_imports_and_says_what_it_is(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


@pytest.mark.parametrize("group", ["noise", "cut", "moving", "interfered", "no_crc"])
def test_each_group_of_wrong_payloads_makes_a_frame(group):
    *_, case = getattr(wrong_payloads, group)()
    samples, payloads = case.send(np.random.default_rng(0))
    assert len(samples) > 0 < len(payloads)
