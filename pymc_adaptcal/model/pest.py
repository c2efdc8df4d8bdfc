"""The PyMC model of a PEST case."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import erf

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.graph.simulator import Simulator
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.covariance import read_covariance
from pymc_adaptcal.programs.pest.prior import Equations, PestPrior, transformed
from pymc_adaptcal.programs.pest.program import PestCommand

_EXACT = 5.0
"""Up to so many sds, erfinv undoes erf to ten digits."""


def pest_model(program: PestCommand, prior: PestPrior, obscov: Any) -> Any:
    """`obscov` is a source for `read_covariance`, or None."""
    case = program.case
    observations = case.control.observations.index
    weighted = case.weighted
    with pm.Model(coords={"parnme": list(case.adjustable.index), "obsnme": list(observations)}, model=None) as model:
        standard = pm.Normal("par_z", dims="parnme")
        par = pm.Deterministic("par", _bounded(_correlated(standard, prior), prior), dims="parnme")
        if len(prior.equations):
            pm.Potential("prior_information", _prior_information(par, prior.equations))
        obs = Simulator("obs", program, params=[par], dims="obsnme")

        one_sided = weighted["low"] < weighted["high"]
        regularising = weighted["obgnme"].str.startswith("regul")
        for name, rows in {"data": ~regularising, "regularisation": regularising}.items():
            if (rows := rows & ~one_sided).any():
                _observe(name, obs, weighted[rows], obscov, case)
        if len(limits := weighted[one_sided]):
            ends = (limits[column].to_numpy() for column in ("low", "high", "sd"))
            pm.Potential("inequalities", _penalty(obs[limits["place"].to_numpy()], *ends))
        if case.forecasts:
            model.add_coord("forecast", case.forecasts)
            pm.Deterministic("forecasts", obs[observations.get_indexer(case.forecasts)], dims="forecast")
    model.program = program
    return model


def _correlated(standard: Any, prior: PestPrior) -> Any:
    """Standard normal variables with each block's correlations."""
    if not (roots := prior.roots):
        return standard
    places = np.concatenate([own for own, _ in roots])
    rest = np.setdiff1d(np.arange(len(prior.sd)), places)
    parts = [pt.as_tensor(root) @ standard[own] for own, root in roots] + [standard[rest]] * bool(len(rest))
    return pt.concatenate(parts)[np.argsort(np.concatenate([places, rest]))]


def _bounded(z: Any, prior: PestPrior) -> Any:
    """The parameters whose quantiles, in their truncated Gaussians, are those of the standard normal z.

    With the bounds at a and b sds from the mean, that is t sds from it, where Φ(t) = Φ(a) + Φ(z)·(Φ(b) − Φ(a)).
    """
    logged = prior.logged
    unit = np.sqrt(2) * np.where(prior.sd > 0, prior.sd, np.inf)
    a, b = (erf((transformed(end, logged) - prior.mean) / unit) for end in (prior.low, prior.high))
    near = pt.clip(z, -_EXACT, _EXACT)
    # Farther out t has either reached its bound, or follows z.
    t = np.sqrt(2) * pt.erfinv((a + b) / 2 + (b - a) / 2 * pt.erf(near / np.sqrt(2))) + (z - near)
    x = prior.mean + prior.sd * t
    if logged.any():
        powers = pt.exp(np.log(10) * logged * x)
        x = powers if logged.all() else pt.where(logged, powers, x)
    return pt.clip(x, prior.low, prior.high)


def _prior_information(par: Any, equations: Equations) -> Any:
    positive = pt.maximum(par, np.finfo(float).tiny)  # The logarithms of the others are not used.
    values = pt.concatenate([par, pt.log10(positive)])
    sums = (values[equations.places.ravel()].reshape(equations.places.shape) * equations.factors).sum(axis=1)
    return _penalty(sums, equations.low, equations.high, equations.sd)


def _penalty(values: Any, low: Array, high: Array, sd: Array) -> Any:
    """−½ Σ (distance from the range ÷ sd)²."""
    weights = [np.isfinite(end) / sd for end in (low, high)]
    below = pt.minimum(values - np.nan_to_num(low, neginf=0.0), 0.0) * weights[0]
    above = pt.maximum(values - np.nan_to_num(high, posinf=0.0), 0.0) * weights[1]
    return -0.5 * (below**2 + above**2).sum()


def _observe(name: str, obs: Any, rows: pd.DataFrame, obscov: Any, case: Case) -> None:
    dim = f"{name}_obsnme"
    pm.modelcontext(None).add_coord(dim, list(rows.index))
    mean = obs[rows["place"].to_numpy()]
    data = rows["low"].to_numpy()
    listed = list(case.control.observations.index)
    noise = None if obscov is None else read_covariance(obscov, rows.index, listed, case.folder)
    if noise is None or not noise.blocks:
        pm.Normal(name, mean, noise.sd if noise else rows["sd"].to_numpy(), observed=data, dims=dim)
        return
    correlation = np.eye(len(rows))
    for places, block in noise.blocks:
        correlation[np.ix_(places, places)] = block
    pm.MvNormal(name, mean, correlation * np.outer(noise.sd, noise.sd), observed=data, dims=dim)
