"""Loading libiio and its Python packages, finding Plutos with it, and reading its errors."""

import contextlib
import ctypes
import ctypes.util
import errno
import importlib
import sys
import sysconfig
from typing import Any

from rxd.errors import InputError
from rxd.sources.base import SourceError

# Over `ip:`, a lost link and a timeout both arrive as EPIPE.
LINK_ERRORS = frozenset(
    (errno.EPIPE, errno.ETIMEDOUT, errno.ECONNRESET, errno.ECONNABORTED, errno.ENOTCONN, errno.EHOSTUNREACH)
)
_LIBRARY = "iio"
# libiio 1.x lacks the first. Its compatibility layer, also named libiio.so.0, lacks the second.
_MARKS_OF_0_X = ("iio_create_scan_block", "iio_channel_read")


def _library_name() -> str:
    """libiio 0.x, even where a 1.x that was built from source stands before it."""
    name = f"lib{_LIBRARY}.so.0"
    packaged = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/{name}"
    for candidate in (name, packaged, ctypes.util.find_library(_LIBRARY)):
        with contextlib.suppress(OSError):
            if candidate and all(hasattr(ctypes.CDLL(candidate), needed) for needed in _MARKS_OF_0_X):
                return candidate
    raise InputError("a Pluto needs libiio 0.x, not 1.x; install it with: sudo apt install libiio0")


def _import_binding() -> None:
    """Import pylibiio over the 0.x library. By itself it would take the newest library that it finds."""
    name, find_library = _library_name(), ctypes.util.find_library
    ctypes.util.find_library = lambda wanted: name if wanted == _LIBRARY else find_library(wanted)  # type: ignore[assignment]
    try:
        importlib.import_module("iio")
    finally:
        ctypes.util.find_library = find_library


def import_adi() -> Any:
    """pyadi-iio, or an `InputError` with the command that installs what is missing."""
    try:
        if "adi" not in sys.modules:
            _import_binding()
        return importlib.import_module("adi")
    except (ImportError, AttributeError, OSError) as error:  # the last two: a binding for another libiio
        raise InputError(
            f"a Pluto needs pyadi-iio ({error}); install it with: "
            f"{sys.executable} -m pip install pyadi-iio 'pylibiio<1'"
        ) from None


def explain(error: BaseException) -> str:
    """The real cause, which pyadi-iio hides behind "No device found"."""
    cause = error.__context__ if type(error) is Exception and error.__context__ else error
    if isinstance(cause, KeyError):
        return f"its firmware lacks the attribute {cause}; update it"
    if not isinstance(cause, OSError):
        return str(cause)
    if cause.errno == errno.EPIPE:
        return "the link dropped or timed out"
    if cause.errno == errno.EACCES:
        return "permission denied; install rxd's udev rules and join the group plugdev"
    return cause.strerror if cause.errno and cause.strerror else str(error)


def scan(backend: str) -> dict[str, str]:
    """URI to description, for the radios on one backend: "usb", or "ip", which searches the network.

    The Python binding can only scan every backend at once, and then one that fails hides them all.
    """
    library = ctypes.CDLL(_library_name(), use_errno=True)

    def call(name: str, result: Any, *arguments: Any) -> Any:
        function = getattr(library, f"iio_{name}")
        function.restype = result
        return function(*arguments)

    block = ctypes.c_void_p(call("create_scan_block", ctypes.c_void_p, backend.encode(), ctypes.c_uint(0)))
    if not block:
        return {}
    try:
        found = {}
        for index in range(call("scan_block_scan", ctypes.c_ssize_t, block)):  # negative: no such bus here
            info = ctypes.c_void_p(call("scan_block_get_info", ctypes.c_void_p, block, ctypes.c_uint(index)))
            uri, description = (
                call(f"context_info_get_{field}", ctypes.c_char_p, info).decode(errors="replace")
                for field in ("uri", "description")
            )
            found[uri] = description
        return found
    finally:
        call("scan_block_destroy", None, block)


def serial_in(description: str) -> str:
    """The serial number that ends a scan's description, or nothing."""
    return description.partition("serial=")[2].strip()


def usb_uri(serial: str, found: dict[str, str]) -> str:
    """Where the radio with this serial number is now. Its USB address changes whenever it is plugged in."""
    for uri, description in found.items():
        if serial_in(description).lower() == serial.lower():
            return uri
    raise SourceError(f"no Pluto with serial {serial} is on USB, or it is in use or not permitted")
