"""Applies `[source]` to a SoapySDR radio.

A driver ignores a setting that it lacks and reports success, so each is checked against what it lists.
"""

import contextlib
from collections.abc import Callable, Sequence

import structlog

from rxd.config.source import SourceConfig
from rxd.errors import InputError
from rxd.sources.base import SourceError
from rxd.sources.limits import at_least, checked_gain_db, covers, describe
from rxd.sources.soapy_library import Device
from rxd.units import format_hz, format_rate

log = structlog.get_logger()


def apply(device: Device, config: SourceConfig, rate_hz: float, center_hz: float) -> tuple[float, float]:
    """Set everything, and return the sample rate and centre as read back."""
    channels = device.channel_count()
    if config.rx_channel >= max(channels, 1):
        raise InputError(f"source.rx_channel is {config.rx_channel}; this radio's last is {channels - 1}")
    _write_settings(device, config)  # first: some, such as direct sampling, change what can be tuned
    if config.antenna is not None:
        device.call("setAntenna", _listed("source.antenna", config.antenna, device.names("listAntennas")))

    if config.sample_rate_hz is None:  # rxd chose it, and a faster one covers the channels as well
        rate_hz = at_least(device.spans("getSampleRateRange"), rate_hz)
    rate_hz = _set_and_read(device, "SampleRate", "a sample rate", format_rate, rate_hz)
    center_hz = _set_and_read(device, "Frequency", "a centre", format_hz, center_hz, None)
    # After tuning and reading back. Where the correction is a tuning component, as on an RTL-SDR, tuning
    # sets it to zero and the read-back adds it to the frequency.
    if config.correction_ppm is not None and device.call("hasFrequencyCorrection"):
        device.call("setFrequencyCorrection", config.correction_ppm)
    elif config.correction_ppm:
        log.warning("this radio has no frequency correction, so source.correction_ppm does nothing")

    _set_bandwidth(device, config, rate_hz)
    _set_gains(device, config)
    if device.call("hasDCOffsetMode"):
        with contextlib.suppress(SourceError):  # welcome, but not asked for
            device.call("setDCOffsetMode", True)
    return rate_hz, center_hz


def _listed(key: str, name: str, offered: Sequence[str]) -> str:
    """The driver's own spelling of `name`."""
    spellings = {candidate.lower(): candidate for candidate in offered}
    if name not in offered and name.lower() not in spellings:
        raise InputError(f"{key}: this radio has no {name!r}; it has: {', '.join(offered) or 'none'}")
    return name if name in offered else spellings[name.lower()]


def _switch(key: str, text: str) -> str:
    """Drivers take anything but "true" for off, 1 included."""
    if text.lower() in ("true", "1", "on", "yes"):
        return "true"
    if text.lower() in ("false", "0", "off", "no"):
        return "false"
    raise InputError(f"source.settings.{key} is {text!r}; it takes true or false")


def _write_settings(device: Device, config: SourceConfig) -> None:
    if not config.settings:
        return
    of_device, of_channel = device.settings(), device.settings(of_channel=True)
    listed = of_channel | of_device
    for key, text in config.settings.items():
        value = _switch(key, text) if listed.get(key) else text
        if key in of_channel and key not in of_device:
            device.call("writeChannelSetting", key, value)
            continue
        if key not in of_device:  # not an error, since drivers take settings that they do not list
            log.warning("the driver does not list this setting", setting=key, listed=list(listed))
        device.write_setting(key, value)


def _set_and_read(
    device: Device, quantity: str, words: str, show: Callable[[float], str], wanted: float, *more: None
) -> float:
    """A driver may refuse, round or merely echo a value outside its range, or take it after all."""
    try:
        device.call(f"set{quantity}", wanted, *more)
    except SourceError:
        offered = device.spans(f"get{quantity}Range")
        if covers(offered, wanted):
            raise
        raise InputError(
            f"this radio refuses {words} of {show(wanted)}; it takes {describe(offered, show)}"
        ) from None
    actual = float(device.call(f"get{quantity}"))
    if not actual > 0:  # the driver does not say
        actual = wanted
    offered = device.spans(f"get{quantity}Range")
    if not covers(offered, actual):
        log.warning(
            f"the driver claims {words} that it does not list; if nothing is received, use a listed one",
            claimed=show(actual),
            listed=describe(offered, show),
        )
    return actual


def _set_bandwidth(device: Device, config: SourceConfig, rate_hz: float) -> None:
    offered = device.spans("getBandwidthRange")
    if config.rf_bandwidth_hz is not None:
        device.call("setBandwidth", at_least(offered, config.rf_bandwidth_hz))
    elif offered:
        with contextlib.suppress(SourceError):  # the driver's own choice will do
            device.call("setBandwidth", at_least(offered, rate_hz))


def _set_gains(device: Device, config: SourceConfig) -> None:
    automatic = config.gain_db == "auto" or (config.gain_db is None and not config.gains_db)
    if device.call("hasGainMode"):
        device.call("setGainMode", automatic)
    elif automatic:
        log.warning("this radio has no automatic gain; set source.gain_db to a number")
    if config.gain_db is not None and config.gain_db != "auto":
        device.call("setGain", checked_gain_db("source.gain_db", config.gain_db, device.gain_span()))
    for name, gain_db in config.gains_db.items():
        element = _listed("source.gains_db", name, device.names("listGains"))
        span = device.gain_span(element)
        device.call("setGainElement", element, checked_gain_db(f"source.gains_db.{name}", gain_db, span))
