"""libSoapySDR 0.8 through its C interface. PyPI has no binding, and Debian's serves no venv."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from ctypes import (
    POINTER,
    byref,
    c_bool,
    c_char_p,
    c_double,
    c_int,
    c_long,
    c_longlong,
    c_size_t,
    c_void_p,
)
from functools import cache
from typing import Any

from rxd.arrays import Samples
from rxd.errors import InputError
from rxd.sources.base import SourceError
from rxd.sources.limits import Span

TX, RX = 0, 1
TIMEOUT, CORRUPTION, OVERFLOW, TIME_ERROR, UNDERFLOW = -1, -3, -4, -6, -7  # results of a read or write
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8  # their flags

# A release is named for ABI 0.8. A build from git adds a revision, now 3, which changes only the C++ side.
_ABI_VERSIONS = ("0.8", *(f"0.8-{revision}" for revision in range(9, 0, -1)))
# A build from source goes to /usr/local, which the loader does not search until ldconfig has been run.
_LIBRARY_NAMES = tuple(
    folder + name
    for folder in ("", "/usr/local/lib/", "/usr/local/lib64/")
    for abi in _ABI_VERSIONS
    for name in (f"libSoapySDR.so.{abi}", f"libSoapySDR.{abi}.dylib")
)
_DEBIAN_MODULES = {"lime": "lms7", "miri": "mirisdr", "netsdr": "rfspace"} | {
    name: name for name in ("airspy", "bladerf", "hackrf", "redpitaya", "remote", "rtlsdr", "uhd", "xtrx")
}


class _Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


class _ArgInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_char_p) for name in ("key", "value", "name", "description", "units")),
        ("type", c_int),
        ("range", _Range),
        ("option_count", c_size_t),
        ("options", POINTER(c_char_p)),
        ("option_names", POINTER(c_char_p)),
    )


_STRINGS, _KWARGS, _LENGTH = POINTER(c_char_p), POINTER(_Kwargs), POINTER(c_size_t)
_CHANNEL = (c_void_p, c_int, c_size_t)  # device, direction, channel
_STREAM = (c_void_p, c_void_p)  # device, stream

# The result and argument types of each function, named without "SoapySDR". ctypes would cut a pointer
# that is not declared to 32 bits.
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "_free": (None, c_void_p),
    "_errToStr": (c_char_p, c_int),
    "_listModules": (_STRINGS, _LENGTH),
    "_getLoaderResult": (_Kwargs, c_char_p),
    "Strings_clear": (None, POINTER(_STRINGS), c_size_t),
    "Kwargs_clear": (None, _KWARGS),
    "KwargsList_clear": (None, _KWARGS, c_size_t),
    "ArgInfoList_clear": (None, POINTER(_ArgInfo), c_size_t),
    "Device_lastError": (c_char_p,),
    "Device_enumerate": (_KWARGS, _KWARGS, _LENGTH),
    "Device_make": (c_void_p, _KWARGS),
    "Device_unmake": (c_int, c_void_p),
    "Device_getDriverKey": (c_void_p, c_void_p),
    "Device_getFullDuplex": (c_bool, *_CHANNEL),
    "Device_getHardwareKey": (c_void_p, c_void_p),
    "Device_getNumChannels": (c_size_t, c_void_p, c_int),
    "Device_getSettingInfo": (POINTER(_ArgInfo), c_void_p, _LENGTH),
    "Device_writeSetting": (c_int, c_void_p, c_char_p, c_char_p),
    "Device_getChannelSettingInfo": (POINTER(_ArgInfo), *_CHANNEL, _LENGTH),
    "Device_writeChannelSetting": (c_int, *_CHANNEL, c_char_p, c_char_p),
    "Device_listAntennas": (_STRINGS, *_CHANNEL, _LENGTH),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_hasDCOffsetMode": (c_bool, *_CHANNEL),
    "Device_setDCOffsetMode": (c_int, *_CHANNEL, c_bool),
    "Device_hasFrequencyCorrection": (c_bool, *_CHANNEL),
    "Device_setFrequencyCorrection": (c_int, *_CHANNEL, c_double),
    "Device_hasGainMode": (c_bool, *_CHANNEL),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_listGains": (_STRINGS, *_CHANNEL, _LENGTH),
    "Device_getGainRange": (_Range, *_CHANNEL),
    "Device_getGainElementRange": (_Range, *_CHANNEL, c_char_p),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_setGainElement": (c_int, *_CHANNEL, c_char_p, c_double),
    "Device_getGainElement": (c_double, *_CHANNEL, c_char_p),
    "Device_getFrequencyRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, _KWARGS),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_getSampleRateRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_getBandwidthRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_setBandwidth": (c_int, *_CHANNEL, c_double),
    "Device_setupStream": (c_void_p, c_void_p, c_int, c_char_p, _LENGTH, c_size_t, _KWARGS),
    "Device_getStreamMTU": (c_size_t, *_STREAM),
    "Device_activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "Device_readStream": (
        *(c_int, *_STREAM, POINTER(c_void_p), c_size_t),
        *(POINTER(c_int), POINTER(c_longlong), c_long),
    ),
    "Device_writeStream": (c_int, *_STREAM, POINTER(c_void_p), c_size_t, POINTER(c_int), c_longlong, c_long),
    "Device_readStreamStatus": (c_int, *_STREAM, _LENGTH, POINTER(c_int), POINTER(c_longlong), c_long),
    "Device_deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "Device_closeStream": (c_int, *_STREAM),
}


def install_command(driver: str) -> str:
    module = _DEBIAN_MODULES.get(driver, "DRIVER")
    return f"sudo apt install --no-install-recommends soapysdr0.8-module-{module}"


@cache
def _functions() -> dict[str, Any]:
    for name in _LIBRARY_NAMES:
        try:
            library = ctypes.CDLL(name)
        except OSError:
            continue
        functions = {name: getattr(library, f"SoapySDR{name}") for name in _PROTOTYPES}
        for name, (result, *arguments) in _PROTOTYPES.items():
            functions[name].restype, functions[name].argtypes = result, arguments
        return functions
    return {}


def require(driver: str) -> None:
    """Call before anything else here."""
    if not _functions():
        raise InputError(
            f"SoapySDR 0.8 is not installed; install it with: {install_command(driver)} libsoapysdr0.8"
        )


def _text(value: bytes | None) -> str:
    return (value or b"").decode(errors="replace")


def _table(kwargs: _Kwargs) -> dict[str, str]:
    return {_text(kwargs.keys[i]): _text(kwargs.values[i]) for i in range(kwargs.size)}


def _to_c(value: Any) -> Any:
    if isinstance(value, Mapping):
        strings = c_char_p * len(value)
        return _Kwargs(len(value), strings(*map(_to_c, value)), strings(*map(_to_c, value.values())))
    return value.encode() if isinstance(value, str) else value


def _call(name: str, *arguments: Any) -> Any:
    return _functions()[name](*map(_to_c, arguments))


def _checked(name: str, *arguments: Any) -> Any:
    """Call a device function. A driver's exception is known only by `lastError`, until the next call."""
    result = _call(f"Device_{name}", *arguments)
    if reason := _text(_call("Device_lastError")):
        raise SourceError(f"{name} failed: {reason}")
    return result


