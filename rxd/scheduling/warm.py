"""Loading the kernels before the first sample, so that no burst waits for the compiler."""

import contextlib
from pathlib import Path

import numba
import numpy as np

from rxd.channel import Channel
from rxd.compiler.jit import cache_folder, sources_digest
from rxd.dsp.peaks import peak_probability
from rxd.dsp.symbols import PEAKS
from rxd.receiver.decoding import ldpc
from rxd.scheduling.receiver import Receiver
from rxd.transmit import add_noise, lora_frame, psk_css_frame, render

_BANDWIDTH_HZ = 125e3


def _marker() -> Path | None:
    folder = cache_folder()
    return folder / f"compiled-{sources_digest()}-{numba.__version__}" if folder else None


def is_compiled() -> bool:
    """Whether `warm_up` will find its work on disk."""
    marker = _marker()
    return marker is not None and marker.exists()


def warm_up() -> None:
    """Receive a frame of each waveform, and call what only a failing one or the coherent receiver needs.

    Raises `RuntimeError` if the frames do not come out.
    """
    ldpc.warm_up()
    peak_probability(np.ones((2, PEAKS), np.float32), np.arange(PEAKS), 1.0, 1.0)
    frames = (psk_css_frame(b"rxd", 7), lora_frame(b"rxd", 7))
    samples = np.concatenate([render(frame, _BANDWIDTH_HZ, 2 * _BANDWIDTH_HZ).samples for frame in frames])
    add_noise(samples, 2.0, np.random.default_rng(0))
    receiver = Receiver([Channel(sfs=(7,))], 2 * _BANDWIDTH_HZ)
    bursts = receiver.feed(samples) + receiver.finish()
    # A lane contains each burst's exceptions, so a kernel that fails to compile shows only in the results.
    if [burst.packet and burst.packet.payload for burst in bursts] != [b"rxd"] * len(frames):
        causes = [burst.error or str(burst.outcome) for burst in bursts if not burst.packet]
        raise RuntimeError(
            "the receiver failed its self-test: " + (", ".join(causes) or "a frame was missed")
        )
    if (marker := _marker()) and not marker.exists():
        with contextlib.suppress(OSError):
            marker.touch()
