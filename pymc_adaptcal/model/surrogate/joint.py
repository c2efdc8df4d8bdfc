"""What an emulator needs of PyMC to make its hyperparameters random variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_adaptcal.model._backend import compat


class PyMCToolkit:
    """An emulator's `Toolkit`, which adds to the current model."""

    xp: Any = pt

    def normal(self, name: str, shape: tuple[int, ...]) -> Any:
        return pm.Normal(name, shape=shape)

    def lognormal(self, name: str, sd: float, shape: tuple[int, ...]) -> Any:
        return pm.LogNormal(name, 0.0, sd, shape=shape)

    def potential(self, name: str, log_density: Any) -> None:
        pm.Potential(name, pt.switch(pt.isnan(log_density), -np.inf, log_density))

    def cholesky(self, matrix: Any) -> Any:
        return compat.cholesky(matrix)

    def solve_lower(self, factor: Any, right: Any) -> Any:
        return pt.linalg.solve_triangular(factor, right, lower=True, check_finite=False)
