"""Where a signal sits in the transmitter's band, and the samples that put it there.

A radio leaks its local oscillator (LO) at the centre of its band, and a faint mirror image of the signal on
the other side. So the LO is tuned below the channel, and the signal is shifted up to meet the channel.
"""

import math

import numpy as np

from rxd.arrays import Samples
from rxd.channel import Channel
from rxd.config.tuning import DC_CLEARANCE_HZ, choose_tuning
from rxd.dsp.chirps import Transmission
from rxd.errors import InputError
from rxd.sending.base import Offer, Tuning
from rxd.transmit import Impairments, render
from rxd.units import format_hz, format_rate
from rxd.waveforms.psk_css.coding import PULSE

# The same for every burst, so that the gain alone sets the power. With the highest crest that a burst can
# have, peaks stay 3.5 dB under full scale, which leaves room for the radio's interpolation filters.
RMS = 0.35
MAX_BURST_SAMPLES = 1 << 27  # 1 GB: a burst is made whole beforehand, so that making it cannot cause a gap

# In bandwidths. It keeps the leak outside a receiver's channel filter; more would take it further afield.
_USUAL_OFFSET = 1.5
_LEAST_OFFSET_HZ = 2 * DC_CLEARANCE_HZ  # for narrow channels, where crystals err by more than a bandwidth
_HALF_WIDTH = (1 + PULSE.roll_off) / 2  # in bandwidths, of the wider waveform
_LEAST_GUARD = 0.125  # in bandwidths, between the LO and the signal's edge, where the rate allows no more
_FLAT_REACH = 0.45  # of the rate, either side of the LO: a Pluto's filter is flat this far
_FILTER_MARGIN = 1.25  # an analogue filter droops well before its nominal edge
_RAMP_CHIPS = 2  # LoRa starts and ends at full level, which would click; this costs its last symbol little


def choose_placement(frequency_hz: float, bandwidth_hz: float, offer: Offer, rate_hz: float | None) -> Tuning:
    """The given rate or the lowest good one, and the LO as far from the channel as is useful."""
    offset_hz = max(_USUAL_OFFSET * bandwidth_hz, _LEAST_OFFSET_HZ)
    if rate_hz is None:
        channels = [Channel(frequency_hz, bandwidth_hz)]
        rate_hz, _ = choose_tuning(channels, offer.radio, None, frequency_hz - offset_hz, offer.rates_hz)
    check_rate(bandwidth_hz, rate_hz)
    offset_hz = min(offset_hz, _FLAT_REACH * rate_hz - _HALF_WIDTH * bandwidth_hz)
    return Tuning(rate_hz, float(math.ceil(frequency_hz - offset_hz)))


def check_rate(bandwidth_hz: float, rate_hz: float) -> None:
    least_hz = (2 * _HALF_WIDTH + _LEAST_GUARD) * bandwidth_hz / _FLAT_REACH
    if rate_hz < least_hz:
        raise InputError(
            f"a signal {format_hz(bandwidth_hz)} wide needs a --rate of at least "
            f"{format_rate(math.ceil(least_hz / 1e3) * 1e3)} to sit clear of the radio's carrier leak, "
            f"not {format_rate(rate_hz)}"
        )


def check_placement(frequency_hz: float, bandwidth_hz: float, taken: Tuning) -> None:
    """A radio may round a setting, or ignore it. The signal must still fit beside the LO that it took."""
    offset_hz, half_hz = abs(frequency_hz - taken.center_hz), _HALF_WIDTH * bandwidth_hz
    if not half_hz < offset_hz < taken.sample_rate_hz / 2 - half_hz:
        raise InputError(
            f"this radio cannot send on {format_hz(frequency_hz)}: it went to {format_hz(taken.center_hz)} "
            f"at {format_rate(taken.sample_rate_hz)}"
        )


def filter_hz(frequency_hz: float, bandwidth_hz: float, tuning: Tuning) -> float:
    """The narrowest analogue filter that leaves the signal alone."""
    return 2 * _FILTER_MARGIN * (abs(frequency_hz - tuning.center_hz) + _HALF_WIDTH * bandwidth_hz)


def check_length(airtime_s: float, rate_hz: float) -> None:
    if airtime_s * rate_hz > MAX_BURST_SAMPLES:
        raise InputError(
            f"its burst lasts {airtime_s:.1f} s, and at {format_rate(rate_hz)} the limit is "
            f"{MAX_BURST_SAMPLES / rate_hz:.1f} s; shorten it, or give a lower --rate"
        )


def burst_samples(
    frame: Transmission, bandwidth_hz: float, rate_hz: float, impairments: Impairments
) -> Samples:
    """The burst at the level `RMS`, with soft ends."""
    samples = render(frame, bandwidth_hz, rate_hz, impairments).samples
    samples *= np.float32(RMS)
    if frame.pulse is None:
        count = round(_RAMP_CHIPS * rate_hz / bandwidth_hz)
        ramp = np.sin(np.linspace(0, np.pi / 2, count + 2, dtype=np.float32)[1:-1]) ** 2
        samples[:count] *= ramp
        samples[-count:] *= ramp[::-1]
    return samples
