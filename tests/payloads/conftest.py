import pytest
from structlog.testing import capture_logs

from rxd.config.decode import DecodeConfig
from rxd.payloads import PayloadReader


@pytest.fixture(scope="session")
def reader():
    """Makes a reader from the keys of `[decode]`."""

    def make(**table):
        section = DecodeConfig.model_validate(table)
        return PayloadReader(section.protocols, section)

    return make


@pytest.fixture(autouse=True)
def _no_decoder_raises():
    """The reader logs a decoder's bug and carries on, which must not hide the bug from a test."""
    with capture_logs() as logs:
        yield logs
    assert logs == []
