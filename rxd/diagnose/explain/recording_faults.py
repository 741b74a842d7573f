"""Faults of the recording itself: silence, clipping, a DC spike, and bytes read as the wrong type."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from rxd.arrays import Samples
from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.streams import Stream, numbered
from rxd.errors import InputError
from rxd.recordings import Hints, open_recording, parse_format

# The thresholds below were set by trial, on real recordings and on frames written in every sample type.
ROW_SAMPLES = 512
_MOST_ROWS = 1024  # half a million samples show a share of 1 in 5000

_CLIPPED_SHARE = 2e-4  # of the samples, from which clipping is worth a mention
_AT_RAIL = 0.996  # of the highest value: within half a step of 8-bit samples
_LEAST_AT_RAIL = 8
_PILED = 0.4  # of the values near the rail that must be at it. An unclipped chirp has fewer
_FULL_SCALE = 0.98  # a rail above this is the sample type's own limit, so less evidence will do
_NEAR_RAIL, _NEAR_FULL_SCALE = 0.92, 0.98
_OTHER_PART, _OTHER_AT_FULL_SCALE = 0.2, 0.12  # of the rail: Q's least mean size while I is at it

_SPIKE_DB = 12.0  # over the spectrum beside it
_BESIDE_BINS = np.r_[3:16, -15:-2]  # outside the window's main lobe
_LEAST_SPIKE = 1e-6  # of the highest sample's power, below which it is only rounding

_BYTES_READ, _LEAST_BYTES, _LEAST_FLOATS = 1 << 18, 1024, 64
_LEAST_FLOAT, _MOST_FLOAT = 1e-12, 1e10  # the median size of real samples lies between these
_BELOW_USUAL, _ABOVE_USUAL, _PLAUSIBLE_SHARE = 1e-20, 1e6, 0.998  # other bytes read as floats spread wider
_GAUSSIAN_BITS = 2.05  # the entropy of a Gaussian of unit variance: log2(2 pi e) / 2
_ROUNDING_STEPS = 0.3  # the deviation that rounding alone gives
_RANDOM_BITS, _MOST_BITS = 8.3, 9.5  # a byte: what random bytes cost as Gaussian values, and a cap
_MOST_IMBALANCE = 2.0  # between the levels of I and Q
_RAIL_SHARE, _RAIL_OVER_NEXT = 0.02, 8  # of values at a type's limit, and over those one step inside it
_INTEGER_TYPES = {"cu8": "u1", "ci8": "i1", "ci16_le": "<i2", "ci16_be": ">i2", "cu16_le": "<u2"}
_FLOAT_TYPES = {"cf64_le": "<f8", "cf32_le": "<f4", "cf32_be": ">f4"}
_MARGIN_BITS = 0.6  # a byte, by which another type must explain the values better


@dataclass(frozen=True, slots=True)
class Excerpts:
    """Short runs of samples, evenly spread over a recording of any length."""

    rows: Samples
    total_samples: int

    @classmethod
    def of(cls, stream: Stream) -> "Excerpts":
        step = max(1, -(-(stream.total_samples or 0) // (_MOST_ROWS * ROW_SAMPLES)))
        rows, seen, total = [np.zeros((0, ROW_SAMPLES), np.complex64)], 0, 0
        for position, samples in numbered(stream):
            whole = samples[: len(samples) // ROW_SAMPLES * ROW_SAMPLES].reshape(-1, ROW_SAMPLES)
            if len(chosen := whole[-seen % step :: step]):
                rows.append(chosen.copy())
            seen, total = seen + len(whole), position + len(samples)
        return cls(np.concatenate(rows), total)


def _clipping(rows: Samples) -> Finding | None:
    """Values pile up at a rail. An unclipped chirp's do too, but only while the other part is near 0."""
    pairs, clipped = rows.view(np.float32).reshape(-1, 2), np.zeros(rows.size, bool)
    for own, other in ((pairs[:, 0], pairs[:, 1]), (pairs[:, 1], pairs[:, 0])):
        for side in (own.copy(), -own):
            rail = float(side.max())
            at = side >= _AT_RAIL * rail
            count = np.count_nonzero(at)
            if rail <= 0 or count < _LEAST_AT_RAIL:
                continue
            full_scale = _FULL_SCALE <= rail <= 1
            near = np.count_nonzero(side >= (_NEAR_FULL_SCALE if full_scale else _NEAR_RAIL) * rail)
            # A faint signal uses few levels and piles up on each, so it must also have values just inside.
            piled = count >= _PILED * near and (full_scale or count < near)
            if piled and np.abs(other[at] / rail).mean() > (
                _OTHER_AT_FULL_SCALE if full_scale else _OTHER_PART
            ):
                clipped |= at
    if (share := float(clipped.mean())) < _CLIPPED_SHARE:
        return None
    return Finding(
        "clipping",
        f"{100 * share:.3g} % of the samples are clipped, which makes false signals and hides weak ones: "
        "record with less gain",
    )


