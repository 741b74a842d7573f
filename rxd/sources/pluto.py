"""The ADALM-Pluto, through pyadi-iio."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import structlog

from rxd.config.source import PLUTO_FACTORY_URI, PLUTO_MAX_RATE_HZ, PLUTO_MIN_RATE_HZ, SourceConfig
from rxd.errors import InputError
from rxd.sources import libiio
from rxd.sources.base import Block, SourceError, StreamInfo
from rxd.sources.limits import Span, checked_gain_db, nominal_frequency_hz, nominal_rate_hz
from rxd.units import format_hz, format_rate

log = structlog.get_logger()

NOMINAL_CRYSTAL_HZ = 40e6
TUNING_RANGE = "a stock one tunes 325 MHz to 3.8 GHz"
_FULL_SCALE = 2048  # samples are 12 signed bits, in the low end of each 16-bit word
MIN_BANDWIDTH_HZ, _MAX_BANDWIDTH_HZ = 200e3, 56e6
_SUSTAINED_RATE_HZ = 5e6  # about what USB 2.0 carries without gaps
# The radio gets half of this, which must exceed two of the longest buffers. A dead link costs twice this.
TIMEOUT_MS = 1500
# Register 0x88 of the FPGA's converter cores. A bit stays set until a 1 is written to it.
STATUS_REGISTER = 0x80000088
_OVERFLOW_BIT = 0x4
_ALL_STATUS_BITS = 0x6
BUFFER_STEP_SAMPLES = 4  # the DMA engine moves several samples at a time


class GapLocator:
    """Finds the buffer that follows an overflow.

    The radio raises its flag when its queue is full, so the missing samples lie behind the buffers that are
    still queued. Those arrive faster than real time, and there are at most `buffers` of them.
    """

    _LIVE_PACE = 0.8  # buffers that take this share of their own length to arrive were not waiting

    def __init__(self, buffers: int, buffer_s: float) -> None:
        self._buffers = buffers
        self._buffer_s = buffer_s
        self._flagged_at_s: float | None = None
        self._since_flag = 0

    def follows_gap(self, flagged: bool, now_s: float) -> bool:
        """Call once for each buffer, with the flag as read after it and the time that it arrived."""
        gap = False
        if self._flagged_at_s is not None:
            self._since_flag += 1
            live = now_s - self._flagged_at_s >= self._LIVE_PACE * self._since_flag * self._buffer_s
            gap = live or self._since_flag >= self._buffers
            if gap:
                self._flagged_at_s = None
        if flagged and self._flagged_at_s is None:
            self._flagged_at_s, self._since_flag = now_s, 0
        return gap


@contextlib.contextmanager
def refusal(setting: str, advice: str) -> Iterator[None]:
    """The radio answers a value that it cannot take with EINVAL, and a retry would not help."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ERANGE):
            raise
        raise InputError(f"the Pluto refuses {setting}; {advice}") from None


def set_rate(radio: Any, rate_hz: float) -> float:
    """Set the one rate that serves both directions, and return the rate that the radio took."""
    with refusal(format_rate(rate_hz), "it takes 521 kS/s to 61.44 MS/s"):
        if not PLUTO_MIN_RATE_HZ <= rate_hz <= PLUTO_MAX_RATE_HZ:
            raise OSError(errno.ERANGE, "out of range")
        radio.sample_rate = round(rate_hz)
    if rate_hz > _SUSTAINED_RATE_HZ:
        log.warning("a Pluto's USB link loses samples above about 5 MS/s", sample_rate_hz=rate_hz)
    return nominal_rate_hz(rate_hz, float(radio.sample_rate))


