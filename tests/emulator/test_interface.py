"""A second emulator, Bayesian linear regression, goes through the design, NUTS and the reports."""

from dataclasses import dataclass, replace
from functools import cached_property

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Emulator, Method
from pymc_adaptcal.emulator.base import LeftOut
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query


@dataclass(frozen=True, eq=False)
class Regression(Emulator):
    """Each output is a component, linear in θ with standard normal weights."""

    kind = "regression"
    nugget = 1e-9

    signature: object
    scale: Scale
    ids: np.ndarray
    inputs: Query
    values: np.ndarray

    @cached_property
    def basis(self):
        size = self.values.shape[1]
        return Basis(np.zeros(size), np.eye(size), np.zeros(size))

    @cached_property
    def variances(self):
        return np.full(self.values.shape[1], np.mean(self.values**2))

    def features(self, query):
        return np.column_stack([np.ones(len(query)), self.scale(query.theta)])

    @cached_property
    def covariance(self):
        rows = self.features(self.inputs)
        return np.linalg.inv(rows.T @ rows / self.nugget + np.eye(rows.shape[1]))

    def mean(self, query):
        return self.cross_cov(query, self.inputs) @ self.values / self.nugget

    def cross_cov(self, query, others):
        return self.features(query) @ self.covariance @ self.features(others).T

    def fantasize(self, query):
        return replace(
            self, inputs=Query.joined([self.inputs, query]), values=np.vstack([self.values, self.mean(query)])
        )

    def leave_one_out(self, *, full=False):
        rows = self.features(self.inputs)
        precision = np.linalg.inv(rows @ rows.T + self.nugget * np.eye(len(rows)))
        columns = precision / precision.diagonal()
        errors, relative = columns.T @ self.values, columns / precision.diagonal()[:, None]
        return LeftOut(self.values - errors, errors, relative if full else relative.diagonal())

    def to_arrays(self):
        return {"ids": self.ids, "theta": self.inputs.theta, "values": self.values, **self.scale.to_arrays("scale")}

    @classmethod
    def from_arrays(cls, signature, arrays):
        scale = Scale.from_arrays(arrays, "scale")
        return cls(signature, scale, arrays["ids"], Query.fine(arrays["theta"]), arrays["values"])


@dataclass(frozen=True)
class Linear(Method):
    def fit(self, runs, start=None, *, optimize=True, cache=None):
        return Regression(runs.signature, runs.scale, runs.ids, runs.inputs, runs.outputs), {}


@pytest.mark.slow
def test_a_regression_gives_the_conjugate_posterior_and_its_summary(tmp_path):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(6, 2))
    z = loadings @ [0.5, -1.0] + rng.normal(0, 0.1, 6)
    with pm.Model():
        y = ac.Simulator("y", lambda b: loadings @ b, [pm.Normal("b", shape=2)], shape=6)
        pm.Normal("z", y, 0.1, observed=z)
        sampling = {"draws": 300, "chains": 2, "cores": 1}
        idata = ac.calibrate(9, emulator=Linear(), random_seed=1, progressbar=False, sample_kwargs=sampling)
    cov = np.linalg.inv(loadings.T @ loadings / 0.01 + np.eye(2))
    sd, draws = np.sqrt(cov.diagonal()), idata["posterior"]["b"].values
    ess = min(az.ess(draws[..., i]) for i in range(2))
    assert (np.abs(draws.mean(axis=(0, 1)) - cov @ loadings.T @ z / 0.01) < 4 * sd / np.sqrt(ess)).all()
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=4 / np.sqrt(ess))
    assert set(idata["design"]["source"].values) > {"initial"}
    idata.to_netcdf(str(tmp_path / "result.nc"))
    assert ac.summary(az.from_netcdf(str(tmp_path / "result.nc"))).trusted
