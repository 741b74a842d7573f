"""What the stand-in radios hear: a loop of samples that plays on the wall clock, received or not.

`StandInPluto` and `StandInSoapy` share these members, so a test or benchmark can take either:

    source          the `[source]` keys that reach it
    settings()      what has been set since it was last plugged in or opened
    opens()         how many streams have been started
    delivered()     the (start, stop) sample numbers of each unbroken run that it has handed over
    overflow(s)     lose `s` seconds of samples, and flag it
    unplug(), plug()    drop the link and vanish; come back with factory settings
    stall(), resume()   deliver nothing, without an error; deliver again
"""

import dataclasses
import time

import numpy as np


class Air:
    """Sample number `n` is on the air at `epoch + n / sample_rate_hz`, in Unix time."""

    def __init__(self, samples, sample_rate_hz):
        self.samples = np.ascontiguousarray(samples, dtype=np.complex64)
        self.sample_rate_hz = sample_rate_hz
        self.period_s = len(self.samples) / sample_rate_hz
        self.epoch = time.time()

    def position(self):
        return int((time.time() - self.epoch) * self.sample_rate_hz)

    def time_of(self, sample):
        return self.epoch + sample / self.sample_rate_hz


def counting_air(sample_rate_hz):
    """Air in which each sample holds its own number, exactly, in 12-bit I and Q."""
    number = np.arange(2**22)
    return Air((number % 2048 + 1j * (number // 2048)) / 2048, sample_rate_hz)


def sample_numbers(samples):
    """The numbers, modulo 2**22, of samples from `counting_air`."""
    return np.rint(samples.real * 2048).astype(int) + 2048 * np.rint(samples.imag * 2048).astype(int)


def read_for(source, samples, limit_s=30):
    """Copies of the blocks that hold an open source's next `samples` samples, or a few more."""
    blocks, deadline = [], time.monotonic() + limit_s
    while samples > 0:
        assert time.monotonic() < deadline, "the source gave too few samples"
        block = source.read()
        blocks.append(dataclasses.replace(block, samples=block.samples.copy()))
        samples -= len(block.samples)
    return blocks
