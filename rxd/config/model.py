"""The whole config: its sections, and what follows from them together."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from rxd.channel import Channel
from rxd.config.channel import MAX_CHANNELS, ChannelConfig, channel_list
from rxd.config.decode import DecodeConfig, Network, networks_to_read, with_flags
from rxd.config.fields import Address, Section
from rxd.config.outputs import ForwardConfig, JournalConfig, PcapConfig, PublishConfig, TelemetryConfig
from rxd.config.plans import find_plan, plan_name
from rxd.config.plans.band import Lineup
from rxd.config.service import CaptureConfig, MetricsConfig, ProcessingConfig
from rxd.config.source import SourceConfig
from rxd.config.tuning import check_channels
from rxd.config.web import WebConfig
from rxd.errors import InputError

# A bare number in one of these bands is taken for a slip. An offset that small is written "915 Hz".
_BANDS_MHZ = ((137, 175), (310, 349), (410, 499), (779, 930), (2401, 2484))
_MAX_PLANS = 32


def _plan_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError('must be a name in quotes, such as "eu868", or a list of names')
    if len(names) > _MAX_PLANS:
        raise InputError(f"lists more than the limit of {_MAX_PLANS} plans")
    return tuple(map(plan_name, names))


def _refuse_megahertz(table: Any, key: str, where: str) -> None:
    value = table.get(key) if isinstance(table, dict) else None
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdecimal():
        value = float(value)
    if isinstance(value, int | float) and any(low <= value <= high for low, high in _BANDS_MHZ):
        raise InputError(
            f"{where}.{key} = {value:.10g} looks like MHz, but the unit is Hz, where radios range from about "
            f'24_000_000 to 6_000_000_000: write "{value:.10g} MHz" or {round(value * 1e6):_} '
            f'(or "{value:.10g} Hz" for an offset that small)'
        )


class Config(Section):
    plan: Annotated[tuple[str, ...], BeforeValidator(_plan_names)] = ()
    source: SourceConfig = Field(default_factory=SourceConfig)
    channel: Annotated[list[ChannelConfig], BeforeValidator(channel_list)] = Field(default_factory=list)
    processing: ProcessingConfig = Field(default_factory=ProcessingConfig)
    publish: PublishConfig = Field(default_factory=PublishConfig)
    telemetry: TelemetryConfig = Field(default_factory=TelemetryConfig)
    decode: DecodeConfig | None = None
    web: WebConfig | None = None
    metrics: MetricsConfig | None = None
    journal: JournalConfig | None = None
    capture: CaptureConfig | None = None
    pcap: PcapConfig | None = None
    forward: ForwardConfig = Field(default_factory=ForwardConfig)

    @model_validator(mode="before")
    @classmethod
    def _frequencies_are_in_hertz(cls, document: Any) -> Any:
        if isinstance(document, dict):
            _refuse_megahertz(document.get("source"), "center_hz", "source")
            tables = document.get("channel")
            for number, table in enumerate(tables if isinstance(tables, list) else [tables], start=1):
                _refuse_megahertz(table, "frequency_hz", f"channel[{number}]")
        return document

    @field_validator("source")
    @classmethod
    def _format_is_known(cls, source: SourceConfig) -> SourceConfig:
        if source.format is not None:
            from rxd.sample_formats import named_format  # it loads numpy, which few configs need

            try:
                named_format(source.format)
            except InputError as error:
                raise InputError(f"format: {error}") from None
        return source

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        self._check_channel_count()
        return self

    def _check_channel_count(self) -> None:
        if (count := len(self._lineup().fixed())) > MAX_CHANNELS:
            raise InputError(f"with its plans, the config has {count} channels; the limit is {MAX_CHANNELS}")

    def with_plan(self, names: str) -> Self:
        """This config with the plans `names`, separated by commas, in place of its own plans."""
        config = self.model_copy(update={"plan": _plan_names(names.split(","))})
        config._check_channel_count()
        return config

    def with_web(self, listen: Address | None) -> Self:
        """This config with the live page on: at `listen`, or else where the config or the default puts it."""
        web = self.web or WebConfig()
        return self.model_copy(update={"web": web.model_copy(update={"listen": listen or web.listen})})

    def with_pcap(self, path: str) -> Self:
        """This config with its pcap going to `path`."""
        offset_db = self.pcap.rssi_offset_db if self.pcap else 0.0
        return self.model_copy(update={"pcap": PcapConfig(path=Path(path), rssi_offset_db=offset_db)})

    def with_decode(self, networks: tuple[Network, ...] | None, keys_file: str | None = None) -> Self:
        """This config with whichever of the two is given in place of its own setting."""
        return self.model_copy(update={"decode": with_flags(self.decode, networks, keys_file)})

    def with_band(self, sample_rate_hz: float, center_hz: float) -> Self:
        """This config with any plan for a whole band fitted to that rate and centre."""
        if not self.whole_band:
            return self
        source = self.source.model_copy(update={"sample_rate_hz": sample_rate_hz, "center_hz": center_hz})
        return self.model_copy(update={"source": source})

    @property
    def whole_band(self) -> bool:
        """Whether the channels depend on the rate and the centre."""
        return any(find_plan(name).whole_band for name in self.plan)

    def networks(self) -> tuple[Network, ...]:
        """Those whose payloads are read."""
        return networks_to_read(self.decode, (find_plan(name).network for name in self.plan))

    def _lineup(self) -> Lineup:
        own, plans = [table.channel() for table in self.channel], list(map(find_plan, self.plan))
        return Lineup(own, plans, self.radio, self.source.sample_rate_hz, self.source.center_hz)

    def channels(self) -> tuple[Channel, ...]:
        """The `[[channel]]` tables in order, then the plans' channels. An exact repeat counts once."""
        return self._lineup().channels()

    @property
    def radio(self) -> str | None:
        return self.source.radio

    def tuning(self) -> tuple[float, float]:
        """The sample rate and the centre: as given, or else chosen to cover the channels.

        Raises `InputError` if there is no channel, or one lies outside the band.
        """
        channels = self.channels()
        if not channels:
            raise InputError(
                'there is nothing to listen for: add a [[channel]], or a line such as plan = "eu868"'
            )
        rate_hz, center_hz = self._lineup().tuning()
        check_channels(channels, rate_hz, center_hz)
        return rate_hz, center_hz
