"""Finds out what kind of file a path is, from its first bytes, its name and the files beside it."""

import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rxd.errors import InputError
from rxd.recordings import archives, gnuradio, npy, sdriq, sigmf, wav
from rxd.recordings.container import MAX_HEADER_BYTES, Container, Warn
from rxd.recordings.names import beside, hints_from_sidecar
from rxd.recordings.stream import ByteStream
from rxd.textfile import decode_text

_HEAD_BYTES = 512
# Samples are taken for floats if nearly all their values that are not zero have a size that a radio gives.
_PLAUSIBLE_SIZES = (2.0**-49, 2.0**45)
_PLAUSIBLE_SHARE = 0.99
_LEAST_VALUES = 256
_LOOK_FILE_BYTES = 1 << 22  # enough to get past the silence before a first burst
_LOOK_PIPE_BYTES = 1 << 16  # a live pipe must not be waited for
_NOT_IQ = {
    b"MATLAB 5.0": "a MATLAB .mat file",
    b"MATLAB 7.3": "a MATLAB .mat file",
    b"\x89HDF\r\n\x1a\n": "an HDF5 file",
    b"fLaC\0\0\0\x22": "FLAC audio",
    b"OggS\0\x02": "Ogg audio",
    b"\x89PNG\r\n\x1a\n": "a picture",
    b"version https://git-lfs": "a Git LFS pointer",
}
_EXPECTED = {".wav": "a WAV header", ".npy": "a NumPy header", ".sigmf": "an archive", ".coco": "an archive"}


def _standard_input() -> ByteStream:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped in; pipe samples to rxd, or name a file")
    # The unbuffered file has no lock for a blocked reader to hold while the interpreter exits.
    return ByteStream(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))


def _sigmf_pair(path: Path, stack: ExitStack, warn: Warn) -> Container | None:
    """The pair that `path` names by either file or by their stem, or whose metadata claims `path`."""
    suffix = path.suffix.lower()
    named = suffix in (sigmf.META, sigmf.DATA) or (suffix in (".sigmf", ".sigmf-") and not path.exists())
    stem = path.stem if named or path.is_file() else path.name.removesuffix(".")
    meta = path if suffix == sigmf.META else beside(path, stem, sigmf.META)
    if meta is None:
        return None
    if not named and path.is_file():
        try:
            metadata = sigmf.Metadata(ByteStream.open(meta, stack))
            if metadata.dataset != path.name:
                return None
        except InputError:  # the metadata is damaged, and may well describe another file
            return None
    else:
        metadata = sigmf.Metadata(ByteStream.open(meta, stack))
    data = path if suffix == sigmf.DATA else beside(path, stem, sigmf.DATA)
    if metadata.dataset and suffix != sigmf.DATA:
        data = beside(path, metadata.dataset, "") or data
    if data is None:
        raise InputError(f"its data file {metadata.dataset or stem + sigmf.DATA!r} is not beside it")
    return metadata.container(ByteStream.open(data, stack), warn)


def _by_content(stream: ByteStream, name: str, warn: Warn) -> Container | None:
    head, suffix = stream.peek(_HEAD_BYTES), Path(name).suffix.lower()
    if wav.is_wav(head):
        return wav.read_wav(stream, warn)
    if npy.is_npy(head):
        return npy.read_npy(stream)
    if gnuradio.is_gnuradio(head):
        return gnuradio.read_gnuradio(stream, warn)
    if sdriq.is_sdriq(head) or suffix == ".sdriq":
        return sdriq.read_sdriq(stream, warn)
    for magic, what in _NOT_IQ.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}, which rxd cannot read; save the samples as SigMF, WAV or cf32")
    if suffix in _EXPECTED:
        return Container(stream, format_problem=f"it does not begin with {_EXPECTED[suffix]}")
    return None


def _by_sidecar(stream: ByteStream, path: Path, stack: ExitStack, warn: Warn) -> Container | None:
    if headers := beside(path, path.name, ".hdr"):
        detached = ByteStream.open(headers, stack)
        if gnuradio.is_gnuradio(detached.peek(_HEAD_BYTES)):
            return gnuradio.read_gnuradio(stream, warn, detached)
    if path.suffix.lower() in (".c8", ".c16") and (sidecar := beside(path, path.stem, ".txt")):
        text = decode_text(ByteStream.open(sidecar, stack).read_all(MAX_HEADER_BYTES, sidecar.name))
        hints = hints_from_sidecar(text)
        return Container(stream, sidecar.name, sample_rate_hz=hints.sample_rate_hz, center_hz=hints.center_hz)
    return None


def _data_file(path: Path) -> Path:
    """The samples that go with a sidecar, if `path` is one."""
    match path.suffix.lower():
        case ".hdr":
            return beside(path, path.stem, "") or path
        case ".txt":
            return beside(path, path.stem, ".c16") or beside(path, path.stem, ".c8") or path
    return path


def find_container(path: Path | None, stack: ExitStack, warn: Warn) -> tuple[Container, str]:
    """Open `path`, or standard input for None. Also gives the file name that may hold further hints."""
    member = None
    if path is None:
        stream, name = _standard_input(), ""
    else:
        if pair := _sigmf_pair(path, stack, warn):
            return pair, path.name
        archive, _, inside = str(path).rpartition(":")
        if not path.exists() and Path(archive).is_file():
            path, member = Path(archive), inside
        path = _data_file(path)
        stream, name = ByteStream.open(path, stack), path.name
    if archives.is_compressed(stream.peek(_HEAD_BYTES)):
        stream = archives.decompressed(stream, stack)
        name = Path(name).stem if Path(name).suffix.lower() in (".gz", ".bz2", ".xz") else name
    if archives.is_archive(stream.peek(_HEAD_BYTES)):
        content, inner = archives.read_archive(stream, member, stack, warn)
        # URH's .coco keeps the rate in the outer name, and the sample type in the inner.
        name = f"{Path(name).stem} {inner}"
        if isinstance(content, Container):
            return content, name
        stream = content
    elif member is not None:
        raise InputError("cannot read it: No such file or directory")
    found = _by_content(stream, name, warn) or (path and _by_sidecar(stream, path, stack, warn))
    if not found and name.lower().endswith(sigmf.DATA):
        warn(f"its metadata, {Path(name).stem}{sigmf.META}, is not beside it")
    return found or Container(stream), name


def looks_like_cf32(stream: ByteStream) -> bool:
    """Read as floats, integer samples scatter over the whole range of exponents. Real floats do not."""
    head = stream.peek(_LOOK_PIPE_BYTES if stream.size is None else _LOOK_FILE_BYTES)
    low, high = _PLAUSIBLE_SIZES
    for values in np.frombuffer(head, "<f4", len(head) // 8 * 2).reshape(-1, 2).T:  # I, then Q
        with np.errstate(invalid="ignore"):
            sizes = np.abs(values[values != 0])
            plausible = (sizes >= low) & (sizes < high)
        if len(sizes) < _LEAST_VALUES or np.mean(plausible) < _PLAUSIBLE_SHARE:
            return False
    # Printable text also keeps to a narrow range.
    return not head.isascii()
