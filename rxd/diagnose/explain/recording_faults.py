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

ROW_SAMPLES = 512
_MOST_ROWS = 1024
_CLIPPED_SHARE = 2e-4
_SPIKE_DB = 12.0
_BYTES_READ = 1 << 18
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
            at = side >= 0.996 * rail
            count = np.count_nonzero(at)
            if rail <= 0 or count < 8:
                continue
            full_scale = 0.98 <= rail <= 1
            near = np.count_nonzero(side >= (0.98 if full_scale else 0.92) * rail)
            # With few levels in use, every level is a pile.
            piled = count >= 0.4 * near and (full_scale or count < near)
            if piled and np.abs(other[at] / rail).mean() > (0.12 if full_scale else 0.2):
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
    power = np.abs(scipy.fft.fft((scaled - means[:, None]) * window)[:, np.r_[3:16, -15:-2]]) ** 2
    beside = float(np.median(power)) / math.log(2) / float(window @ window) / ROW_SAMPLES
    if not steady > beside * 10 ** (_SPIKE_DB / 10) or steady < 1e-6:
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
        if len(sizes) < 64 or not 1e-12 < (usual := float(np.median(np.nan_to_num(sizes)))) < 1e10:
            return False
        near = (sizes > usual * 1e-20) & (sizes < usual * 1e6)
    # A pair of floats near 1 passes for a double.
    return bool(near.mean() > 0.998) and (dtype != "<f8" or not _looks_float(raw, "<f4"))


def _bits_per_byte(raw: NDArray[np.uint8], dtype: str) -> tuple[float, bool]:
    """What the bytes would take to store as Gaussian values of a type, and whether I and Q then match."""
    values, width = raw.view(dtype).astype(np.int64), np.dtype(dtype).itemsize
    step = max(int(np.gcd.reduce(np.diff(values))), 1)
    centred = values - (2 ** (8 * width - 1) - 0.5 if "u" in dtype else 0)
    i, q = (math.sqrt(np.mean(centred[k::2] ** 2.0)) + 0.3 for k in (0, 1))
    bits = math.log2(max(math.hypot(i, q) / math.sqrt(2) / step, 0.3)) + 2.05
    return min(bits / width, 9.5), 0.5 < i / q < 2


def _on_both_rails(raw: NDArray[np.uint8], dtype: str) -> bool:
    """Hard clipping, which would otherwise pass for small values of the other signedness."""
    values, limits = raw.view(dtype), np.iinfo(np.dtype(dtype))
    return all(
        np.mean(values == rail) > max(0.02, 8 * np.mean(values == beside))
        for rail, beside in ((limits.min, limits.min + 1), (limits.max, limits.max - 1))
    )


def likelier_format(raw: NDArray[np.uint8], declared: str) -> str | None:
    """A sample type that explains these bytes clearly better than `declared` does."""
    raw = raw[: len(raw) // 16 * 16]
    if len(raw) < 1024 or (declared not in _INTEGER_TYPES and declared not in _FLOAT_TYPES):
        return None
    if declared in _FLOAT_TYPES and _looks_float(raw, _FLOAT_TYPES[declared]):
        return None
    if floating := next((name for name, dtype in _FLOAT_TYPES.items() if _looks_float(raw, dtype)), None):
        return floating
    if declared in _INTEGER_TYPES and _on_both_rails(raw, _INTEGER_TYPES[declared]):
        return None
    costs = {name: _bits_per_byte(raw, dtype) for name, dtype in _INTEGER_TYPES.items()}
    best = min((name for name in costs if costs[name][1]), key=lambda name: costs[name][0], default=None)
    to_beat = min(costs[declared][0], 8.3) if declared in costs else 8.3
    return best if best and costs[best][0] < to_beat - _MARGIN_BITS else None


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
