from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import pytest

from tests.report.cases import calibrated

plt.switch_backend("Agg")


@pytest.fixture(scope="session")
def fresh():
    """From a case's name, its result and the warnings that it gave."""
    return cache(calibrated)


@pytest.fixture(scope="session")
def loaded(fresh, tmp_path_factory):
    """From a case's name, its result as it comes back from a file."""

    @cache
    def load(name):
        path = tmp_path_factory.mktemp("results") / f"{name}.nc"
        fresh(name)[0].to_netcdf(str(path))
        return az.from_netcdf(str(path))

    return load


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
