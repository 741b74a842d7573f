"""From one glimpse to a bandwidth, spreading factor and centre.

The slope is B² / 2^SF, so it leaves SF and B undecided: (SF, B) and (SF + 2, 2B) share it. The band that
the chirps sweep settles which it is, and the slope then gives B far more exactly than the band's edges do.

Lengths here are in *units* of 1 / √slope. A symbol is √(2^SF) units long and as many inverse units wide.
The thresholds were set by trial; `python -m benchmarks.search other` measures what they give.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from rxd.arrays import Floats, Samples, Singles
from rxd.channel import LORA_SPREADING_FACTORS
from rxd.diagnose.search.bandwidths import SAME_BANDWIDTH, inside_band, roundest, standard_near
from rxd.diagnose.search.chirp_meter.glimpses import Glimpse, dechirper, power_of, taper

_REACH_UNITS = 130  # either side of a glimpse: two symbols at SF12
_WIDTH_UNITS = 144  # which holds an SF12 band on either side of it
_ROW_SAMPLES = 1 << 17  # transformed at once, which bounds the memory

# The band: in a de-chirped spectrogram each chirp is a ridge, from one edge of the band to the other.
_RIDGE_UNITS, _RIDGE_HOP_UNITS = 5, 0.55  # a window fits in a symbol at SF5, and the hop leaves no hole
_EDGE = 0.27  # of the ridge's power at the band's edge, where half the window is empty
_EDGE_BLUR_UNITS = 0.6  # by which the window widens the band
_CLEARANCE = 1.6  # of the ridge over the highest noise
_STEADY_ROWS = 24  # a bin's lower third among this many rows is its steady level: a carrier, or noise
_STEADY_NOISE = 0.4  # that level's share of the mean noise, which is -ln(2/3)
_NOISE_QUANTILE = 0.4  # of the bins, below which none holds a carrier
_REACH_SYMBOLS, _LEAST_REACH_UNITS = 2.6, 16  # enough for the chirps to sweep the whole band
_WORTHWHILE = 0.8  # the band is measured again if the reach can shrink to less than this share of itself
_LOWEST_SF, _HIGHEST_SF = 4.2, 12.8  # of the first estimate, outside which the chirps are something else
_BAND_MARGIN = 1.25  # kept of the measured width, for what follows
_FULL_BAND = 0.9  # of the sample rate: wider chirps show no edges

# The slope: windows of growing length, each of which narrows the search for the next.
_FIRST_WINDOWS_UNITS = (6.0, 16.0)
_LONGEST_SHARE, _LONGEST_UNITS = 0.75, 45.0  # of a symbol, since a window across two symbols has two peaks
_LONGER = 1.3  # a window must grow by this factor to be worth its own round
_STEP_SWEEP = 1.3  # between the five slopes that are tried, in bins per window
_SWEEP_DOUBT = 0.5  # left in the result, in bins per window
_MOST_MOVES = 3  # of those five slopes, while the best is at one end
_LONG_SF, _FRAMES, _LONG_FRAMES = 10, 16, 6  # the clearest windows are used, and fewer where each is long
_LEAST_RATIO = 9.0  # of the focused peak to the mean

# The period: a preamble repeats, which at low SF gives the bandwidth better than the slope does.
_MOST_REPEATING_SF = 10
_UPSAMPLING, _REPEATS = 4, 4
_LAG_STEP = 0.01  # in samples
_REPEAT_OVER_NOISE, _THIRD_OVER_FIRST = 5.0, 0.4  # what the third repeat must reach, for a preamble
_PERIOD_DOUBT_CHIPS = 0.05

_ALIASED_WEIGHT = 0.25  # chirps that fill the recording's band may well be wider than they look
_STANDARD_CREDIT_SF = 0.7  # the edges of a faint band are vague, so a standard bandwidth is preferred


@dataclass(frozen=True, slots=True)
class Chirps:
    """What is known of a signal before the receiver has heard it."""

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


class _Band(NamedTuple):
    """Frequencies are in cycles a sample."""

    centre: float
    width: float
    power: float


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


def _band(samples: Samples, slope: float, at: float) -> _Band | None:
    """The band swept by the chirps that pass frequency 0 at sample `at`."""
    unit = abs(slope) ** -0.5
    length, hop = round(_RIDGE_UNITS * unit), max(1, round(unit * _RIDGE_HOP_UNITS))
    if len(samples) < 3 * length:
        return None
    size = scipy.fft.next_fast_len(length)
    window = (np.hanning(length + 2)[1:-1] * 2 / length).astype(np.float32) * dechirper(length, slope)
    ridges = power_of(scipy.fft.fft(_frames(samples, length, hop) * window, size, overwrite_x=True))
    away = np.abs(np.arange(len(ridges)) * hop + length / 2 - at) / unit
    reach, near, band = float(_REACH_UNITS), min(math.ceil(size / unit), size // 4), None
    while True:
        part = ridges[away <= max(reach, away.min())]
        spread = part[:: max(1, len(part) // _STEADY_ROWS)]
        steady = np.sort(spread, axis=0)[len(spread) // 3]
        mean_noise = float(np.quantile(steady, _NOISE_QUANTILE)) / _STEADY_NOISE
        noise = mean_noise * (math.log(len(part)) + 1)  # the highest of this many exponential values
        profile = np.fft.fftshift(part.max(axis=0) - steady)
        profile = np.maximum(profile, np.maximum(np.roll(profile, 1), np.roll(profile, -1)))
        closer = max(reach / 2, _LEAST_REACH_UNITS)
        if run := _run_around(profile, near, noise):
            low, high, level = run
            width = (high - low - 2) / size - _EDGE_BLUR_UNITS / unit
            band = _Band(((low + high - 1) / 2 - size // 2) / size, width, level)
            # Other bursts, a little earlier or later, must not widen the band.
            closer = max(_REACH_SYMBOLS * width * unit, _LEAST_REACH_UNITS)
        if closer > _WORTHWHILE * reach:
            return band
        reach = closer


def _vertex(scores: Floats, best: int) -> float:
    """The top of the parabola through the best score and its two neighbours."""
    before, peak, after = scores[best - 1 : best + 2]
    return best + float((before - after) / (2 * min(before + after - 2 * peak, -1e-30)))


def _refine_slope(samples: Samples, slope: float, sf: int) -> tuple[float, float] | None:
    """The slope that focuses the chirps best, and its relative doubt. None if no slope focuses them."""
    longest = min(max(_LONGEST_SHARE * math.sqrt(1 << sf), _RIDGE_UNITS), _LONGEST_UNITS)
    for units in [each for each in _FIRST_WINDOWS_UNITS if each < longest / _LONGER] + [longest]:
        length = round(units * abs(slope) ** -0.5)
        if len(samples) < 2 * length:
            return None
        frames = _frames(samples, length, length // 3) * taper(length)
        size = scipy.fft.next_fast_len(3 * length)
        peaks = np.abs(scipy.fft.fft(frames * dechirper(length, slope), size // 2)).max(axis=1)
        frames = frames[np.argsort(-peaks)[: _FRAMES if sf < _LONG_SF else _LONG_FRAMES]]
        for _ in range(_MOST_MOVES):
            slopes = slope + np.arange(-2, 3) * _STEP_SWEEP / length**2
            bank = np.array([dechirper(length, each) for each in slopes])
            heights = np.abs(scipy.fft.fft(frames * bank[:, None], size)).max(axis=2).astype(np.float64) ** 2
            best = int((scores := heights.sum(axis=1)).argmax())
            slope = float(slopes[best])
            if 0 < best < len(slopes) - 1:
                slope += (_vertex(scores, best) - best) * _STEP_SWEEP / length**2
                break
        else:
            return None
        ratios = heights[best] / (power_of(frames).sum(axis=1) + 1e-30)
        if np.median(ratios) < _LEAST_RATIO:
            return None
    return slope, _SWEEP_DOUBT / longest**2


def _preamble_period(samples: Samples, period: float, doubt: float) -> float | None:
    """The symbol's length from the repeats of a preamble, if `samples` hold one.

    Their band must run from frequency 0 upwards, so that padding the spectrum does not split it.
    """
    power = power_of(scipy.fft.fft(samples, scipy.fft.next_fast_len(2 * len(samples))))
    heights = np.abs(scipy.fft.ifft(power, _UPSAMPLING * len(power)))  # the autocorrelation, interpolated
    reach = 3 * doubt * period + 0.5
    lags = _UPSAMPLING * (period + np.arange(-reach, reach, _LAG_STEP))
    repeats = np.arange(1, _REPEATS + 1)[:, None] * lags
    if repeats.max() > _UPSAMPLING * len(samples):
        return None
    whole = np.rint(repeats).astype(int)
    before, at, after, x = heights[whole - 1], heights[whole], heights[whole + 1], repeats - whole
    found = at + x * (after - before) / 2 + x * x * (after + before - 2 * at) / 2
    best = int(found.sum(axis=0).argmax())
    usual = float(np.median(heights[int(lags[best] / 2) : int((_REPEATS + 0.5) * lags[best])]))
    first, _, third, _ = found[:, best]
    repeating = third > max(_REPEAT_OVER_NOISE * usual, _THIRD_OVER_FIRST * first)
    return float(lags[best]) / _UPSAMPLING if repeating else None


def measure(samples: Samples, origin: int, glimpse: Glimpse, sample_rate_hz: float) -> Chirps | None:
    """None if the glimpse was noise, or some other kind of signal. `samples` begin at sample `origin`."""
    unit, at = abs(glimpse.slope) ** -0.5, glimpse.sample - origin
    first = max(0, at - round(_REACH_UNITS * unit))
    excerpt = samples[first : at + round(_REACH_UNITS * unit)]
    wide, wide_share = _slice(excerpt, glimpse.frequency, _WIDTH_UNITS / unit, excerpt.mean())
    scale = float(np.abs(wide).max()) or 1.0
    wide /= np.float32(scale)
    band, share = _band(wide, glimpse.slope / wide_share**2, (at - first) * wide_share), wide_share
    if band is None or band.width <= 0:
        return None
    centre, width = (glimpse.frequency + band.centre * share + 0.5) % 1 - 0.5, band.width * share
    power = band.power * (share * scale) ** 2
    rough_sf = math.log2((width * unit) ** 2)
    if not _LOWEST_SF < rough_sf < _HIGHEST_SF:
        return None
    narrow, share = _slice(wide, band.centre, _BAND_MARGIN * band.width)
    share *= wide_share
    if not (refined := _refine_slope(narrow, glimpse.slope / share**2, round(rough_sf))):
        return None
    narrow_slope, doubt = refined
    slope = abs(narrow_slope) * share**2
    rough_sf = math.log2(width**2 / slope)

    def bandwidth_hz(sf: int) -> float:
        return math.sqrt(slope * (1 << sf)) * sample_rate_hz

    def misfit(sf: int) -> float:
        is_standard = standard_near(bandwidth_hz(sf), doubt + SAME_BANDWIDTH) is not None
        weight = _ALIASED_WEIGHT if width > _FULL_BAND and sf > rough_sf else 1.0
        return weight * abs(sf - rough_sf) - _STANDARD_CREDIT_SF * is_standard

    sf = min(LORA_SPREADING_FACTORS, key=misfit)
    measured_hz = bandwidth_hz(sf)
    if sf <= _MOST_REPEATING_SF:
        narrow *= np.exp(1j * np.pi * np.arange(len(narrow))).astype(np.complex64)
        if period := _preamble_period(narrow, (1 << sf) * share * sample_rate_hz / measured_hz, doubt):
            measured_hz, doubt = (1 << sf) * share * sample_rate_hz / period, _PERIOD_DOUBT_CHIPS / (1 << sf)
    offset_hz = inside_band(centre * sample_rate_hz, measured_hz, sample_rate_hz)
    if standard_hz := standard_near(measured_hz, doubt + SAME_BANDWIDTH):
        return Chirps(offset_hz, standard_hz, sf, power)
    if abs(measured_hz / sample_rate_hz - 1) < doubt:  # one sample a chip
        return Chirps(offset_hz, sample_rate_hz, sf, power, doubt)
    rounded_hz = roundest(measured_hz * (1 - doubt / 4), measured_hz * (1 + doubt / 4))
    return Chirps(offset_hz, rounded_hz, sf, power, doubt)
