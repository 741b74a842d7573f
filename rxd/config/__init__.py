"""The configuration file."""

from rxd.config.loading import load_config
from rxd.config.model import Config
from rxd.config.tuning import check_channels

__all__ = ["Config", "check_channels", "load_config"]
