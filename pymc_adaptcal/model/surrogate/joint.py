"""The emulator with its hyperparameters as random variables, so that the field data inform them too."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.emulator.gp.process import regressors
from pymc_adaptcal.model._backend.compat import cholesky

_JITTER = 1e-10
"""Keeps the runs' covariance positive, and the gradient smooth, as the length scales grow."""


def joint_moments(emulator: Emulator, theta: Any) -> tuple[Any, Any, Any]:
    """The components' mean, relative covariance and variances at θ.

    It adds the hyperparameters and the runs' likelihood to the current model. Times the surrogate likelihood,
    which is conditional on the runs, that is the joint likelihood of runs and data. The priors are centred on
    the fitted values and wide. The warp, rotation and nuggets stay as fitted.
    """
    process, name = emulator.process, emulator.signature.name
    k, (n_runs, n_components), p = process.correlation, process.values.shape, process.u.shape[1]
    sites, n_sites = emulator.field.sites, len(emulator.field.sites)
    stretch = pm.LogNormal(f"{name}_length_factor", 0.0, 1.0, shape=p + sites.shape[1])
    sds = np.sqrt(process.variances) * pm.LogNormal(f"{name}_sd_factor", 0.0, 2.0)
    shifts = pm.Normal(f"{name}_trend_shift", shape=process.coefficients.shape)
    coefficients = process.coefficients + 3.0 * shifts * np.sqrt(process.variances)

    def between(u: Any, x: Any, other_u: Any, other_x: Any) -> Any:
        features, others = (k.bend(v, pt) / stretch[:p] @ k.metric for v in (u, other_u))
        product = k.radial(((features[:, None] - others) ** 2).sum(axis=2), pt)
        for i, scale in enumerate(k.site_scales):
            product = product * k.site_factor(((x[:, i, None] - other_x[:, i]) / (scale * stretch[p + i])) ** 2, pt)
        return pt.broadcast_to(product, (len(x), len(other_x))) + k.constant

    runs, u = (pt.as_tensor(process.u), process.sites), emulator.scale(theta, pt)[None]
    root = cholesky(between(*runs, *runs) + np.diag(process.nuggets + _JITTER))
    trend = regressors(process.u, process.sites, process.linear) @ coefficients
    errors = pt.linalg.solve_triangular(root, process.values - trend, lower=True, check_finite=False)
    density = (
        -0.5 * ((errors / sds) ** 2).sum() - n_runs * pt.log(sds).sum() - n_components * pt.log(pt.diagonal(root)).sum()
    )
    pm.Potential(f"{name}_runs", pt.switch(pt.isnan(density), -np.inf, density))

    whitened = pt.linalg.solve_triangular(root, between(*runs, u, sites), lower=True, check_finite=False)
    mean = regressors(np.zeros((n_sites, p)), sites, process.linear) @ coefficients + whitened.T @ errors
    if process.linear:
        mean += u @ coefficients[-p:]
    origin = pt.zeros((1, p))
    relative = between(origin, sites, origin, sites) + _JITTER * np.eye(n_sites) - whitened.T @ whitened
    return (
        pt.specify_shape(mean.T, (n_components, n_sites)),
        pt.specify_shape(relative, (n_sites, n_sites)),
        sds**2,
    )
