"""Any radio with a SoapySDR driver, as a transmitter."""

import contextlib
import math
import time

from rxd.arrays import Samples
from rxd.config.source import soapy_arguments
from rxd.config.tuning import known_radio
from rxd.errors import InputError
from rxd.sending.base import UNDERFLOW, Offer, Playout, Tuning, padded_part
from rxd.sending.stopping import Stop
from rxd.sources import soapy_library as soapy
from rxd.sources import soapy_settings
from rxd.sources.base import SourceError
from rxd.sources.limits import at_least, covers, describe
from rxd.units import format_hz

_USUAL_PIECE_SAMPLES = 4096  # for a driver that does not say how many it likes at a time
_LEAD_S = 0.03  # of zeros before a burst: the LO settles, and the driver's queue gets a head start
_TAIL_S = 0.005  # of zeros after it, which push it through the radio's filters
_WRITE_TIMEOUT_S = 0.1  # short, so that a stop is prompt
_STALLED_S = 3.0  # a driver that takes nothing for this long has lost its radio
# Stopping a stream drops what is queued, and no driver says when a burst has left. Behind the driver's own
# queue, libhackrf has four more pieces on their way over USB, and the radio is playing a fifth.
_PIECES_IN_FLIGHT = 5
_DRAIN_MARGIN_S = 0.02
_CLOCK_SLACK_S = 0.002
_MOST_EVENTS = 1024  # read at a time; more than any driver queues
_FAILED_PUSH = 3  # SoapyPlutoSDR returns a log level in place of an error, which reads as this count
_DROPPED = "the driver failed to pass some of it to the radio"


class SoapyTransmitter:
    """A `Transmitter`. Each burst has a stream of its own, since only closing one turns some radios' LO off.

    With `one_stream` it keeps a single stream instead: a new one can disturb a receiver on the same radio.
    """

    def __init__(self, device: str, antenna: str | None = None, *, one_stream: bool = False) -> None:
        self._arguments = soapy_arguments(device)
        self._name = device
        self._antenna = antenna
        self._one_stream = one_stream
        self._opened: soapy.Device | None = None
        self._radio = ""
        self._rate_hz = 0.0
        self._piece_samples = _USUAL_PIECE_SAMPLES
        self._whole_writes = self._partial_writes = 0

    @property
    def _device(self) -> soapy.Device:
        if self._opened is None:
            raise SourceError("the radio is not open")
        return self._opened

    def open(self) -> Offer:
        self._opened = device = soapy.open_device(self._arguments, 0, soapy.TX)
        if not device.channel_count():
            raise InputError(f"{self._name} only receives; it cannot transmit")
        gains_db = device.gain_span()
        device.call("setGain", gains_db.low)
        if self._antenna is not None:
            soapy_settings.set_antenna(device, "--antenna", self._antenna)
        named = self._arguments.get("remote:driver") or self._arguments["driver"]
        self._radio = known_radio(device.key("getDriverKey"), named)
        description = f"{device.key('getHardwareKey') or named} ({self._name})"
        rates_hz = device.spans("getSampleRateRange")
        return Offer(description, self._radio, rates_hz, gains_db, bool(device.call("getFullDuplex")))

    def tune(self, wanted: Tuning, filter_hz: float) -> Tuning:
        device = self._device
        # Some drivers echo any frequency. A receiver would then hear nothing, but a transmitter would be
        # on the air somewhere else.
        if not covers(reach := device.spans("getFrequencyRange"), wanted.center_hz):
            raise InputError(
                f"this radio cannot send near {format_hz(wanted.center_hz)}; "
                f"it takes {describe(reach, format_hz)}"
            )
        self._rate_hz = soapy_settings.set_rate(device, wanted.sample_rate_hz)
        center_hz = soapy_settings.set_center(device, wanted.center_hz)
        if filters := device.spans("getBandwidthRange"):
            with contextlib.suppress(SourceError):  # the driver's own choice will do
                device.call("setBandwidth", at_least(filters, filter_hz))
        self._piece_samples = device.set_up({}) or _USUAL_PIECE_SAMPLES
        if self._one_stream:
            device.activate()
        else:
            device.stop()  # so that an LO that was on from the start is off until the first burst
        return Tuning(self._rate_hz, center_hz)

    def set_gain(self, gain_db: float) -> None:
        self._device.call("setGain", gain_db)

    def send(self, samples: Samples, stop: Stop) -> str | None:
        if self._one_stream:
            return self._send(samples, stop)
        try:
            self._device.set_up({})
            self._device.activate()
            return self._send(samples, stop)
        finally:
            self._device.stop()

    def close(self) -> None:
        device, self._opened = self._opened, None
        if device is not None:
            device.close()

    def _send(self, samples: Samples, stop: Stop) -> str | None:
        """Writes whole pieces only: SoapyHackRF ignores END_BURST, and keeps a part of a piece back."""
        length = self._piece_samples
        piece_s = length / self._rate_hz
        starts = range(
            -math.ceil(_LEAD_S / piece_s) * length, len(samples) + round(_TAIL_S * self._rate_hz), length
        )
        playout, damage = Playout(self._rate_hz), None
        for start in starts:
            if start == 0:  # a radio also underflows when it is idle, which harms nothing
                self._underflowed()
            outcome = self._write(padded_part(samples, start, length), stop, ends_burst=start == starts[-1])
            playout.wrote(length)
            if start == 0:
                playout.starved_s = 0.0
            if 0 <= start < len(samples):
                # A driver may hold a write until the radio asks for it, so the clock can be a piece out.
                late = playout.starved_s > piece_s + _CLOCK_SLACK_S
                outcome = outcome or (UNDERFLOW if self._underflowed() or late else None)
            damage = damage or outcome
            if outcome == _DROPPED:
                break
        stop.sleep_until(playout.empty_at_s + _PIECES_IN_FLIGHT * piece_s + _DRAIN_MARGIN_S)
        return damage

    def _write(self, piece: Samples, stop: Stop, *, ends_burst: bool) -> str | None:
        """Offer the piece until the driver has taken all of it. Returns None, or what went wrong."""
        damage, progress_s = None, time.monotonic()
        while len(piece):
            stop.check()
            result = self._device.write(piece, soapy.END_BURST * ends_burst, _WRITE_TIMEOUT_S)
            if self._is_failed_push(result, len(piece)):
                return _DROPPED
            if result > 0:
                self._whole_writes += result == len(piece)
                self._partial_writes += result < len(piece)
                piece, progress_s = piece[result:], time.monotonic()
            elif result not in (0, soapy.TIMEOUT, soapy.UNDERFLOW):
                raise SourceError(f"writeStream failed: {soapy.error_name(result)}")
            elif time.monotonic() - progress_s > _STALLED_S:
                raise SourceError(f"the radio has taken no samples for {_STALLED_S:g} s")
            elif result == soapy.UNDERFLOW:
                damage = UNDERFLOW
        return damage

    def _is_failed_push(self, result: int, offered: int) -> bool:
        """That driver takes a whole piece or fails, which also gives it away under another name."""
        only_takes_whole = self._whole_writes > 0 and self._partial_writes == 0
        return result == _FAILED_PUSH < offered and (self._radio == "plutosdr" or only_takes_whole)

    def _underflowed(self) -> bool:
        """Whether the driver has reported a gap since the last call. Many drivers report nothing."""
        found = False
        for _ in range(_MOST_EVENTS):
            event = self._device.next_event()
            if event not in (0, soapy.UNDERFLOW, soapy.TIME_ERROR):
                break
            found = found or event != 0
        return found
