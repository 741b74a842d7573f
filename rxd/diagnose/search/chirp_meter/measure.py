"""The second stage of the search: from one glimpse to a bandwidth, spreading factor and centre.

The slope is B² / 2^SF, so it leaves SF and B undecided: (SF, B) and (SF + 2, 2B) share it. The band that
the chirps sweep settles which it is, and the slope then gives B far more exactly than the band's edges do.

Lengths here are in *units* of 1 / √slope. A symbol is √(2^SF) units long and as many inverse units wide.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from rxd.arrays import Floats, Samples, Singles
from rxd.diagnose.search.bandwidths import roundest, standard_near
from rxd.diagnose.search.chirp_meter.glimpses import Glimpse, dechirper, power_of, taper

_REACH_UNITS = 130  # either side of a glimpse: two symbols at SF12
_WIDTH_UNITS = 144  # which holds an SF12 band on either side of it
_ROW_SAMPLES = 1 << 17
_RIDGE_UNITS = 5
_EDGE = 0.27  # of the ridge's power. A window centred on the band's edge is half empty
_CLEARANCE = 1.6  # of the ridge over the highest noise
_LEAST_REACH_UNITS = 16
_LEAST_RATIO = 9.0
_CRYSTAL = 1.5e-4  # how far a standard bandwidth may really be off


@dataclass(frozen=True, slots=True)
class Chirps:
    """What the search knows of a signal before the receiver has heard it."""

    offset_hz: float
    bandwidth_hz: float
    sf: int
    power: float = 0.0
    doubt: float = 0.0  # relative, of a bandwidth that is not standard

    @property
    def slope_hz_per_s(self) -> float:
        return self.bandwidth_hz**2 / (1 << self.sf)

    @property
    def symbol_s(self) -> float:
        return (1 << self.sf) / self.bandwidth_hz


def _slice(samples: Samples, centre: float, width: float, dc: complex = 0) -> tuple[Samples, float]:
    """The band around `centre` at a lower rate, and that rate as a share of the given one.

    Long excerpts go row by row, which bounds the memory. The few bad samples at each joint do no harm.
    """
    size = min(scipy.fft.next_fast_len(len(samples)), _ROW_SAMPLES)
    count = min(size, scipy.fft.next_fast_len(math.ceil(width * size)))
    bins = round(centre * size) + np.fft.ifftshift(np.arange(count) - count // 2)
    rows = [
        scipy.fft.ifft(scipy.fft.fft(samples[first : first + size] - dc, size).take(bins, mode="wrap"))
        for first in range(0, len(samples), size)
    ]
    return np.concatenate(rows)[: math.ceil(len(samples) * count / size)], count / size


def _frames(samples: Samples, length: int, hop: int) -> Samples:
    return np.lib.stride_tricks.sliding_window_view(samples, length)[::hop]


def _run_around(profile: Singles, near: int, noise: float) -> tuple[int, int, float] | None:
    """The bins around the middle in which the ridge goes on, and its power there."""
    middle = len(profile) // 2
    seed = middle - near + int(profile[middle - near : middle + near + 1].argmax())
    level, low, high = float(profile[seed]), 0, 0
    for _ in range(2):
        if level <= _CLEARANCE * noise:
            return None
        gaps = np.flatnonzero(profile < min(max(_EDGE * level, noise), float(profile[seed])))
        low = int(gaps[gaps < seed].max(initial=-1)) + 1
        high = int(gaps[gaps > seed].min(initial=len(profile)))
        level = float(np.median(profile[low:high]))
    return low, high, level


def _band(samples: Samples, slope: float, at: float) -> tuple[float, float, float] | None:
    """The centre, width and power of the band swept by the chirps that pass frequency 0 at sample `at`."""
    unit = abs(slope) ** -0.5
    length, hop = round(_RIDGE_UNITS * unit), max(1, round(unit * 0.55))
    if len(samples) < 3 * length:
        return None
    size = scipy.fft.next_fast_len(length)
    window = (np.hanning(length + 2)[1:-1] * 2 / length).astype(np.float32) * dechirper(length, slope)
    ridges = power_of(scipy.fft.fft(_frames(samples, length, hop) * window, size, overwrite_x=True))
    away = np.abs(np.arange(len(ridges)) * hop + length / 2 - at) / unit
    reach, near, band = float(_REACH_UNITS), min(math.ceil(size / unit), size // 4), None
    while True:
        part = ridges[away <= max(reach, away.min())]
        spread = part[:: max(1, len(part) // 24)]
        steady = np.sort(spread, axis=0)[len(spread) // 3]  # carriers, and 0.4 of the noise
        noise = float(np.quantile(steady, 0.4)) / 0.4 * (math.log(len(part)) + 1)  # at its highest
        profile = np.fft.fftshift(part.max(axis=0) - steady)
        profile = np.maximum(profile, np.maximum(np.roll(profile, 1), np.roll(profile, -1)))
        closer = max(reach / 2, _LEAST_REACH_UNITS)
        if run := _run_around(profile, near, noise):
            low, high, level = run
            band = ((low + high - 1) / 2 - size // 2) / size, (high - low - 2) / size - 0.6 / unit, level
            # Other bursts, a little earlier or later, must not widen the band.
            closer = max(2.6 * band[1] * unit, _LEAST_REACH_UNITS)
        if closer > 0.8 * reach:
            return band
        reach = closer


def _vertex(scores: Floats, best: int) -> float:
    before, peak, after = scores[best - 1 : best + 2]
    return best + float((before - after) / (2 * min(before + after - 2 * peak, -1e-30)))


def _refine_slope(samples: Samples, slope: float, sf: int) -> tuple[float, float] | None:
    """The slope that focuses the chirps best, and its relative doubt. None if no slope focuses them."""
    longest = min(max(0.75 * math.sqrt(1 << sf), 5.0), 45.0)
    for units in [each for each in (6.0, 16.0) if each < longest / 1.3] + [longest]:
        length = round(units * abs(slope) ** -0.5)
        if len(samples) < 2 * length:
            return None
        frames = _frames(samples, length, length // 3) * taper(length)
        size = scipy.fft.next_fast_len(3 * length)
        peaks = np.abs(scipy.fft.fft(frames * dechirper(length, slope), size // 2)).max(axis=1)
        frames = frames[np.argsort(-peaks)[: 16 if sf < 10 else 6]]
        for _ in range(3):
            slopes = slope + np.arange(-2, 3) * 1.3 / length**2
            bank = np.array([dechirper(length, each) for each in slopes])
            heights = np.abs(scipy.fft.fft(frames * bank[:, None], size)).max(axis=2).astype(np.float64) ** 2
            best = int((scores := heights.sum(axis=1)).argmax())
            slope = float(slopes[best])
            if 0 < best < 4:
                slope += (_vertex(scores, best) - best) * 1.3 / length**2
                break
        else:
            return None
        ratios = heights[best] / (power_of(frames).sum(axis=1) + 1e-30)
        if np.median(ratios) < _LEAST_RATIO:
            return None
    return slope, 0.5 / longest**2


def _preamble_period(samples: Samples, period: float, doubt: float) -> float | None:
    """The symbol's length from the repeats of a preamble, if `samples` hold one."""
    power = power_of(scipy.fft.fft(samples, scipy.fft.next_fast_len(2 * len(samples))))
    heights = np.abs(scipy.fft.ifft(power, 4 * len(power)))  # at quarter samples, of a band from 0 upwards
    lags = 4 * (period + np.arange(-3 * doubt * period - 0.5, 3 * doubt * period + 0.5, 0.01))
    repeats = np.arange(1, 5)[:, None] * lags
    if repeats.max() > 4 * len(samples):
        return None
    whole = np.rint(repeats).astype(int)
    before, at, after, x = heights[whole - 1], heights[whole], heights[whole + 1], repeats - whole
    found = at + x * (after - before) / 2 + x * x * (after + before - 2 * at) / 2
    best = int(found.sum(axis=0).argmax())
    usual = float(np.median(heights[int(2 * period) : int(18 * period)]))
    repeating = found[2, best] > max(5 * usual, 0.4 * found[0, best])
    return float(lags[best]) / 4 if repeating else None


