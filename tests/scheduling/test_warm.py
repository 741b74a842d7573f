import json
import subprocess
import sys

import pytest

from rxd import Channel
from rxd.receiver import attempt
from rxd.scheduling import warm, warm_up
from rxd.scheduling.exercises import BURSTS, EXERCISES, needed_for

LATE_KERNELS = """
import json, sys
import rxd, rxd.scheduling

def loaded():
    modules = [module for name, module in list(sys.modules.items()) if "rxd." in name]
    kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "py_func")]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

rxd.scheduling.warm_up()
warm = loaded()
for path, rate_hz, bandwidth_hz in json.load(sys.stdin):
    list(rxd.decode_file(path, rxd.Channel(bandwidth_hz=bandwidth_hz), sample_rate_hz=rate_hz, center_hz=0))
for coding in ("none", "fec"):
    samples = rxd.modulate(bytes(30), 250e3, coding=coding)
    rxd.decode(samples, 250e3, [rxd.Channel(), rxd.Channel(receiver="coherent")])
print(len(warm) > 10, sorted(loaded() - warm))
"""


def test_no_burst_waits_for_a_kernel_after_the_warm_up(recordings):
    folder = recordings / "real-air"
    files = [
        (str(folder / entry["file"]), entry["sample_rate_hz"], entry.get("bandwidth_hz", 125e3))
        for entry in json.loads((folder / "manifest.json").read_text())
    ]
    command = [sys.executable, "-c", LATE_KERNELS]
    assert subprocess.check_output(command, input=json.dumps(files), text=True) == "True []\n"


def test_a_kernel_that_fails_inside_a_burst_fails_the_warm_up(monkeypatch):
    def fail(*_):
        raise TypeError("cannot compile")

    monkeypatch.setattr(attempt.LockedBurst, "read", fail)
    with pytest.raises(RuntimeError, match=r"(?s)self-test.*cannot compile"):
        warm_up()


def test_only_what_the_channels_need_is_compiled():
    assert needed_for(None) == list(EXERCISES)
    assert needed_for([Channel(waveforms=("lora",))]) == [
        "channel filter",
        "detector",
        BURSTS,
        "fading model",
    ]
    assert "LDPC decoder" in needed_for([Channel(waveforms=("lora",)), Channel()])


@pytest.mark.parametrize("interpreter", [sys.executable, "/no/such/python"])
def test_a_first_start_reports_each_part_once_even_if_no_child_can_run(monkeypatch, tmp_path, interpreter):
    monkeypatch.setattr(warm, "cache_folder", lambda: tmp_path)  # Only the markers are missing.
    monkeypatch.setattr(sys, "executable", interpreter)
    lines, channels = [], [Channel(waveforms=("lora",))]
    assert not warm.is_compiled(channels)
    for _ in range(2):
        warm_up(channels, cores=2, on_progress=lines.append)
    assert sorted(line.partition(": ")[2] for line in lines) == sorted(needed_for(channels))
    assert lines[-1].startswith("compiled 4 of 4")
    assert warm.is_compiled(channels)
    assert not warm.is_compiled()
