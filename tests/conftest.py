"""Fixtures and rules for every test."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """The folder of reference recordings, which belong to other people and are not in the repository."""
    folder = os.environ.get("RXD_RECORDINGS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set RXD_RECORDINGS to the folder of reference recordings")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report
