from functools import cache

import matplotlib.pyplot as plt
import pytest

from tests.report import cases

plt.switch_backend("Agg")


@pytest.fixture(scope="session")
def old():
    """From a case's name, the result that release 0.1.0 saved."""
    return cache(cases.format_1)


@pytest.fixture(scope="session")
def ran():
    """From a case's name, its calibration with the budget spent."""
    return cache(cases.calibration)


@pytest.fixture(scope="session")
def loaded(ran):
    """From a case's name, its result without a sampler, as it comes back from a file."""
    return cache(lambda name: cases.saved_and_loaded(cases.unsampled(ran(name))))


@pytest.fixture(scope="session")
def sampled(ran):
    """From a case's name, its sampled result."""
    return cache(lambda name: ran(name).sample(progressbar=False, **cases.SAMPLING))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
