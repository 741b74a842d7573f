"""Small pieces of work that between them call every kernel. Each runs without the others' kernels."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rxd.arrays import Samples
from rxd.channel import Channel
from rxd.dsp.chirps import Transmission
from rxd.dsp.peaks import peak_probability
from rxd.dsp.symbols import PEAKS
from rxd.receiver.cancellation.screening import RUN_CHIPS, measure_envelope
from rxd.receiver.channel_filter.channelizer import Channelizer
from rxd.receiver.channel_filter.inverse import Inverse
from rxd.receiver.channel_filter.stream import Extent, Stream
from rxd.receiver.decoding import ldpc
from rxd.receiver.detection.chips import decimate
from rxd.receiver.detection.detector import WINDOWS, Alarm, Detector
from rxd.receiver.effort import Effort
from rxd.receiver.fine_sync import unsteady
from rxd.receiver.report import Placement
from rxd.records import Burst
from rxd.scheduling.jobs import Jobs
from rxd.scheduling.neighbours import Neighbourhood
from rxd.scheduling.receiver import Receiver, modes_of
from rxd.transmit import add_noise, lora_frame, psk_css_frame, render

_CHANNEL, _SF, _PAYLOAD = Channel(sfs=(7,), waveforms=("lora",)), 7, b"rxd"
_RATE_HZ = 2 * _CHANNEL.bandwidth_hz
_NOISE_POWER = 2.0  # This puts the frame at 0 dB.


def _air() -> Samples:
    """A frame that starts at sample 0, in noise."""
    frame: Transmission = lora_frame(_PAYLOAD, _SF)
    samples = np.pad(render(frame, _CHANNEL.bandwidth_hz, _RATE_HZ).samples, (0, 4 << _SF))
    samples = samples[round(2 * frame.tail_chips) :]
    add_noise(samples, _NOISE_POWER, np.random.default_rng(0))
    return samples


def _check(bursts: list[Burst]) -> None:
    """A lane contains each burst's exceptions, so a kernel that cannot compile shows only in the results."""
    if [burst.packet and burst.packet.payload for burst in bursts] != [_PAYLOAD]:
        causes = ", ".join(burst.error or str(burst.outcome) for burst in bursts)
        raise RuntimeError(f"the receiver failed its self-test: {causes or 'it missed the frame'}")


def self_test() -> None:
    """Receive a frame through all the stages."""
    receiver = Receiver([_CHANNEL], _RATE_HZ)
    _check(receiver.feed(_air()) + receiver.finish())


def _filter() -> None:
    channelizer = Channelizer(_RATE_HZ, _CHANNEL.bandwidth_hz)
    inverse = Inverse(channelizer, _CHANNEL.bandwidth_hz)
    centre, _ = inverse.tune(0.0)
    channelizer.reserve(1, shared=False)
    channelizer.flush()
    inverse.rebuild(
        inverse.tuning(centre, inverted=False), 0, np.empty((1, 2 * inverse.hop_chips), np.complex64)
    )


def _detect() -> None:
    chips = np.zeros((2, 2 << _SF), np.float32)
    Detector(_SF).scan(chips, 0, decimate(np.ones(4 << _SF, np.complex64), chips, 0))
    measure_envelope(chips[0], chips[1], 0, RUN_CHIPS, RUN_CHIPS)


def _receive_burst() -> None:
    samples = _air()
    chips = len(samples) // 2
    stream = Stream(chips, Extent(1, chips), lambda _block, out: np.copyto(out, samples))
    jobs = Jobs(
        Placement(0, _CHANNEL, False, 0.0, 2.0), modes_of(_CHANNEL)[False], stream, effort=Effort.FULL
    )
    jobs.take([Alarm(_SF, WINDOWS - 1, 0.0, 0.0)])
    _check([burst for _, burst in Neighbourhood([jobs]).run_until(math.inf)])


def _track_phase_as_the_paper() -> None:
    peak_probability(np.ones((2, PEAKS), np.float32), np.arange(PEAKS), 1.0, 1.0)


def _shape_pulses() -> None:
    """Subtraction and the simulated radio need this."""
    render(psk_css_frame(_PAYLOAD, _SF), _CHANNEL.bandwidth_hz, _RATE_HZ)


BURSTS = "sync and decoding"
EXERCISES: dict[str, Callable[[], None]] = {
    "channel filter": _filter,
    "detector": _detect,
    BURSTS: _receive_burst,
    "fading model": unsteady.warm_up,
    "coherent receiver": _track_phase_as_the_paper,
    "pulse shaping": _shape_pulses,
    "LDPC decoder": ldpc.warm_up,
}


def needed_for(channels: Sequence[Channel] | None) -> list[str]:
    """The names of the exercises for these channels, or for any."""
    if channels is None:
        return list(EXERCISES)
    wanted = {
        "fading model": any(channel.receiver == "refined" for channel in channels),
        "coherent receiver": any(channel.receiver != "refined" for channel in channels),
        "pulse shaping": any("psk-css" in channel.waveforms for channel in channels),
        "LDPC decoder": any("psk-css" in channel.waveforms and not channel.raw for channel in channels),
    }
    return [name for name in EXERCISES if wanted.get(name, True)]