@contextmanager
def _array(name: str, clear: str, *arguments: Any) -> Iterator[list[Any]]:
    """The items that a device function returns, which are freed on the way out."""
    length = c_size_t()
    items = _checked(name, *arguments, byref(length))
    try:
        yield items[: length.value] if items else []
    finally:
        if clear == "_free":
            _call(clear, items)
        else:
            _call(clear, byref(items) if clear == "Strings_clear" else items, length)


def find(arguments: Mapping[str, str]) -> list[dict[str, str]]:
    """The radios that match. Without a "driver", every module searches, some of them on the network."""
    with _array("enumerate", "KwargsList_clear", arguments) as found:
        return [_table(kwargs) for kwargs in found]


def loaded_drivers() -> list[str]:
    """The drivers of the modules that the first search or open has loaded."""
    length = c_size_t()
    paths = _call("_listModules", byref(length))
    drivers = []
    for index in range(length.value):
        outcome = _call("_getLoaderResult", paths[index])
        drivers += [driver for driver, error in _table(outcome).items() if not error]
        _call("Kwargs_clear", outcome)
    _call("Strings_clear", byref(paths), length)
    return sorted(drivers)


def check_driver(driver: str) -> None:
    """After a search or open that found nothing: raise `InputError` if no module could have."""
    drivers = loaded_drivers()
    if driver not in drivers:
        how = "with" if driver in _DEBIAN_MODULES else "from its maker, or with"
        raise InputError(
            f"SoapySDR has no driver {driver!r} (it has: {', '.join(drivers) or 'none'}); "
            f"install it {how}: {install_command(driver)}"
        )


