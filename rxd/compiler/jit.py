"""How kernels are compiled, and where the machine code is kept between runs."""

import contextlib
import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba

from rxd.compiler.internals import compile_lazily

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from rxd\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# These are all of LLVM's liberties with floats, except the assumption that values are finite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels. numba will not even read from any other."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = (
        os.environ.get("RXD_CACHE_DIR"),
        os.environ.get("CACHE_DIRECTORY", "").partition(":")[0],  # systemd's CacheDirectory=
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).parents[1] / "__pycache__",
        Path(user_cache, "rxd"),
    )
    return next((Path(place) for place in places if place and _is_writable(Path(place))), None)


@cache
def _imported_files(source: Path) -> tuple[Path, ...]:
    """The files of rxd that a source file imports."""
    files: list[Path] = []
    for module, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        folder = _PACKAGE.joinpath(*module.split("."))
        for each in (folder, *(folder / name for name in re.findall(r"\w+", names))):
            files += [each.with_suffix(".py"), each / "__init__.py"]
    return tuple(file for file in files if file.is_file())


@cache
def sources_digest(source: Path) -> str:
    """A short name for a source file and all that it imports from rxd."""
    files, waiting = set(), [source]
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imported_files(file)
    texts = b"".join(file.read_bytes() for file in sorted(files))
    return hashlib.sha256(bytes(source) + texts).hexdigest()[:12]


@cache
def target_digest() -> str:
    """A short name for the compiler and the processor, by which numba also tells cached kernels apart."""
    features = numba.config.CPU_FEATURES
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on some ARM boards.
        features = features or llvm.get_host_cpu_features().flatten()
    target = (
        numba.__version__,
        sys.version_info[:2],
        numba.config.CPU_NAME or llvm.get_host_cpu_name(),
        features,
    )
    return hashlib.sha256(repr(target).encode()).hexdigest()[:8]


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL and cannot allocate: pass it its work space.

    numba notices only changes to a kernel's own file, not to the kernels that it calls. So the cache is
    keyed by that file and by everything that it imports from rxd.
    """
    folder = cache_folder()
    others_cache = numba.config.CACHE_DIR
    if folder:
        digest = sources_digest(Path(inspect.getfile(function)))
        numba.config.CACHE_DIR = str(folder / f"kernels-{digest}")
    try:
        return cast(Function, compile_lazily(function, cached=folder is not None, **_OPTIONS))
    finally:
        numba.config.CACHE_DIR = others_cache


def inline(function: Function) -> Function:
    """A kernel that is always copied into its callers, which saves passing each array's seven words."""
    return cast(Function, compile_lazily(function, cached=False, forceinline=True, **_OPTIONS))
