"""IQ files built by hand or by other libraries, and ways to read them back."""

import contextlib
import io
import json
import os
import struct
import threading
from types import SimpleNamespace
from unittest import mock

import numpy as np

from rxd.recordings import Hints, open_recording

# Values that every type from 16 bits up holds exactly.
LEVELS = np.random.default_rng(1).integers(-2048, 2048, (3000, 2)).astype("<i2")
SAMPLES = (LEVELS / 32768).astype(np.float32).view(np.complex64).ravel()
CI16 = LEVELS.tobytes()


def read(path, block=1000, config=None, **flags):
    """The recording's attributes, with its `samples` and its `gaps` as (index, count)."""
    with open_recording(path, flags=Hints(**flags), config=config or Hints()) as recording:
        parts, gaps, position = [np.zeros(0, np.complex64)], [], 0
        for item in recording.blocks(block):
            assert item.samples.dtype == np.complex64
            assert 0 < len(item.samples) <= block
            if item.lost_before != 0:
                gaps.append((position, item.lost_before))
            parts.append(item.samples.copy())
            position += len(item.samples)
        samples = np.concatenate(parts)
        return SimpleNamespace(**vars(recording), format=recording.format, samples=samples, gaps=gaps)


@contextlib.contextmanager
def piped_stdin():
    """Makes standard input a real pipe, and gives its writing end."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", 0) as pipe, mock.patch("sys.stdin", stdin):
        yield pipe


def read_piped(data, piece=777, **flags):
    def feed(pipe):
        with pipe, contextlib.suppress(BrokenPipeError, ValueError):
            for start in range(0, len(data), piece):
                pipe.write(data[start : start + piece])

    with piped_stdin() as pipe:
        threading.Thread(target=feed, args=(pipe,), daemon=True).start()
        return read("-", **flags)


def save(folder, name, data):
    (folder / name).write_bytes(data)
    return folder / name


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav(*chunks, rate=1_000_000, channels=2, bits=16, tag=1):
    """With the wrong block alignment that librtlsdr writes."""
    fmt = chunk(b"fmt ", struct.pack("<HHIIHH", tag, channels, rate, 0, 2, bits))
    return chunk(b"RIFF", b"WAVE" + fmt + b"".join(chunks))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def sigmf_meta(captures=(), **fields):
    def core(table):
        return {f"core:{key}": value for key, value in table.items()}

    fields = {"datatype": "ci16_le", "sample_rate": 1e6} | fields
    return json.dumps({"global": core(fields), "captures": [core(c) for c in captures]}).encode()


def sigmf_pair(folder, data=CI16, captures=(), **fields):
    save(folder, "x.sigmf-data", data)
    return save(folder, "x.sigmf-meta", sigmf_meta(captures, **fields))


def gnuradio_header(size_bytes, time=(0, 0.0), center_hz=None, *, complex_=True, link=b"\x09"):
    def dictionary(**entries):
        pairs = (link + b"\x07\x02" + struct.pack(">H", len(k)) + k.encode() + v for k, v in entries.items())
        return b"".join(pairs) + b"\x06"

    tags = {} if center_hz is None else {"id": b"\x02\0\x02ab", "rx_freq": struct.pack(">Bd", 4, center_hz)}
    extras = dictionary(**tags)
    fixed = dictionary(
        strt=struct.pack(">BQ", 11, 149 + len(extras)),
        bytes=struct.pack(">BQ", 11, size_bytes),
        rx_rate=struct.pack(">Bd", 4, 1e6),
        rx_time=struct.pack(">BIBQBd", 12, 2, 11, time[0], 4, time[1]),
        cplx=b"\0" if complex_ else b"\1",
        type=struct.pack(">Bi", 3, 5),
        size=struct.pack(">Bi", 3, 8),
        version=struct.pack(">Bi", 3, 0),
    )
    assert len(fixed) == 149
    return fixed + extras
