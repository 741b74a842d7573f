"""The ADALM-Pluto as a transmitter, through pyadi-iio."""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import structlog

from rxd.arrays import Samples
from rxd.config.source import PLUTO_MAX_RATE_HZ, PLUTO_MIN_RATE_HZ
from rxd.errors import InputError
from rxd.sending.base import UNDERFLOW, Offer, Playout, Tuning, padded_part
from rxd.sending.stopping import Stop
from rxd.sources import libiio, pluto
from rxd.sources.base import SourceError
from rxd.sources.limits import Span, nominal_rate_hz
from rxd.units import format_hz

log = structlog.get_logger()

T = TypeVar("T")

_GAINS_DB = Span(-89.75, 0.0)
_GAIN_STEP_DB = 0.25
_MAX_BANDWIDTH_HZ = 40e6
_FULL_SCALE, _WORD_STEP = 2047, 16  # the converter takes the top 12 bits of each 16-bit word
_UNDERFLOW_BIT = 0x1
_LEAD_S = 0.01  # of zeros before a burst, while the LO settles
_TAIL_S = 0.005  # of zeros after it, which push it through the radio's filters
# A burst that fits in one buffer cannot underflow. A write may wait for one buffer to play, and that must
# stay well within the half of `pluto.TIMEOUT_MS` that the radio is given.
_MAX_BUFFER_S = 0.25
_MAX_BUFFER_SAMPLES = 1 << 21  # half of the largest block that the radio's kernel allows
_START_S = 0.005  # allowed for a written buffer to start playing
_DRAIN_MARGIN_S = 0.02


