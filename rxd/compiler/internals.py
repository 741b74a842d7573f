"""All that rxd uses of numba's private API, and the slower path for a numba that lacks it.

Tested with numba 0.60 to 0.68. Two things are private: the option that turns reference counting off, and
the cache's class. Without them the kernels give the same results, but run and load more slowly.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba


@cache
def _quick_cache_class() -> Any:
    """A cache that loads machine code without importing the whole compiler, or None if numba has changed.

    That import takes 0.4 s and 40 MB. Only kernels that count no references can do without it.
    """
    try:
        from numba.core.caching import FunctionCache
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return None
    if not (hasattr(FunctionCache, "_load_overload") and hasattr(CPUTargetOptions, "_nrt")):
        return None

    class QuickCache(FunctionCache):  # type: ignore[misc]
        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return self._load_overload(sig, target_context)
            except Exception:  # The file is damaged, so the kernel is compiled afresh.
                with contextlib.suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with contextlib.suppress(OSError):  # A full disk only makes the next start slow.
                super().save_overload(sig, data)

    return QuickCache


def compile_lazily(function: Callable[..., Any], *, cached: bool, **options: Any) -> Any:
    """`numba.njit`, if possible without reference counting, which costs more than a short FFT."""
    quick_cache = _quick_cache_class()
    if quick_cache is None:
        return numba.njit(cache=cached, **options)(function)
    compiled = numba.njit(_nrt=False, **options)(function)
    if cached:
        compiled._cache = quick_cache(function)
    return compiled