def _dc_spike(rows: Samples) -> Finding | None:
    scaled = rows / np.abs(rows).max()
    window = np.hanning(ROW_SAMPLES).astype(np.float32)
    means = (scaled * window).sum(axis=1) / window.sum()
    steady = np.median(means.real) ** 2 + np.median(means.imag) ** 2
    power = np.abs(scipy.fft.fft((scaled - means[:, None]) * window)[:, _BESIDE_BINS]) ** 2
    beside = float(np.median(power)) / math.log(2) / float(window @ window) / ROW_SAMPLES
    if not steady > beside * 10 ** (_SPIKE_DB / 10) or steady < _LEAST_SPIKE:
        return None
    level_dbfs = 10 * math.log10(steady) + 20 * math.log10(np.abs(rows).max())
    return Finding(
        "dc_spike",
        f"there is a DC spike of {level_dbfs:z.0f} dBFS at the centre. rxd cancels it, but a radio hears "
        "weak frames better when it is tuned to one side of the channel",
    )


def _looks_float(raw: NDArray[np.uint8], dtype: str) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(raw.view(dtype))
        sizes = sizes[sizes != 0]
        if len(sizes) < _LEAST_FLOATS:
            return False
        usual = float(np.median(np.nan_to_num(sizes)))
        if not _LEAST_FLOAT < usual < _MOST_FLOAT:
            return False
        near = (sizes > usual * _BELOW_USUAL) & (sizes < usual * _ABOVE_USUAL)
    # Two singles side by side also make a plausible double, so singles take precedence.
    return bool(near.mean() > _PLAUSIBLE_SHARE) and (dtype != "<f8" or not _looks_float(raw, "<f4"))


def _bits_per_byte(raw: NDArray[np.uint8], dtype: str) -> tuple[float, bool]:
    """What the bytes would take to store as Gaussian values of a type, and whether I and Q then match."""
    values, width = raw.view(dtype).astype(np.int64), np.dtype(dtype).itemsize
    step = max(int(np.gcd.reduce(np.diff(values))), 1)
    centred = values - (2 ** (8 * width - 1) - 0.5 if "u" in dtype else 0)
    i, q = (math.sqrt(np.mean(centred[k::2] ** 2.0)) + _ROUNDING_STEPS for k in (0, 1))
    bits = math.log2(max(math.hypot(i, q) / math.sqrt(2) / step, _ROUNDING_STEPS)) + _GAUSSIAN_BITS
    return min(bits / width, _MOST_BITS), 1 / _MOST_IMBALANCE < i / q < _MOST_IMBALANCE


def _on_both_rails(raw: NDArray[np.uint8], dtype: str) -> bool:
    """Hard clipping, which would otherwise pass for small values of the other signedness."""
    values, limits = raw.view(dtype), np.iinfo(np.dtype(dtype))
    return all(
        np.mean(values == rail) > max(_RAIL_SHARE, _RAIL_OVER_NEXT * np.mean(values == beside))
        for rail, beside in ((limits.min, limits.min + 1), (limits.max, limits.max - 1))
    )


def likelier_format(raw: NDArray[np.uint8], declared: str) -> str | None:
    """A sample type that explains these bytes clearly better than `declared` does."""
    raw = raw[: len(raw) // 16 * 16]
    if len(raw) < _LEAST_BYTES or (declared not in _INTEGER_TYPES and declared not in _FLOAT_TYPES):
        return None
    if declared in _FLOAT_TYPES and _looks_float(raw, _FLOAT_TYPES[declared]):
        return None
    if floating := next((name for name, dtype in _FLOAT_TYPES.items() if _looks_float(raw, dtype)), None):
        return floating
    if declared in _INTEGER_TYPES and _on_both_rails(raw, _INTEGER_TYPES[declared]):
        return None
    fits = {name: _bits_per_byte(raw, dtype) for name, dtype in _INTEGER_TYPES.items()}
    bits = {name: cost for name, (cost, _) in fits.items()}
    best = min((name for name, (_, balanced) in fits.items() if balanced), key=bits.__getitem__, default=None)
    to_beat = min(bits.get(declared, _RANDOM_BITS), _RANDOM_BITS)
    return best if best and bits[best] < to_beat - _MARGIN_BITS else None


def _stored_bytes(stream: Stream, path: str | None, format: str) -> NDArray[np.uint8]:
    """The first bytes that are not all zero. A file is read again, since absurd floats get zeroed."""
    if path is not None:
        with open_recording(path, flags=Hints("ci8", stream.sample_rate_hz)) as again:
            return _stored_bytes(again, None, "ci8")
    encode = parse_format(format).encode
    for block in stream.blocks(_BYTES_READ // 2):
        if block.samples.any():
            return np.frombuffer(encode(block.samples)[0], np.uint8)
    return np.zeros(0, np.uint8)


def _sample_type(stream: Stream, path: str | None, format: str) -> Finding | None:
    try:
        likelier = likelier_format(_stored_bytes(stream, path, format), format)
    except InputError:  # a container that cannot be read as another type
        return None
    if likelier is None:
        return None
    message = f"the sample type is probably wrong: the bytes look like {likelier}, not {format}"
    return Finding("sample_type", message, ("--format", likelier))


def check_health(stream: Stream, excerpts: Excerpts, format: str, path: str | None) -> list[Finding]:
    """`path` is None for a pipe."""
    if not excerpts.total_samples:
        return [Finding("no_samples", "the recording holds no samples")]
    if wrong_type := _sample_type(stream, path, format):
        return [wrong_type]
    if not excerpts.rows.any():
        silent = not any(samples.any() for _, samples in numbered(stream))
        return [Finding("silence", "every sample is zero: the recorder got nothing from the radio")] * silent
    return [finding for check in (_clipping, _dc_spike) if (finding := check(excerpts.rows))]
