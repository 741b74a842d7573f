"""A link between two ideal radios, through loss, white noise and a crystal error, as fast as it computes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rxd.arrays import Samples
from rxd.blocks import Block
from rxd.channel import Channel
from rxd.linktest.ladder import Ladder
from rxd.linktest.link import QUIET_SYMBOLS, Exchange
from rxd.linktest.theory import Theory
from rxd.linktest.verdict import threshold_snr_db
from rxd.sending.placement import RMS, burst_samples
from rxd.sending.stopping import Stop
from rxd.service.pipeline import decode_recording
from rxd.sources.limits import Span
from rxd.transmit import Impairments, add_noise
from rxd.transmit.modulator import Modulation
from rxd.units import format_rate

_SAMPLES_PER_CHIP = 4
_NOISE_DBFS = -45.0  # in the channel
_SIGNAL_DBFS = 5.0  # at a gain of 0 dB, so that the highest gains overload the receiver
_CRYSTAL_PPM = 10.0
_IDEAL_FRAMES = 40  # a step, where real radios are compared with ideal ones
_MOST_CARRIER_ERROR = (
    1 / 8
)  # of the bandwidth, so that narrow channels stay well within the receiver's search


class SimulatedLink:
    """A `Link`, with a Pluto's scale of gains. It is also the recording that the pipeline plays."""

    gains_db = Span(-89.75, 0.0)

    def __init__(self, modulation: Modulation, channel: Channel, stop: Stop) -> None:
        self.sample_rate_hz = _SAMPLES_PER_CHIP * channel.bandwidth_hz
        self.center_hz = channel.frequency_hz
        self._modulation = modulation
        self._channel = channel
        self._stop = stop
        self._rng = np.random.default_rng(0)
        most_ppm = 1e6 * _MOST_CARRIER_ERROR * channel.bandwidth_hz / channel.frequency_hz
        self._crystal_ppm = min(_CRYSTAL_PPM, most_ppm)
        self._gain_db = 0.0
        self._payloads: Sequence[bytes] = ()
        self._frame_samples = self._clipped_samples = 0

    def exchange(self, gain_db: float, payloads: Sequence[bytes]) -> Exchange:
        self._gain_db, self._payloads = gain_db, payloads
        self._frame_samples = self._clipped_samples = 0
        bursts = list(decode_recording(self, [self._channel]))
        return Exchange(bursts, self._clipped_samples / self._frame_samples)

    def facts(self) -> dict[str, str]:
        return {
            "transmitter": f"simulated, with a crystal {self._crystal_ppm:.3g} ppm fast",
            "receiver": f"simulated, {format_rate(self.sample_rate_hz)}",
            "noise floor": f"{_NOISE_DBFS:.1f} dBFS",
        }

    def blocks(self, max_samples: int) -> Iterator[Block]:
        quiet = QUIET_SYMBOLS * _SAMPLES_PER_CHIP << self._modulation.sf
        for payload in self._payloads:
            self._stop.check()
            samples = self._received(payload, quiet)
            for start in range(0, len(samples), max_samples):
                yield Block(samples[start : start + max_samples])

    def _received(self, payload: bytes, quiet: int) -> Samples:
        impairments = Impairments(
            offset_hz=self._channel.frequency_hz * self._crystal_ppm * 1e-6,
            clock_offset_ppm=self._crystal_ppm,
            delay_samples=self._rng.uniform(0, quiet / 2),
            phase_rad=self._rng.uniform(0, math.tau),
        )
        frame = self._modulation.frame(payload)
        burst = burst_samples(frame, self._channel.bandwidth_hz, self.sample_rate_hz, impairments)
        samples = np.pad(burst, quiet // 2) * np.float32(10 ** ((_SIGNAL_DBFS + self._gain_db) / 20) / RMS)
        add_noise(samples, _SAMPLES_PER_CHIP * 10 ** (_NOISE_DBFS / 10), self._rng)
        parts = samples.view(np.float32)
        self._frame_samples += frame.chips * _SAMPLES_PER_CHIP
        self._clipped_samples += int(np.count_nonzero((np.abs(parts) > 1).reshape(-1, 2).any(axis=1)))
        np.clip(parts, -1, 1, out=parts)
        return samples


def ideal_threshold_db(
    modulation: Modulation, channel: Channel, theory: Theory, length: int, stop: Stop
) -> float | None:
    """The SNR at which rxd loses half of these frames with ideal radios."""
    link = SimulatedLink(modulation, channel, stop)
    ladder = Ladder(link, theory, length=length, frames=_IDEAL_FRAMES)
    ladder.cross_threshold(theory.threshold_db + _NOISE_DBFS - _SIGNAL_DBFS, *link.gains_db)
    return threshold_snr_db(ladder.steps())
