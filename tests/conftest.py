import os
from pathlib import Path

import pytest

from tests.deprecations import pytest_runtest_call, pytest_runtest_setup  # noqa: F401

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and programs beside the checkout. CI must have it."""
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs the folder ../shared")
    return SHARED
