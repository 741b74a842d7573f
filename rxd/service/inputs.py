"""From `[source]` to a source."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import structlog

from rxd.channel import Channel
from rxd.config import Config, check_channels
from rxd.config.source import SourceConfig
from rxd.config.tuning import tuning_notes
from rxd.service.supervisor import Input
from rxd.sources.swapped import SwappedSource

log = structlog.get_logger()


def open_input(config: Config, resources: ExitStack) -> Input:
    """Check what can be checked without a radio. A file is opened now, and closed with `resources`."""
    section = config.source
    section.check_runnable()
    unused, remarks = section.unused_keys(), []
    if unused:
        log.warning(f"these keys have no effect on a {section.kind} source", keys=unused)
    if section.kind == "simulated":
        input_ = _simulated(config)
    elif section.kind == "file" and config.channels():
        input_ = _file(config, resources)
    else:
        rate_hz, center_hz = config.tuning()  # also refuses a config with no channel
        remarks = tuning_notes(config.channels(), section.radio or "", rate_hz, center_hz)
        for remark in remarks:
            log.warning(remark)
        input_ = radio_input(section, config.channels(), rate_hz, center_hz)
    remarks += [f"source.{key} has no effect on a {section.kind} source" for key in unused]
    swapped = section.swap_iq and "swap_iq" not in unused
    source = SwappedSource(input_.source) if swapped else input_.source
    return replace(input_, source=source, remarks=tuple(remarks))


def radio_input(
    section: SourceConfig, channels: Sequence[Channel], rate_hz: float, center_hz: float
) -> Input:
    """A radio that has not been opened yet."""
    if section.kind == "pluto":
        from rxd.sources.pluto import PlutoSource

        return Input(PlutoSource(section, rate_hz, center_hz))
    if section.kind == "soapy":
        from rxd.sources.soapy import SoapySource

        return Input(SoapySource(section, rate_hz, center_hz, channels))
    from rxd.sources.rtl_tcp import RtlTcpSource

    source = RtlTcpSource(section, rate_hz, center_hz)
    return Input(source, link=source.health)


def _simulated(config: Config) -> Input:
    from rxd.sources.simulated import SimulatedSource, endless_traffic

    section, (rate_hz, center_hz) = config.source, config.tuning()
    rng = np.random.default_rng(section.seed)
    traffic = endless_traffic(config.channels(), section.snr_db, section.interval_s, rng)
    widest_hz = max(channel.bandwidth_hz for channel in config.channels())
    noise_power = SimulatedSource.noise_power_for(section.snr_db, widest_hz, rate_hz)
    return Input(SimulatedSource(traffic, rate_hz, center_hz, rng, noise_power=noise_power))


def _file(config: Config, resources: ExitStack) -> Input:
    from rxd.recordings import Hints, open_recording
    from rxd.sources.file import FileSource

    section, as_radio = config.source, config.processing.file_as_radio
    hints = Hints(format=section.format, sample_rate_hz=section.sample_rate_hz, center_hz=section.center_hz)
    recording = resources.enter_context(open_recording(str(section.path), config=hints))
    for origin in recording.origins:
        log.info("recording", detail=origin)
    check_channels(config.channels(), recording.sample_rate_hz, recording.center_hz)
    return Input(
        FileSource(recording, str(section.path), loop=section.loop),
        waits=not as_radio,
        live=as_radio,
        start_time=recording.start_time,
        full_scale_known=not str(recording.format).startswith("cf"),
    )
