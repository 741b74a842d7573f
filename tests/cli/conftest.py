import logging
from typing import NamedTuple

import pytest
import structlog

from rxd import logs
from rxd.cli.main import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def rxd(capsys, monkeypatch):
    """Runs a command in this process, which saves a second of imports, and undoes its logging set-up."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logs, "_style", logs._style)
    configured = structlog.get_config()

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as leaving:
            status = leaving.code
        return Result(status, *capsys.readouterr())

    yield run
    structlog.configure(**configured)
    logging.captureWarnings(False)
