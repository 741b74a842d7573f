import pytest

from rxd.receiver import attempt
from rxd.scheduling import warm_up


def test_a_kernel_that_fails_inside_a_burst_fails_the_warm_up(monkeypatch):
    def fail(*_):
        raise TypeError("cannot compile")

    monkeypatch.setattr(attempt.LockedBurst, "read", fail)
    with pytest.raises(RuntimeError, match=r"(?s)self-test.*cannot compile"):
        warm_up()
