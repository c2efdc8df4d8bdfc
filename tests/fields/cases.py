"""Simulators that are linear in a field, so that a Gaussian prior has an exact posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

SAMPLE = {"cores": 1, "chains": 2, "draws": 250, "progressbar": False, "until_converged": False}


@dataclass
class Averages:
    """Twelve local averages of a field on a line are measured, and two others are not. Made-up data."""

    cells: int = 240
    noise: float = 0.05
    independent: bool = False

    @cached_property
    def x(self):
        return np.linspace(0.0, 1.0, self.cells)

    @cached_property
    def cov(self):
        return np.eye(self.cells) if self.independent else np.exp(-np.abs(self.x - self.x[:, None]) / 0.3)

    @cached_property
    def root(self):
        return np.linalg.cholesky(self.cov)

    @cached_property
    def matrix(self):
        rows = np.exp(-0.5 * ((self.x - np.r_[np.linspace(0.05, 0.75, 12), 0.4, 0.9][:, None]) / 0.04) ** 2)
        return rows / np.sqrt(np.diag(rows @ self.cov @ rows.T))[:, None]

    @cached_property
    def z(self):
        rng = np.random.default_rng(3)
        return self.matrix[:12] @ self.root @ rng.standard_normal(self.cells) + self.noise * rng.standard_normal(12)

    def solve(self, k):
        return {"seen": self.matrix[:12] @ np.log(k), "ahead": self.matrix[12:] @ np.log(k)}

    def with_jacobian(self, k):
        return self.solve(k), {"seen": self.matrix[:12] / k, "ahead": self.matrix[12:] / k}

    def model(self, prior="weights", fn=None, noise=None, **options):
        with pm.Model() as model:
            if prior == "weights":
                field = self.root @ pm.Normal("w", shape=self.cells)
            else:
                field = prior() if callable(prior) else pm.MvNormal("w", np.zeros(self.cells), self.cov)
            outputs = {"seen": ac.Output(shape=12), "ahead": ac.Output(shape=2)}
            y = ac.Simulator("y", fn or self.solve, {"k": pm.math.exp(field)}, outputs=outputs, **options)
            pm.Normal("z", y["seen"], noise() if noise else self.noise, observed=self.z)
        return model

    def exact(self, rows=None, values=None):
        """The mean and covariance of log k, given the data and further `rows` that have `values` and unit noise."""
        design = self.matrix[:12] / self.noise
        data = self.z / self.noise
        if rows is not None:
            design, data = np.vstack([design, rows]), np.r_[data, values]
        gain = self.cov @ design.T @ np.linalg.inv(design @ self.cov @ design.T + np.eye(len(data)))
        return gain @ data, self.cov - gain @ design @ self.cov

    def errors(self, log_k, *further):
        """Of draws: the root mean square error of the means, in sds, and the mean ratio of the sds."""
        mean, cov = self.exact(*further)
        sds = np.sqrt(cov.diagonal())
        return np.sqrt(np.mean(((log_k.mean(axis=0) - mean) / sds) ** 2)), np.mean(log_k.std(axis=0) / sds)


def assessed(calibration):
    return calibration._loop.state(calibration._ledger.read())


def drawn_fields(idata):
    theta = idata["emulator"]["theta"].values
    return np.log(theta.reshape(-1, theta.shape[-1]))
