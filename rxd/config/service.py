"""`[processing]`, `[metrics]` and `[capture]`: the daemon's own settings."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from rxd.config.fields import Address, Bytes, ConfigPath, HostPort, Section, Whole, usual_port

MAX_WORKERS = 256
METRICS_PORT = 9556


class ProcessingConfig(Section):
    workers: Annotated[Whole, Field(ge=1, le=MAX_WORKERS)] = 1  # processes that share out the channels
    max_backlog_s: Annotated[float, Field(ge=0.1, le=60)] = 3.0  # further behind a radio, samples are shed
    stall_timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 2.0  # a radio this silent is reopened
    file_as_radio: bool = False  # the file does not wait for the receiver, and takes the host's time


class MetricsConfig(Section):
    listen: Annotated[HostPort, usual_port(METRICS_PORT)] = Address("127.0.0.1", METRICS_PORT)


class CaptureConfig(Section):
    path: ConfigPath = Path("captures")  # a folder
    bursts: Literal["failed", "all"] = "failed"
    max_bytes: Annotated[Bytes, Field(gt=0)] = 1_000_000_000  # the oldest captures are deleted to stay within
    max_burst_s: Annotated[float, Field(ge=0.1, le=300)] = 10.0  # the ring keeps this much more
