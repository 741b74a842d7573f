"""A recording's spectrogram, and its picture as a PNG."""

import base64
import struct
import zlib

import numpy as np
import scipy.fft

from rxd.arrays import Samples, Singles
from rxd.diagnose.streams import Stream, numbered

_BINS, _COLUMNS = 256, 1000
_MOST_FRAMES = 16  # averaged in one column
# From weak to strong. Green, amber and red are left to the boxes. The live page has the same colours.
_COLOURS = np.array([(6, 9, 22), (22, 38, 96), (48, 104, 200), (128, 200, 250), (255, 255, 255)])


def spectrogram(stream: Stream) -> Singles:
    """`[frequency, time]` in dB, of a fixed size however long the stream is."""
    total = max(stream.total_samples or 0, 1)
    columns = min(_COLUMNS, max(1, total // (_BINS // 4)))
    sums, counts = np.zeros((columns, _BINS)), np.zeros(columns)
    hop = max(1, min(total // columns, max(_BINS, total // (columns * _MOST_FRAMES))))
    window = np.hanning(_BINS).astype(np.float32)
    held: Samples = np.zeros(_BINS // 2, np.complex64)
    for position, samples in numbered(stream):
        first = position + _BINS // 2 - len(held)  # the sample at the middle of the first whole frame
        held = np.concatenate([held, samples])
        starts = np.arange(-first % hop, len(held) - _BINS + 1, hop)
        if len(starts):
            frames = np.lib.stride_tricks.sliding_window_view(held, _BINS)[starts] * window
            where = np.minimum((first + starts) * columns // total, columns - 1)
            np.add.at(sums, where, np.abs(scipy.fft.fft(frames / _BINS)) ** 2)
            np.add.at(counts, where, 1)
        held = held[-(_BINS - 1) :]
    power = np.fft.fftshift(sums / np.maximum(counts, 1)[:, None], axes=1).T
    return np.asarray(10 * np.log10(np.maximum(power, power.max() * 1e-7 + 1e-60)), np.float32)


def png_uri(decibels: Singles) -> str:
    """A picture with the highest frequency at the top."""
    low = float(np.quantile(decibels, 0.3))
    high = max(float(np.quantile(decibels, 0.9995)), low + 10)
    pixels = np.clip((decibels[::-1] - low + 1) / (high - low + 1) * 63, 0, 63).astype(np.uint8)
    places = np.linspace(0, 63, len(_COLOURS))
    palette = np.stack([np.interp(np.arange(64), places, part) for part in _COLOURS.T], axis=1)
    chunks = (
        (b"IHDR", struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 3, 0, 0, 0)),
        (b"PLTE", palette.astype(np.uint8).tobytes()),
        (b"IDAT", zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes(), 6)),
        (b"IEND", b""),
    )
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks
    )
    return "data:image/png;base64," + base64.b64encode(png).decode()
