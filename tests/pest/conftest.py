from importlib.util import find_spec

import pytest


@pytest.fixture(autouse=True, scope="session")
def pyemu():
    if not find_spec("pyemu"):
        pytest.skip("needs pyemu, from the extra `pest`")
    import pyemu

    return pyemu
