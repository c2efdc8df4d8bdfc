"""Runs of a made-up simulator with any set of features, and the textbook's dense formulas for its emulator."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Level, Members, Signature

TEXTBOOK = {
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "squared_exponential": lambda r: np.exp(-(r**2) / 2),
    "rational_quadratic": lambda r: (1 + r**2 / 4) ** -2,
}
SITES = np.array([0.0, 0.4, 1.0])


class RationalQuadratic:
    """A kernel that the package does not have: φ = (1 + r²/4)⁻²."""

    def __call__(self, r2, xp):
        base = 1.0 / (1.0 + 0.25 * r2)
        yield base**2
        yield -0.5 * base**3
        yield 0.375 * base**4


def solve(theta, size=7, sites=None):
    """Positive outputs (M, size) and their Jacobians."""
    mixing = np.random.default_rng(1).normal(size=(size, theta.shape[1])) / np.sqrt(theta.shape[1])
    angle = theta @ mixing.T + (0.0 if sites is None else 0.5 * sites.sum(axis=1, keepdims=True))
    output = 3.0 * np.exp(np.sin(angle))
    return output, (output * np.cos(angle))[..., None] * mixing


def roughly(outputs, theta):
    """The coarse model, from the fine one, and the derivatives that its error adds."""
    bend = 0.02 * np.sin(theta[:, :1] + np.arange(outputs.shape[1]))
    slopes = np.zeros((*outputs.shape, theta.shape[1]))
    slopes[..., 0] = 0.02 * np.cos(theta[:, :1] + np.arange(outputs.shape[1]))
    return (outputs - 0.5 + bend) / 1.2, slopes


def training(count, p, spread=0.3, size=7, features="jacobian"):
    """With "coarse", the first 6 runs are made at the fine level too. "jacobian" and "coarse_jacobian" name levels."""
    rng, features = np.random.default_rng(0), features.split()
    theta = 2.0 * np.exp(spread * rng.normal(size=(count, p)) / 2)
    signature = Signature("y", {"k": (p,)}, (size,), jacobian="jacobian" in features)
    signature = replace(signature, stochastic="stochastic" in features, partial="partial" in features)
    if "pointwise" in features:
        signature = replace(signature, shape=(3, size), x=SITES, pointwise=True)
    if "each" in features:
        signature = replace(signature, shape=(3, size), members=Members(3, ("k",), {"dose": SITES}))
    inputs = Query.fine(theta, signature.sites[np.arange(count) % len(signature.sites)])
    if "coarse" in features:
        signature = replace(signature, coarse=Level(0.1))
        inputs = Query.joined([replace(inputs, coarse=np.ones(count, bool)), inputs[: min(6, count - 1)]])
    outputs, jacobians = solve(inputs.theta, size, inputs.sites)
    rough, slopes = roughly(outputs, inputs.theta)
    outputs[inputs.coarse], jacobians[inputs.coarse] = rough[inputs.coarse], (jacobians + slopes)[inputs.coarse] / 1.2
    jacobians[np.where(inputs.coarse, "coarse_jacobian" not in features, "jacobian" not in features)] = np.nan
    if signature.stochastic:
        outputs += np.where(inputs.coarse, 0.02, 0.05)[:, None] * rng.standard_normal(outputs.shape)
    scale, ids = Scale(np.arange(p) % 2 == 0, np.ones(p), np.linspace(1, 3, p)), np.arange(len(inputs))
    jacobians = jacobians if np.isfinite(jacobians).any() else None
    return Training(signature, scale, ids, inputs, outputs, np.full(size, 1e-3), 0.0 * ids, 0.0, jacobians)


def loosened(emulator):
    """With nuggets that keep the textbook's plain solves and differences accurate, and a widening that varies."""
    if emulator.chain:
        return emulator
    process, rows = emulator.process, emulator.process.rows
    rows = replace(rows, nuggets=rows.nuggets + 1e-3, gradient_nuggets=rows.gradient_nuggets + 1e-2)
    process = ConditionedGP.exact(process.kernel, rows, process.linear, process.coefficients)
    return replace(emulator, process=replace(process, widening=Widening(np.cos(np.arange(len(rows.points))) ** 2)))


