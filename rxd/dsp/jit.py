"""How kernels are compiled, and where the machine code is kept between runs."""

import contextlib
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything but the assumption that values are finite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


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
def sources_digest(folder: Path = Path(__file__).parents[1], pattern: str = "**/*.py") -> str:
    """A short name for the kernel sources in a folder: by default, all of them."""
    texts = (path.read_bytes() for path in sorted(folder.glob(pattern)))
    kernels = b"".join(text for text in texts if b"@kernel" in text or b"llvmlite" in text)
    return hashlib.sha256(bytes(folder) + kernels).hexdigest()[:12]


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing the whole compiler, which takes 0.4 s and 40 MB."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file, or a numba that works differently: compile afresh
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next start its time, and no more
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL and cannot allocate: pass it its work space.

    numba notices only changes to a kernel's own file, not to the kernels that it calls. So the cache is
    keyed by all the kernel sources of the folder, and a kernel calls none outside its folder.
    """
    folder = cache_folder()
    others_cache = numba.config.CACHE_DIR
    if folder:
        digest = sources_digest(Path(inspect.getfile(function)).parent, "*.py")
        numba.config.CACHE_DIR = str(folder / f"kernels-{digest}")
    try:
        compile_lazily = numba.njit(
            nogil=True,
            fastmath=_FAST_MATH,
            error_model="numpy",
            no_cfunc_wrapper=True,
            _nrt=False,  # no reference counting, which costs more than a short FFT
        )
        compiled = compile_lazily(function)
        if folder:
            compiled._cache = _QuickCache(function)
        return cast(Function, compiled)
    finally:
        numba.config.CACHE_DIR = others_cache
