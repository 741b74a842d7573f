import pytest

from tests.support.scene import Scene


@pytest.fixture(scope="session")
def scene():
    return Scene(8)
