"""Finds radios, and the `[source]` keys that reach each one."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rxd.sources import libiio
from rxd.sources import soapy_library as soapy
from rxd.sources.base import SourceError
from rxd.sources.limits import describe
from rxd.units import format_hz, format_rate

# What a SoapySDR search says about a radio without helping to choose it.
_DESCRIPTIVE_KEYS = {"label", "manufacturer", "product", "tuner", "name", "version", "part_id"}


@dataclass(frozen=True, slots=True)
class Radio:
    label: str
    source: dict[str, str]  # keys of `[source]`
    offers: dict[str, str] = field(default_factory=dict)  # for other keys of `[source]`, what they take


def scan_plutos(backend: str) -> list[Radio]:
    """The Plutos on "usb", or on "ip", which searches the network."""
    radios = []
    for uri, description in libiio.scan(backend).items():
        if any(word in description.lower() for word in ("pluto", "ad936")):
            serial = libiio.serial_in(description)
            # A USB address changes whenever the radio is plugged in.
            keys = {"uri": "usb:", "serial": serial} if backend == "usb" and serial else {"uri": uri}
            radios.append(Radio(description, {"kind": "pluto"} | keys))
    return radios


def ask_pluto(uri: str) -> Radio:
    """The Pluto at one address, whose settings are left alone. Raises `SourceError`."""
    adi = libiio.import_adi()
    try:
        pluto = adi.Pluto(uri)
        about, crystal_hz = pluto.ctx.attrs, pluto._ctrl.attrs["xo_correction"].value
    except Exception as error:  # pyadi-iio raises plain Exception
        raise SourceError(f"no Pluto at {uri}: {libiio.explain(error)}") from None
    label = f"{about.get('hw_model', 'ADALM-Pluto')}, serial {about.get('hw_serial') or 'unknown'}"
    return Radio(label, {"kind": "pluto", "uri": uri}, {"crystal_hz": f"now {crystal_hz}"})


def find_soapy(arguments: Mapping[str, str], *, probe: bool) -> list[Radio]:
    """The radios that match. With no "driver", every module searches, some of them on the network."""
    soapy.require(arguments.get("driver", ""))
    matches = soapy.find(arguments)
    if not matches and (arguments or not soapy.loaded_drivers()):
        soapy.check_driver(arguments.get("driver", "rtlsdr"))
    radios = []
    for found in matches:
        keys = {"driver": found["driver"], **arguments}
        if found.get("serial") and found["driver"] != "remote":
            keys["serial"] = found["serial"]
        else:
            keys |= {k: v for k, v in found.items() if k not in _DESCRIPTIVE_KEYS and "," not in v}
        device = ",".join(f"{key}={value}" for key, value in keys.items())
        source = {"kind": "soapy", "device": device}
        radios.append(Radio(found.get("label") or found["driver"], source, _offers(keys) if probe else {}))
    return radios


def _offers(arguments: Mapping[str, str]) -> dict[str, str]:
    device = None
    try:
        device = soapy.Device(arguments, 0)
        gains = {name: device.gain_span(name) for name in device.names("listGains")}
        automatic = ', or "auto"' if device.call("hasGainMode") else ""
        offers = {
            "center_hz": describe(device.spans("getFrequencyRange"), format_hz),
            "sample_rate_hz": describe(device.spans("getSampleRateRange"), format_rate),
            "gain_db": describe([device.gain_span()], "{:g}".format) + automatic,
            "gains_db": ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in gains.items()),
            "antenna": ", ".join(device.names("listAntennas")),
            "settings": ", ".join(device.settings() | device.settings(of_channel=True)),
        }
    except SourceError as error:
        return {"device": f"cannot be opened, and may be in use ({error})"}
    finally:
        if device:
            device.close()
    return {key: text for key, text in offers.items() if text}