def measure(samples: Samples, origin: int, glimpse: Glimpse, sample_rate_hz: float) -> Chirps | None:
    """None if the glimpse was noise, or some other kind of signal. `samples` begin at sample `origin`."""
    unit, at = abs(glimpse.slope) ** -0.5, glimpse.sample - origin
    first = max(0, at - round(_REACH_UNITS * unit))
    excerpt = samples[first : at + round(_REACH_UNITS * unit)]
    wide, wide_share = _slice(excerpt, glimpse.frequency, _WIDTH_UNITS / unit, excerpt.mean())
    scale = float(np.abs(wide).max()) or 1.0
    wide /= np.float32(scale)
    band, share = _band(wide, glimpse.slope / wide_share**2, (at - first) * wide_share), wide_share
    if band is None or band[1] <= 0:
        return None
    centre, width = (glimpse.frequency + band[0] * share + 0.5) % 1 - 0.5, band[1] * share
    power = band[2] * (share * scale) ** 2
    rough_sf = math.log2((width * unit) ** 2)
    if not 4.2 < rough_sf < 12.8:
        return None
    narrow, share = _slice(wide, band[0], 1.25 * band[1])
    share *= wide_share
    if not (refined := _refine_slope(narrow, glimpse.slope / share**2, round(rough_sf))):
        return None
    slope, doubt = abs(refined[0]) * share**2, refined[1]
    rough_sf = math.log2(width**2 / slope)

    def bandwidth_hz(sf: int) -> float:
        return math.sqrt(slope * (1 << sf)) * sample_rate_hz

    # The edges of a faded or faint band are vague, so a standard bandwidth has the benefit of the doubt.
    sf = min(
        range(5, 13),
        key=lambda sf: abs(sf - rough_sf) - 0.7 * bool(standard_near(bandwidth_hz(sf), doubt + _CRYSTAL)),
    )
    measured_hz = bandwidth_hz(sf)
    if sf < 11:
        narrow *= np.exp(1j * np.pi * np.arange(len(narrow))).astype(np.complex64)
        if period := _preamble_period(narrow, (1 << sf) * share * sample_rate_hz / measured_hz, doubt):
            measured_hz, doubt = (1 << sf) * share * sample_rate_hz / period, 0.05 / (1 << sf)
    offset_hz = centre * sample_rate_hz if width < 0.9 else 0.0
    if standard_hz := standard_near(measured_hz, doubt + _CRYSTAL):
        return Chirps(offset_hz, standard_hz, sf, power)
    rounded_hz = roundest(measured_hz * (1 - doubt / 4), measured_hz * (1 + doubt / 4))
    return Chirps(offset_hz, rounded_hz, sf, power, doubt)