def features_of(kernel, u):
    safe = np.where(kernel.warp == 0, 1.0, kernel.warp)
    return (u + (np.sqrt(1 + (kernel.warp * u) ** 2) - 1) / safe) @ kernel.metric


def scaled(emulator, query):
    """u, moved at the fine level if the emulator has a shift."""
    moves = np.column_stack([np.ones(len(query)), emulator.site_scale(query.sites)]) * ~query.coarse[:, None]
    return emulator.scale(query.theta) + (moves @ emulator.shift if len(emulator.shift) else 0.0)


def _prior(k, a, b):
    r = np.linalg.norm(features_of(k, a[0])[:, None] - features_of(k, b[0]), axis=2)
    by_site = TEXTBOOK[k.site_shape](np.abs(a[1][:, None] - b[1]) / k.site_lengths)
    by_site = (k.site_main_effect + (1 - k.site_main_effect) * by_site).prod(axis=2)

    def level(length):
        return by_site * (k.main_effect + (1 - k.main_effect) * TEXTBOOK[k.shape](r / length))

    if not k.correction:
        return k.amplitude * (level(1) + k.constant)
    factor, size, length = k.correction
    shared = np.outer(np.where(a[2], 1, factor), np.where(b[2], 1, factor)) * (level(1) + k.constant)
    return k.amplitude * (shared + np.outer(~a[2], ~b[2]) * (size * length**2 * level(length) + k.constant))


def _trend(process, u, sites, coarse):
    first = np.column_stack([np.ones(len(u)), *([sites, u] if process.linear else [])])
    if process.kernel.correction:
        first = np.column_stack([np.where(coarse, 1, process.kernel.correction.factor)[:, None] * first, ~coarse])
    return first @ process.coefficients


def widths(emulator, query, keep=slice(None)):
    process = emulator.process
    if not process.widening:
        return np.ones(len(query))
    x, runs = (
        features_of(process.kernel, scaled(emulator, query)),
        features_of(process.kernel, process.rows.points.u),
    )
    weights = (((x[:, None] - runs[keep]) ** 2).sum(axis=2) + 1e-12) ** -2
    return np.exp(weights @ process.widening.log_widths[keep] / weights.sum(axis=1))


def kriging(emulator, query, keep=slice(None), rows=None):
    """The components' mean and the relative covariance, before any widening, given the runs in `keep`.

    Each derivative is a central difference in u, so nothing here differentiates a kernel.
    """
    process = emulator.process
    kernel, rows, h = process.kernel, rows or process.rows, 1e-4
    chosen = np.zeros(len(rows.points), bool)
    chosen[keep] = True
    runs, sloped, p = rows.points[chosen], rows.points[chosen & rows.points.sloped], query.theta.shape[1]
    centres, moves = sloped[np.arange(len(sloped)).repeat(p)], h * np.tile(np.eye(p), (len(sloped), 1))
    every = (
        np.vstack([scaled(emulator, query), runs.u, centres.u + moves, centres.u - moves]),
        np.vstack([emulator.site_scale(query.sites), runs.sites, centres.sites, centres.sites]),
        np.concatenate([query.coarse, runs.coarse, centres.coarse, centres.coarse]),
    )
    n, eye = len(query), np.eye(len(moves)) / (2 * h)
    functionals = block_diag(np.eye(n + len(runs)), np.hstack([eye, -eye]))
    cov, trend = functionals @ _prior(kernel, every, every) @ functionals.T, functionals @ _trend(process, *every)
    # A gradient's nugget is along each of the features.
    axes = (features_of(kernel, centres.u + moves) - features_of(kernel, centres.u - moves)).reshape(-1, p, p) / (2 * h)
    own = chosen[rows.points.sloped]
    noise = block_diag(np.diag(rows.nuggets[chosen]), *(rows.gradient_nuggets[own, None, None] * axes @ axes.mT))
    observed = np.vstack([rows.values[chosen], rows.gradients[own].reshape(len(moves), rows.values.shape[1])])
    weights = np.linalg.solve(cov[n:, n:] + noise, cov[n:, :n]).T
    return trend[:n] + weights @ (observed - trend[n:]), cov[:n, :n] - weights @ cov[n:, :n]


def moments(emulator, query):
    """The components' mean and relative covariance."""
    (mean, cov), factors = kriging(emulator, query), widths(emulator, query)
    return mean, cov * np.outer(factors, factors)
