import threading

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rxd.service.ring import Ring


def numbered(start, count):
    """Samples that hold their own number plus one, so that none looks like a gap."""
    return np.arange(start + 1, start + count + 1).astype(np.complex64)


STEPS = st.lists(
    st.tuples(st.sampled_from(["write", "write", "read", "read", "skip", "shed"]), st.integers(1, 40)),
    max_size=60,
)


@given(capacity=st.integers(1, 50), history=st.integers(0, 50), steps=STEPS)
def test_every_sample_keeps_its_number_and_every_loss_is_counted(capacity, history, steps):
    ring = Ring(capacity, waits=False, history=history)
    position = offered = delivered = 0

    def read(most):
        nonlocal position, delivered
        block = ring.read(1, most, 0)
        if block is None:
            return False
        position += block.lost_before
        np.testing.assert_array_equal(block.samples, numbered(position, len(block.samples)))
        if len(block.samples):
            np.testing.assert_array_equal(ring.copy(position, position + len(block.samples)), block.samples)
        position += len(block.samples)
        delivered += len(block.samples)
        ring.release()
        return True

    for step, count in steps:
        if step == "write":
            ring.write(numbered(ring.head, count))
            offered += count
        elif step == "skip":
            ring.skip(count)
        elif step == "shed":
            ring.shed()
        else:
            read(count)
        start = max(position - count, 0)
        if (past := ring.copy(start, position)) is not None:
            assert ((past == 0) | (past == numbered(start, position - start))).all()
    ring.close()
    while read(7):
        pass
    assert position == ring.head
    assert delivered + ring.samples_dropped == offered


def test_a_waiting_writer_loses_nothing():
    ring = Ring(16, waits=True)

    def write():
        for start in range(0, 5000, 50):
            ring.write(numbered(start, 50))
        ring.close()

    threading.Thread(target=write).start()
    pieces = []
    while block := ring.read(1, 11):
        assert block.lost_before == 0
        pieces.append(block.samples.copy())
        ring.release()
    np.testing.assert_array_equal(np.concatenate(pieces), numbered(0, 5000))


def test_closing_frees_a_waiting_writer():
    ring = Ring(4, waits=True)
    writer = threading.Thread(target=ring.write, args=(numbered(0, 10),))
    writer.start()
    assert len(ring.read(4, 4).samples) == 4
    ring.close()
    writer.join(30)
    assert not writer.is_alive()


def test_samples_in_the_readers_hands_are_not_overwritten():
    ring = Ring(8, waits=False)
    ring.write(numbered(0, 8))
    block = ring.read(1, 8)
    ring.write(numbered(8, 5))
    ring.write(numbered(13, 5))
    np.testing.assert_array_equal(block.samples, numbered(0, 8))
    assert (ring.overruns, ring.samples_dropped, ring.head) == (1, 10, 18)


def test_a_long_gap_takes_no_room():
    ring = Ring(8, waits=False)
    ring.write(numbered(0, 4))
    ring.skip(10**15)
    ring.write(numbered(0, 4))
    blocks = [ring.read(1, 8), ring.read(1, 8)]
    assert [(block.lost_before, len(block.samples)) for block in blocks] == [(0, 4), (10**15, 4)]
    assert ring.samples_dropped == 0


def test_history_lasts_as_long_as_promised():
    ring = Ring(10, waits=True, history=30)
    for start in range(0, 100, 10):
        ring.write(numbered(start, 10))
        ring.read(1, 10)
        ring.release()
    ring.write(numbered(100, 10))
    np.testing.assert_array_equal(ring.copy(70, 100), numbered(70, 30))
    assert ring.copy(69, 100) is None


@given(st.lists(st.tuples(st.integers(1, 60), st.integers(0, 60)), max_size=30))
def test_a_ring_that_grows_keeps_every_sample_and_its_history(steps):
    ring, numbers = Ring(2000, waits=False, history=10, usual=40), np.arange(2000, dtype=np.complex64)
    for written, read in steps:
        ring.write(numbers[ring.head :][:written])
        start = ring.tail
        np.testing.assert_array_equal(ring.read(0, read).samples, numbers[start : ring.tail])
        ring.release()
        for back in (10, 45, 200):
            past = ring.copy(max(ring.tail - back, 0), ring.tail)
            assert past is not None or back > 10
            assert past is None or past.tolist() == numbers[max(ring.tail - back, 0) : ring.tail].tolist()
    assert ring.samples_dropped == 0
