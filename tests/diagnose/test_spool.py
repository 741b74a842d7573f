import tempfile
import threading
from contextlib import closing

import numpy as np
import pytest

from rxd.diagnose.spool import Spool
from rxd.diagnose.streams import BLOCK_SAMPLES
from rxd.errors import InputError
from tests.support.signals import Memory

SAMPLES = np.arange(3 * BLOCK_SAMPLES + 5).astype(np.complex64)


def read(stream):
    blocks = [block.samples for block in stream.blocks(50_000)]
    assert all(len(block) <= 50_000 for block in blocks)
    return np.concatenate([SAMPLES[:0], *blocks])


def refuse(**_):
    raise OSError("read-only")


@pytest.mark.parametrize("disk", ["good", "full", "absent"])
@pytest.mark.parametrize("most", [BLOCK_SAMPLES, 10 * BLOCK_SAMPLES])
def test_a_spooled_pipe_loses_and_repeats_nothing(monkeypatch, disk, most):
    makers = {"absent": refuse, "full": lambda **options: open("/dev/full", "r+b", **options)}  # noqa: PTH123, SIM115
    monkeypatch.setattr(tempfile, "TemporaryFile", makers.get(disk, tempfile.TemporaryFile))
    with closing(Spool(Memory(SAMPLES, 1e6, seekable=False), most)) as spool:
        spool.fill()
        kept = 0 if disk == "full" else most
        for _ in range(2):
            assert np.array_equal(read(spool.head()), SAMPLES[:kept])
        assert np.array_equal(read(spool), SAMPLES)
        assert spool.whole == (kept > len(SAMPLES))


def test_a_slow_pipe_is_not_waited_for():
    with closing(Spool(Memory(SAMPLES, 1e6, seekable=False), 1 << 30)) as spool:
        spool.fill(patience_s=0)
        assert (spool.kept_samples, spool.ended) == (BLOCK_SAMPLES, False)


class Radio(Memory):
    """A pipe that tells when it has been read to its end, and may then fail."""

    def __init__(self, error=None):
        super().__init__(SAMPLES, 1e6, seekable=False)
        self.drained, self.error = threading.Event(), error

    def blocks(self, max_samples):
        yield from super().blocks(max_samples)
        self.drained.set()
        if self.error:
            raise self.error


@pytest.mark.parametrize("backlog", [2 * BLOCK_SAMPLES, 10 * BLOCK_SAMPLES])
def test_a_radio_is_read_on_while_its_start_is_searched(backlog):
    with closing(Spool(radio := Radio(), BLOCK_SAMPLES)) as spool:
        spool.fill()
        head = spool.head()
        spool.keep_filling(backlog)
        assert backlog < len(SAMPLES) or radio.drained.wait(30)
        assert np.array_equal(read(head), SAMPLES[:BLOCK_SAMPLES])
        assert np.array_equal(read(spool), SAMPLES)


def test_a_failure_in_the_background_comes_after_the_samples_before_it():
    with closing(Spool(radio := Radio(InputError("cut")), BLOCK_SAMPLES)) as spool:
        spool.keep_filling(1 << 30)
        assert radio.drained.wait(30)
        blocks = []
        with pytest.raises(InputError, match="cut"):
            blocks.extend(spool.blocks(BLOCK_SAMPLES))
        assert sum(len(block.samples) for block in blocks) == len(SAMPLES)
