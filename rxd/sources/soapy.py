"""Any radio that has a SoapySDR driver."""

import time
from collections.abc import Sequence

import numpy as np

from rxd.channel import Channel
from rxd.config.source import SourceConfig, soapy_arguments
from rxd.sources import soapy_library as soapy
from rxd.sources import soapy_settings
from rxd.sources.base import Block, SourceError, StreamInfo

_TIMEOUT_S = 0.1  # of one read: short, so that a stop is prompt
_MIN_READ_SAMPLES, _MAX_READ_SAMPLES = 1024, 2**20  # bounds on the size that the driver says it likes
# Some drivers hand over a packet at a time, and a block for each would cost more than the samples in it.
_MIN_BLOCK_S = 0.005
_IDLE_S = 0.005  # the least that an empty read takes, though the driver may return at once
_MAX_CORRUPT_READS = 5  # in a row; fewer are taken for a gap


class LossCounter:
    """Works out how many samples are missing before each read, from overflows and the device's clock."""

    _READS_TO_TRUST = 3  # some drivers' times are constant, or come from the host
    _SLACK_SAMPLES = 2  # times are rounded to nanoseconds
    _MAX_JUMP_S = 30.0  # longer than any driver's queue: the clock has been set

    def __init__(self, sample_rate_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._expected_ns: int | None = None
        self._agreeing_reads = 0
        self._overflowed = False

    def overflow(self) -> None:
        self._overflowed = True

    def lost_before(self, count: int, time_ns: int | None) -> int | None:
        """For a read of `count` samples: the number missing before it, or None for an unknown number."""
        lost = None if self._overflowed else 0
        if time_ns is not None and self._expected_ns is not None:
            jump_s = (time_ns - self._expected_ns) / 1e9
            jump = round(jump_s * self._sample_rate_hz)
            if abs(jump) <= self._SLACK_SAMPLES:
                self._agreeing_reads += 1
            elif self._agreeing_reads >= self._READS_TO_TRUST and jump > 0 and jump_s <= self._MAX_JUMP_S:
                lost = jump
            else:
                self._agreeing_reads = 0
        self._expected_ns = None if time_ns is None else time_ns + round(count * 1e9 / self._sample_rate_hz)
        self._overflowed = False
        return lost


class SoapySource:
    """A `Source`. An unplugged radio often gives only empty blocks, which the caller must time.

    Given `channels`, a rate or centre that the config leaves open is chosen again from what the radio offers.
    """

    def __init__(
        self, config: SourceConfig, sample_rate_hz: float, center_hz: float, channels: Sequence[Channel] = ()
    ) -> None:
        self._config = config
        self._channels = channels
        self._arguments = soapy_arguments(config.device or "")
        self._sample_rate_hz = sample_rate_hz
        self._center_hz = center_hz
        self._device: soapy.Device | None = None

    def open(self) -> StreamInfo:
        self.close()
        config, driver = self._config, self._arguments["driver"]
        self._device = device = soapy.open_device(self._arguments, config.rx_channel, soapy.RX)
        try:
            rate_hz, center_hz = soapy_settings.apply(
                device, config, self._sample_rate_hz, self._center_hz, self._channels
            )
            description = f"{device.key('getHardwareKey') or driver} ({config.device})"
            # Over UDP, SoapyRemote loses packets without telling its caller.
            defaults = {"remote:prot": "tcp"} if driver == "remote" else {}
            mtu = device.set_up(defaults | config.stream_args)
            device.activate()
        except BaseException:
            self.close()
            raise
        self._read_samples = min(max(mtu, _MIN_READ_SAMPLES), _MAX_READ_SAMPLES)
        self._block_samples = max(1, round(_MIN_BLOCK_S * rate_hz))
        self._buffer = np.empty(self._block_samples + self._read_samples, np.complex64)
        self._held: Block | None = None
        self._losses = LossCounter(rate_hz)
        self._corrupt_reads = 0
        return StreamInfo(rate_hz, center_hz, description)

    def read(self) -> Block:
        if self._device is None:
            raise SourceError("the radio is not open")
        started_s = time.monotonic()
        filled, lost = 0, None
        while filled < self._block_samples:
            piece, self._held = self._held or self._read_piece(self._device, filled), None
            if not len(piece.samples):
                break
            if not filled:
                lost = piece.lost_before
                self._buffer[: len(piece.samples)] = piece.samples  # a held piece lies further on
            elif piece.lost_before != 0:  # a gap can only come before a block
                self._held = piece
                break
            filled += len(piece.samples)
        if not filled:
            time.sleep(max(0.0, started_s + _IDLE_S - time.monotonic()))
        return Block(self._buffer[:filled], lost if filled else 0)

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            device.close()

    def _read_piece(self, device: soapy.Device, offset: int) -> Block:
        """One read into the buffer. A loss is reported with the first samples that follow it."""
        space = self._buffer[offset : offset + self._read_samples]
        result, flags, time_ns = device.read(space, _TIMEOUT_S)
        if result > 0:
            self._corrupt_reads = 0
            lost = self._losses.lost_before(result, time_ns if flags & soapy.HAS_TIME else None)
            if flags & soapy.END_ABRUPT:
                self._losses.overflow()
            return Block(space[:result], lost)
        self._corrupt_reads += result == soapy.CORRUPTION
        if result in (soapy.OVERFLOW, soapy.CORRUPTION) and self._corrupt_reads < _MAX_CORRUPT_READS:
            self._losses.overflow()
        elif result not in (0, soapy.TIMEOUT):
            raise SourceError(f"readStream failed: {soapy.error_name(result)}")
        return Block(space[:0])
