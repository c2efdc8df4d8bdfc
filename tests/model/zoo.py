"""Models that people write. Each takes `sim`, which is `ac.Simulator` or the formula in its place."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.evaluator import Evaluator, without_checks

X = np.linspace(0.2, 2.0, 6)
NOISE = np.random.default_rng(0).standard_normal(6)
GAPS = np.array([0, np.nan, 0, 0, np.nan, 0])
COV = 0.1**2 * 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))
QUICK = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def slow(*cases):
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow) for case in cases]


def decay(x, a, b, xp=np):
    return a * xp.exp(-b * x)


Z = decay(X, 5.0, 0.8) + 0.1 * NOISE
COUNTS = np.array([44, 29, 24, 21, 11, 9])


def emulated(a, b, x=X, **options):
    return ac.Simulator("y", decay, {"a": a, "b": b}, x=x, **options)


def formula(a, b, x=X, dims=None, **options):
    return pm.Deterministic("y", decay(x if isinstance(x, pt.TensorVariable) else np.asarray(x), a, b, pt), dims=dims)


def priors():
    return pm.Uniform("a", 4, 6), pm.Uniform("b", 0.5, 1.1)


def build(case, sim=emulated):
    with pm.Model() as model:
        case(sim)
    return model


def calibration(case, runs, **options):
    """A one-shot design, which costs one fit."""
    return ac.Calibration(build(case), initial=runs, random_seed=1, **options).run(runs, progressbar=False)


def evaluate(model, graphs, point):
    return Evaluator(model.value_vars, without_checks(graphs))(*(point[v.name] for v in model.value_vars))


def plain(sim):
    pm.Normal("z", sim(*priors()), 0.1, observed=Z)


def unknown_noise(sim):
    pm.Normal("z", sim(*priors()), pm.HalfNormal("s", 0.3) * (1 + X), observed=Z)


def offset_and_scale(sim):
    y = sim(*priors())
    pm.Normal("z", pm.LogNormal("c", 0, 0.1) * y + pm.Normal("d", 0, 0.1), 0.1, observed=Z)


def indexed(sim):
    y, index = sim(*priors()), np.array([0, 0, 3, 4])
    pm.Normal("z", y[index], 0.1, observed=Z[index] + 0.1 * NOISE[:4])
    pm.Deterministic("last", y[-1] ** 2)


def several(sim):
    y, s = sim(*priors()), pm.HalfNormal("s", 0.3)
    pm.Normal("z", y[:4], s, observed=Z[:4])
    pm.Normal("total", y.sum(), 0.3, observed=Z.sum())
    pm.Normal("blank", 0, s, observed=0.1 * NOISE)


def replicated(sim):
    pm.Normal("z", sim(*priors()), 0.1, observed=[Z, Z + 0.1 * NOISE[::-1]])


def missing(sim):
    pm.Normal("z", sim(*priors()), pm.HalfNormal("s", 0.3), observed=Z + GAPS)


def correlated(sim):
    pm.MvNormal("z", sim(*priors()), cov=COV, observed=[Z, Z + 0.1 * NOISE[::-1]])


def discrepancy(sim):
    y = sim(*priors())
    gp = pm.gp.Marginal(cov_func=pm.HalfNormal("eta", 0.2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("ell", 4, 4)))
    pm.MvNormal("z", y, gp.cov_func(X[:, None]) + 0.01 * np.eye(6), observed=Z)


class Mean(pm.gp.mean.Mean):
    def __init__(self, values):
        self.values = values

    def __call__(self, x):
        return self.values


def gp_marginal(sim):
    cov = pm.HalfNormal("eta", 0.2) ** 2 * pm.gp.cov.Matern52(1, 1.0)
    pm.gp.Marginal(mean_func=Mean(sim(*priors())), cov_func=cov).marginal_likelihood("z", X[:, None], Z, sigma=0.1)


def random_effects(sim):
    pm.Normal("z", sim(*priors()) + pm.Normal("u", 0, 0.1, shape=3)[np.arange(6) // 2], 0.1, observed=Z)


def logged(sim):
    pm.Normal("z", pt.log(sim(*priors(), transform="log")), 0.05, observed=np.log(Z))


def pointwise(sim):
    pm.Normal("z", sim(*priors(), pointwise=True), pm.HalfNormal("s", 0.3), observed=Z)


def data_and_dims(sim):
    pm.modelcontext(None).add_coord("site", list("uvwxyz"))
    a, b = pm.Uniform("a", 4, pm.Data("top", 6.0), initval=5.5), pm.Uniform("b", 0.5, 1.1)
    y = sim(a, b, x=pm.Data("x", X, dims="site"), dims="site")
    pm.Normal("z", y, pm.Data("sd", np.full(6, 0.1)), observed=pm.Data("data", Z, dims="site"), dims="site")


def tables(sim):
    pm.Normal("z", sim(*priors(), x=xr.DataArray(X)), 0.1, observed=pd.Series(Z))


def hierarchical(sim):
    a = pm.TruncatedNormal("a", pm.Normal("centre", 5, 0.2), 0.3, lower=4, upper=6)
    pm.Normal("z", sim(a, pm.Uniform("b", 0.5, a / 4.5)), 0.1, observed=Z)


def multivariate_prior(sim):
    w = pm.MvNormal("w", np.log([5, 0.8]), 0.01 * np.array([[1, 0.5], [0.5, 1]]))
    pm.Normal("z", sim(pt.exp(w[0]), pt.exp(w[1])), 0.1, observed=Z)


def simplex_prior(sim):
    w = pm.Dirichlet("w", [8.0, 8.0, 8.0])
    pm.Normal("z", sim(4 + 3 * w[0], 0.5 + w[1]), 0.1, observed=Z)


def nested(sim):
    with pm.Model("inner"):
        a, b = priors()
    pm.Normal("z", sim(a, b), 0.1, observed=Z)


def counts(sim):
    pm.NegativeBinomial("z", mu=10 * sim(*priors(), transform="log"), alpha=pm.Gamma("k", 4, 0.1), observed=COUNTS)


def missing_counts(sim):
    pm.Poisson("z", 10 * sim(*priors()), observed=COUNTS + GAPS)


def heavy_tails(sim):
    pm.StudentT("z", nu=4, mu=sim(*priors()), sigma=pm.HalfNormal("s", 0.3), observed=Z + GAPS)


def censored(sim):
    pm.Censored("z", pm.Normal.dist(sim(*priors()), 0.1), lower=1.3, upper=None, observed=np.maximum(Z, 1.3))


def log_normal(sim):
    pm.LogNormal("z", pt.log(sim(*priors(), transform="log")), 0.05, observed=Z)


def relative_noise(sim):
    y = sim(*priors())
    pm.Normal("z", y, 0.05 * y, observed=Z)


def potential(sim):
    pm.Potential("fit", -0.5 * (((sim(*priors()) - Z) / 0.1) ** 2).sum())


def correlated_missing(sim):
    pm.MvNormal("z", sim(*priors()), cov=COV, observed=Z + GAPS)


def two_levels(sim):
    pm.Normal("z", pm.Normal("true", sim(*priors()), 0.07), 0.07, observed=Z)


def mixture(sim):
    y = sim(*priors())
    pm.Mixture("z", [0.9, 0.1], [pm.Normal.dist(y, 0.1), pm.Normal.dist(y, 1.0)], observed=Z)


def custom(sim):
    pm.CustomDist("z", sim(*priors()), logp=lambda value, y: -pt.log(pt.cosh((value - y) / 0.1)), observed=Z)


MARGINAL = [
    *(plain, unknown_noise, offset_and_scale, indexed, several, replicated, missing, correlated, discrepancy),
    *(gp_marginal, random_effects, logged, pointwise, data_and_dims, tables, hierarchical, multivariate_prior),
    *(simplex_prior, nested),
]
LATENT = [
    *(counts, missing_counts, heavy_tails, censored, log_normal, relative_noise, potential, correlated_missing),
    *(two_levels, mixture, custom),
]
