"""Applies `[source]` to a SoapySDR radio.

A driver ignores a setting that it lacks and reports success, so each is checked against what it lists.
"""

import contextlib
from collections.abc import Callable, Sequence

import structlog

from rxd.channel import Channel
from rxd.config.source import SourceConfig
from rxd.config.tuning import choose_tuning, known_radio, radio_model, reach_hz, tuning_notes
from rxd.errors import InputError
from rxd.sources.base import SourceError
from rxd.sources.limits import (
    at_least,
    at_most,
    checked_gain_db,
    covers,
    describe,
    nominal_frequency_hz,
    nominal_rate_hz,
)
from rxd.sources.soapy_library import Device
from rxd.units import format_hz, format_rate

log = structlog.get_logger()


def apply(
    device: Device, config: SourceConfig, rate_hz: float, center_hz: float, channels: Sequence[Channel]
) -> tuple[float, float]:
    """Set everything, and return the sample rate and centre as read back."""
    receivers = device.channel_count()
    if config.rx_channel >= max(receivers, 1):
        raise InputError(f"source.rx_channel is {config.rx_channel}; this radio's last is {receivers - 1}")
    _write_settings(device, config)  # first: some, such as direct sampling, change what can be tuned
    if config.antenna is not None:
        set_antenna(device, "source.antenna", config.antenna)

    # The driver's own name comes first, since the config may name a wrapper such as "remote".
    radio = known_radio(device.key("getDriverKey"), config.radio or "")
    offered = device.spans("getSampleRateRange")
    if channels and config.sample_rate_hz is None:
        expected_notes = tuning_notes(channels, config.radio or "", rate_hz, center_hz)
        rate_hz, center_hz = choose_tuning(channels, radio, None, config.center_hz, offered)
        for remark in tuning_notes(channels, radio, rate_hz, center_hz):
            if remark not in expected_notes:
                log.warning(remark)
    elif config.sample_rate_hz is None:  # a faster rate covers the same band
        rate_hz = at_least(offered, rate_hz)
    rate_hz, center_hz = set_rate(device, rate_hz), set_center(device, center_hz)
    # After tuning and reading back. Where the correction is a tuning component, as on an RTL-SDR, tuning
    # sets it to zero and the read-back adds it to the frequency.
    if config.correction_ppm is not None and device.call("hasFrequencyCorrection"):
        device.call("setFrequencyCorrection", config.correction_ppm)
    elif config.correction_ppm:
        log.warning("this radio has no frequency correction, so source.correction_ppm does nothing")

    if config.rf_bandwidth_hz is not None:
        device.call("setBandwidth", at_least(device.spans("getBandwidthRange"), config.rf_bandwidth_hz))
    else:
        needed_hz = 2 * reach_hz(channels, center_hz) if channels else 0.0
        _set_filter(device, radio_model(radio).filter_fraction * rate_hz, needed_hz)
    _set_gains(device, config)
    if device.call("hasDCOffsetMode"):
        with contextlib.suppress(SourceError):  # welcome, but not asked for
            device.call("setDCOffsetMode", True)
    return rate_hz, center_hz


def set_antenna(device: Device, key: str, name: str) -> None:
    device.call("setAntenna", _listed(key, name, device.names("listAntennas")))


def set_rate(device: Device, rate_hz: float) -> float:
    """Returns the rate that the radio took."""
    return nominal_rate_hz(
        rate_hz, _set_and_read(device, "SampleRate", "a sample rate", format_rate, rate_hz)
    )


def set_center(device: Device, center_hz: float) -> float:
    """Returns the centre that the radio took."""
    read_back_hz = _set_and_read(device, "Frequency", "a centre", format_hz, center_hz, None)
    return nominal_frequency_hz(center_hz, read_back_hz)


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


def _set_filter(device: Device, widest_hz: float, needed_hz: float) -> None:
    """A filter beyond `widest_hz` lets neighbours alias in, so it is taken only if the channels need it."""
    if offered := device.spans("getBandwidthRange"):
        with contextlib.suppress(SourceError):  # the driver's own choice will do
            device.call("setBandwidth", max(at_most(offered, widest_hz), at_least(offered, needed_hz)))


def _mend_gain_stages(device: Device) -> None:
    """Move gain that the driver gave to a stage beyond its range to the stages that have room.

    SoapyHackRF shares out its highest gains so, and the radio then leaves that stage as it was.
    """
    spans = {name: device.gain_span(name) for name in device.names("listGains")}
    shares_db = {name: float(device.call("getGainElement", name)) for name in spans}
    excess_db = sum(max(0.0, shares_db[name] - high) for name, (low, high) in spans.items() if low < high)
    if not excess_db:
        return
    for name, span in spans.items():
        mended_db = span.nearest(shares_db[name] + excess_db)
        excess_db -= max(0.0, mended_db - shares_db[name])
        device.call("setGainElement", name, mended_db)


def _set_gains(device: Device, config: SourceConfig) -> None:
    automatic = config.gain_db == "auto" or (config.gain_db is None and not config.gains_db)
    if device.call("hasGainMode"):
        device.call("setGainMode", automatic)
    elif automatic:
        log.warning("this radio has no automatic gain; set source.gain_db to a number")
    if config.gain_db is not None and config.gain_db != "auto":
        device.call("setGain", checked_gain_db("source.gain_db", config.gain_db, device.gain_span()))
        with contextlib.suppress(SourceError):  # a driver that cannot say how it shared the gain out
            _mend_gain_stages(device)
    for name, gain_db in config.gains_db.items():
        element = _listed("source.gains_db", name, device.names("listGains"))
        span = device.gain_span(element)
        device.call("setGainElement", element, checked_gain_db(f"source.gains_db.{name}", gain_db, span))
