import pytensor
import pytest


@pytest.fixture(scope="module")
def uncompiled():
    """PyTensor's Python mode, for graphs that are evaluated too few times to repay compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