class PlutoTransmitter:
    """A `Transmitter`. Between bursts it has no buffer, and its LO is off."""

    def __init__(self, uri: str) -> None:
        self._uri = uri
        self._rate_hz = 0.0
        self._may_be_emitting = False
        self.radio: Any = None  # a receiver on the same Pluto shares this

    def open(self) -> Offer:
        return self._attempt(f"cannot open the Pluto at {self._uri}", self._open)

    def tune(self, wanted: Tuning, filter_hz: float) -> Tuning:
        return self._attempt(f"cannot tune the Pluto at {self._uri}", partial(self._tune, wanted, filter_hz))

    def set_gain(self, gain_db: float) -> None:
        self._attempt(f"lost the Pluto at {self._uri}", partial(self._set_gain, gain_db))

    def send(self, samples: Samples, stop: Stop) -> str | None:
        lost = f"lost the Pluto at {self._uri}"
        damage = self._attempt(lost, partial(self._send, samples, stop))
        self._attempt(lost, self._silence)
        return damage

    def close(self) -> None:
        try:
            if self.radio is not None:
                self._attempt("cannot silence the Pluto", self._silence)
        except SourceError:
            self._silence_over_a_new_connection()
        self._release()

    def _silence_over_a_new_connection(self) -> None:
        """A libiio context never reconnects, but the radio may still be there, with its LO on."""
        if not self._may_be_emitting:
            return
        self._release()
        try:
            self.open()
        except (SourceError, InputError) as error:
            log.error("the Pluto may still leak its carrier: unplug it", reason=str(error))

    def _release(self) -> None:
        # The buffer must go before its context, or libiio reads freed memory.
        if self.radio is not None:
            self.radio.tx_destroy_buffer()
            self.radio = None

    @staticmethod
    def _attempt(words: str, work: Callable[[], T]) -> T:
        """Errors are raised anew, because the first one's traceback would keep the buffer alive."""
        try:
            return work()
        except InputError as error:
            failure: Exception = InputError(str(error))
        except Exception as error:
            if not (isinstance(error, OSError | KeyError) or type(error) is Exception):  # as pyadi-iio raises
                raise
            failure = SourceError(f"{words}: {libiio.explain(error)}")
        raise failure

    def _open(self) -> Offer:
        self.radio = radio = libiio.import_adi().Pluto(self._uri)
        radio.ctx.set_timeout(pluto.TIMEOUT_MS)
        self._set_gain(_GAINS_DB.low)
        # Closing a buffer hands the converter back to the FPGA's tone generators, even if rxd is killed.
        radio.dds_scales = [0] * len(radio.dds_scales or ())
        self._silence()
        description = f"{radio.ctx.attrs.get('hw_model', 'ADALM-Pluto')} at {self._uri}"
        return Offer(description, "pluto", ((PLUTO_MIN_RATE_HZ, PLUTO_MAX_RATE_HZ),), _GAINS_DB, True)

    def _tune(self, wanted: Tuning, filter_hz: float) -> Tuning:
        radio = self.radio
        # Setting the rate reloads the filters of both directions, which disturbs a receiver on this Pluto.
        self._rate_hz = nominal_rate_hz(wanted.sample_rate_hz, float(radio.sample_rate))
        if self._rate_hz != wanted.sample_rate_hz:
            self._rate_hz = pluto.set_rate(radio, wanted.sample_rate_hz)
        # Another program may have left the FPGA multiplying the rate by eight, which `sample_rate` hides.
        with contextlib.suppress(KeyError):  # firmware without that filter
            if radio.tx_int8_filter_en:
                radio.tx_int8_filter_en = False
        with pluto.refusal(f"to send near {format_hz(wanted.center_hz)}", pluto.TUNING_RANGE):
            radio.tx_lo = round(wanted.center_hz)
        radio.tx_rf_bandwidth = round(min(max(filter_hz, pluto.MIN_BANDWIDTH_HZ), _MAX_BANDWIDTH_HZ))
        return Tuning(self._rate_hz, float(radio.tx_lo))

    def _set_gain(self, gain_db: float) -> None:
        self.radio.tx_hardwaregain_chan0 = math.floor(gain_db / _GAIN_STEP_DB) * _GAIN_STEP_DB

    def _power_lo(self, on: bool) -> None:
        self.radio._set_iio_attr("altvoltage1", "powerdown", True, int(not on))

    def _silence(self) -> None:
        self._power_lo(False)  # first, since it also silences whatever is still queued
        self._may_be_emitting = False
        self.radio.tx_destroy_buffer()
        self.radio.disable_dds()

    def _send(self, samples: Samples, stop: Stop) -> str | None:
        # The first write fixes a buffer's length, so each burst gets a buffer that divides it evenly.
        lead = round(_LEAD_S * self._rate_hz)
        total = lead + len(samples) + round(_TAIL_S * self._rate_hz)
        buffers = math.ceil(total / min(_MAX_BUFFER_S * self._rate_hz, _MAX_BUFFER_SAMPLES))
        length = pluto.BUFFER_STEP_SAMPLES * math.ceil(total / buffers / pluto.BUFFER_STEP_SAMPLES)

        playout = Playout(self._rate_hz)
        self._may_be_emitting = True
        self._power_lo(True)
        for index in range(buffers):
            stop.check()
            part = padded_part(samples, index * length - lead, length)
            self.radio.tx(np.rint(part * _FULL_SCALE) * _WORD_STEP)
            playout.wrote(length)
            if index == 0 and buffers > 1:
                time.sleep(_START_S)
                self._take_underflow_flag()  # an idle converter raises it all the time
        damaged = buffers > 1 and (self._take_underflow_flag() or playout.starved_s > _START_S)
        stop.sleep_until(playout.empty_at_s + _DRAIN_MARGIN_S)  # closing a buffer drops what is queued
        return UNDERFLOW if damaged else None

    def _take_underflow_flag(self) -> bool:
        """Read and clear it. False on firmware without register access, where the clock must do."""
        try:
            status = self.radio._txdac.reg_read(pluto.STATUS_REGISTER)
            self.radio._txdac.reg_write(pluto.STATUS_REGISTER, _UNDERFLOW_BIT)
        except OSError as error:
            if error.errno in libiio.LINK_ERRORS:
                raise
            return False
        return bool(status & _UNDERFLOW_BIT)
