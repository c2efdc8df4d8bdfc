import pytensor
import pytest


@pytest.fixture(scope="module")
def uncompiled():
    """No C compiler, for graphs that are evaluated too few times to repay it.

    The mode stays PyTensor's default, so `sample` takes the path that users get.
    """
    with pytensor.config.change_flags(cxx="", linker="py", traceback__limit=0):
        yield
