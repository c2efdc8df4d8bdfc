"""The Gaussian process with its hyperparameters as random variables, so that the field data inform them too."""

from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Toolkit
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressors
from pymc_adaptcal.emulator.linalg import SMOOTH_JITTER


def joint_moments(name: str, process: ConditionedGP, u: Any, sites: Array, toolkit: Toolkit) -> tuple[Any, Any, Any]:
    """The components' mean, relative covariance and variances at scaled calls, with one row of `u` or one for each.

    It adds the hyperparameters and the runs' likelihood to the model. Times the surrogate likelihood, which is
    conditional on the runs, that is the joint likelihood of runs and data. The priors are centred on the fitted
    values and wide. The warp, rotation and nuggets stay as fitted.
    """
    xp, k, n_sites = toolkit.xp, process.correlation, len(sites)
    (n_runs, n_components), p = process.values.shape, process.u.shape[1]
    stretch = toolkit.lognormal(f"{name}_length_factor", 1.0, (p + sites.shape[1],))
    sds = np.sqrt(process.variances) * toolkit.lognormal(f"{name}_sd_factor", 2.0, ())
    shifts = toolkit.normal(f"{name}_trend_shift", process.coefficients.shape)
    coefficients = process.coefficients + 3.0 * shifts * np.sqrt(process.variances)

    def between(u: Any, x: Any, other_u: Any, other_x: Any) -> Any:
        features, others = (k.warped(v, xp) / stretch[:p] @ k.metric for v in (u, other_u))
        product = k.radial(((features[:, None] - others) ** 2).sum(axis=2), xp)
        for i, scale in enumerate(k.site_scales):
            product = product * k.site_factor(((x[:, i, None] - other_x[:, i]) / (scale * stretch[p + i])) ** 2, xp)
        return xp.broadcast_to(product, (len(x), len(other_x))) + k.constant

    runs = xp.as_tensor(process.u), process.sites
    root = toolkit.cholesky(between(*runs, *runs) + np.diag(process.nuggets + SMOOTH_JITTER))
    trend = regressors(process.u, process.sites, process.linear) @ coefficients
    errors = toolkit.solve_lower(root, process.values - trend)
    log_scale = n_runs * xp.log(sds).sum() + n_components * xp.log(xp.diagonal(root)).sum()
    toolkit.potential(f"{name}_runs", -0.5 * ((errors / sds) ** 2).sum() - log_scale)

    whitened = toolkit.solve_lower(root, between(*runs, u, sites))
    mean = regressors(np.zeros((n_sites, p)), sites, process.linear) @ coefficients + whitened.T @ errors
    if process.linear:
        mean += u @ coefficients[-p:]
    # Calls that share θ have a prior covariance that does not depend on it.
    origin = xp.zeros((1, p)) if u.type.shape[0] == 1 else u
    relative = between(origin, sites, origin, sites) + SMOOTH_JITTER * np.eye(n_sites) - whitened.T @ whitened
    return xp.specify_shape(mean.T, (n_components, n_sites)), xp.specify_shape(relative, (n_sites, n_sites)), sds**2