class Device:
    """One channel of an open radio, in one direction. Every failure is a `SourceError`.

    Two with the same arguments share the radio.
    """

    def __init__(self, arguments: Mapping[str, str], channel: int, direction: int = RX) -> None:
        self._handle = _checked("make", arguments)
        self._direction = direction
        self._channel = channel
        self._stream = None

    def call(self, name: str, *arguments: Any) -> Any:
        """A function of the channel, by its name in Device.h."""
        return _checked(name, self._handle, self._direction, self._channel, *arguments)

    def names(self, name: str) -> list[str]:
        with _array(name, "Strings_clear", self._handle, self._direction, self._channel) as names:
            return [_text(name) for name in names]

    def spans(self, name: str) -> list[Span]:
        with _array(name, "_free", self._handle, self._direction, self._channel) as ranges:
            return [Span(item.minimum, item.maximum) for item in ranges]

    def gain_span(self, element: str | None = None) -> Span:
        found = self.call("getGainElementRange", element) if element else self.call("getGainRange")
        return Span(found.minimum, found.maximum)

    def channel_count(self) -> int:
        return int(_checked("getNumChannels", self._handle, self._direction))

    def key(self, name: str) -> str:
        """The answer of `getDriverKey` or `getHardwareKey`."""
        pointer = _checked(name, self._handle)
        key = _text(c_char_p(pointer).value)
        _call("_free", pointer)
        return key

    def settings(self, *, of_channel: bool = False) -> dict[str, bool]:
        """The keys of the driver's own settings, and whether each is a switch, going by its default."""
        name = "getChannelSettingInfo" if of_channel else "getSettingInfo"
        owner = (self._direction, self._channel) if of_channel else ()
        with _array(name, "ArgInfoList_clear", self._handle, *owner) as infos:
            return {_text(info.key): info.value in (b"true", b"false") for info in infos}

    def write_setting(self, key: str, value: str) -> None:
        _checked("writeSetting", self._handle, key, value)

    def set_up(self, stream_args: Mapping[str, str]) -> int:
        """Make a stream of complex64, and return the number of samples that the driver likes at a time."""
        channels = byref(c_size_t(self._channel))
        self._stream = _checked(
            "setupStream", self._handle, self._direction, "CF32", channels, 1, stream_args
        )
        return int(_checked("getStreamMTU", self._handle, self._stream))

    def activate(self) -> None:
        if code := _checked("activateStream", self._handle, self._stream, 0, 0, 0):
            raise SourceError(f"activateStream failed: {error_name(code)}")

    def read(self, into: Samples, timeout_s: float) -> tuple[int, int, int]:
        """The count or error code, the flags, and the device's time in nanoseconds."""
        flags, time_ns = c_int(0), c_longlong(0)
        result = _checked(
            "readStream",
            *(self._handle, self._stream, byref(c_void_p(into.ctypes.data)), len(into)),
            *(byref(flags), byref(time_ns), round(timeout_s * 1e6)),
        )
        return result, flags.value, time_ns.value

    def write(self, samples: Samples, flags: int, timeout_s: float) -> int:
        """The count that the driver took, or an error code."""
        buffers = byref(c_void_p(samples.ctypes.data))
        arguments = (buffers, len(samples), byref(c_int(flags)), 0, round(timeout_s * 1e6))
        return int(_checked("writeStream", self._handle, self._stream, *arguments))

    def next_event(self) -> int:
        """The code of the stream's oldest unread event, such as UNDERFLOW. TIMEOUT if there is none."""
        details = (byref(c_size_t()), byref(c_int()), byref(c_longlong()))
        return int(_checked("readStreamStatus", self._handle, self._stream, *details, 0))

    def stop(self) -> None:
        """End the stream. The second step is taken even if the first fails."""
        stream, self._stream = self._stream, None
        if stream:
            _call("Device_deactivateStream", self._handle, stream, 0, 0)
            _call("Device_closeStream", self._handle, stream)

    def close(self) -> None:
        """Every step is taken whatever fails: `make` hands a device back until it has been unmade."""
        self.stop()
        if self._handle:
            _call("Device_unmake", self._handle)
        self._handle = None


def open_device(arguments: Mapping[str, str], channel: int, direction: int) -> Device:
    """Raises `InputError` if the library or the driver is missing, and `SourceError` if the radio is."""
    require(arguments["driver"])
    try:
        return Device(arguments, channel, direction)
    except SourceError as error:
        check_driver(arguments["driver"])
        text = ",".join(f"{key}={value}" for key, value in arguments.items())
        raise SourceError(f"cannot open {text}: {error}") from None


def error_name(code: int) -> str:
    return _text(_call("_errToStr", code))