class PlutoSource:
    """A `Source`. A libiio context never reconnects, so each `open` builds everything anew.

    `shared` gives the connection of a transmitter on the same Pluto, since USB allows only one.
    """

    def __init__(
        self,
        config: SourceConfig,
        sample_rate_hz: float,
        center_hz: float,
        shared: Callable[[], Any] | None = None,
    ) -> None:
        self._shared = shared
        self._config = config
        self._sample_rate_hz = sample_rate_hz
        self._center_hz = center_hz
        self._uri = config.uri or ("usb:" if config.serial else PLUTO_FACTORY_URI)
        self._radio: Any = None
        self._gaps = GapLocator(config.buffers, config.buffer_s)
        self._streaming = False
        self._has_status = True

    def open(self) -> StreamInfo:
        self.close()
        adi = libiio.import_adi()
        uri = self._uri
        if uri == "usb:" and self._config.serial:
            uri = libiio.usb_uri(self._config.serial, libiio.scan("usb"))
        try:
            self._radio = self._shared() if self._shared else adi.Pluto(uri)
            return self._configure(uri)
        except InputError as error:
            failure: Exception = InputError(str(error))
        except Exception as error:  # pyadi-iio raises plain Exception
            failure = SourceError(f"cannot open the Pluto at {uri}: {libiio.explain(error)}")
        # Raised out here because the first error's traceback would keep the connection open.
        self.close()
        raise failure

    def read(self) -> Block:
        if self._radio is None:
            raise SourceError("the Pluto is not open")
        try:
            counts = self._radio.rx()
        except OSError as error:
            reason = libiio.explain(error)
        else:
            arrived_s = time.monotonic()
            samples = counts.astype(np.complex64)
            samples *= np.float32(1 / _FULL_SCALE)
            return Block(samples, None if self._gaps.follows_gap(self._take_flag(), arrived_s) else 0)
        raise SourceError(f"lost the Pluto at {self._uri}: {reason}")

    def close(self) -> None:
        # The buffer must go before its context, or libiio reads freed memory. The context goes with the
        # last reference to it, which is this one.
        if self._radio is not None:
            self._radio.rx_destroy_buffer()
            self._radio = None

    def _configure(self, uri: str) -> StreamInfo:
        config, radio = self._config, self._radio
        radio.ctx.set_timeout(TIMEOUT_MS)
        serial = radio.ctx.attrs.get("hw_serial", "")
        if config.serial and serial and serial.lower() != config.serial.lower():
            raise SourceError(f"its serial is {serial}, not {config.serial}")
        self._set_crystal()
        rate_hz = self._set_rate()
        with refusal(f"a centre of {format_hz(self._center_hz)}", TUNING_RANGE):
            radio.rx_lo = round(self._center_hz)
        bandwidth_hz = config.rf_bandwidth_hz or min(max(rate_hz, MIN_BANDWIDTH_HZ), _MAX_BANDWIDTH_HZ)
        with refusal(f"source.rf_bandwidth_hz = {bandwidth_hz:.0f}", "it takes 200 kHz to 56 MHz"):
            radio.rx_rf_bandwidth = round(bandwidth_hz)
        self._set_gain()  # after tuning, since the range depends on the band

        radio.rx_buffer_size = BUFFER_STEP_SAMPLES * round(config.buffer_s * rate_hz / BUFFER_STEP_SAMPLES)
        radio._rxadc.set_kernel_buffers_count(config.buffers)
        self._gaps = GapLocator(config.buffers, config.buffer_s)
        self._streaming, self._has_status = False, True
        model = radio.ctx.attrs.get("hw_model", "ADALM-Pluto")
        center_hz = nominal_frequency_hz(self._center_hz, float(radio.rx_lo))
        return StreamInfo(rate_hz, center_hz, f"{model} at {uri}")

    def _set_crystal(self) -> None:
        """A write outlasts the connection, so the value never depends on the one in the radio."""
        config = self._config
        if config.crystal_hz is None and config.correction_ppm is None:
            return
        true_hz = round((config.crystal_hz or NOMINAL_CRYSTAL_HZ) * (1 + (config.correction_ppm or 0) / 1e6))
        advice = "source.correction_ppm and source.crystal_hz can move it by about 200 ppm"
        with refusal(f"a crystal frequency of {true_hz} Hz", advice):
            self._radio._ctrl.attrs["xo_correction"].value = str(true_hz)

    def _set_rate(self) -> float:
        radio, wanted_hz = self._radio, self._sample_rate_hz
        if self._config.sample_rate_hz is None:
            wanted_hz = max(wanted_hz, PLUTO_MIN_RATE_HZ)
        rate_hz = set_rate(radio, wanted_hz)
        # Another program may have left the FPGA dividing the rate by eight, which `sample_rate` hides.
        with contextlib.suppress(KeyError):  # firmware without that filter
            if radio.rx_dec8_filter_en:
                radio.rx_dec8_filter_en = False
        return rate_hz

    def _set_gain(self) -> None:
        radio, gain_db = self._radio, self._config.gain_db
        if gain_db is None or gain_db == "auto":
            radio.gain_control_mode_chan0 = self._config.agc_mode
            return
        radio.gain_control_mode_chan0 = "manual"  # first, or the gain is skipped without a word
        with contextlib.suppress(KeyError):  # firmware that does not give the range
            low_db, _, high_db = radio._get_iio_attr("voltage0", "hardwaregain_available", False)
            gain_db = checked_gain_db("source.gain_db", gain_db, Span(low_db, high_db))
        with refusal(f"source.gain_db = {gain_db:g}", "it takes about 0 to 70 dB"):
            radio.rx_hardwaregain_chan0 = float(gain_db)

    def _take_flag(self) -> bool:
        """Read and clear the overflow flag, which `rx()` never reports."""
        if not self._has_status:
            return False
        adc = self._radio._rxadc
        try:
            if not self._streaming:  # whatever is set dates from before the stream
                self._streaming = True
                adc.reg_write(STATUS_REGISTER, _ALL_STATUS_BITS)
                return False
            status: int = adc.reg_read(STATUS_REGISTER)
            if status & _OVERFLOW_BIT:
                adc.reg_write(STATUS_REGISTER, status)
        except OSError as error:
            self._has_status = False
            if error.errno not in libiio.LINK_ERRORS:
                log.warning("cannot read the Pluto's overflow flag", reason=libiio.explain(error))
                return False
        else:
            return bool(status & _OVERFLOW_BIT)
        raise SourceError(f"lost the Pluto at {self._uri}: its control connection failed")
