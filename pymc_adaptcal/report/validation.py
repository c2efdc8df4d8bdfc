"""Checks of the emulator against runs, after Bastos and O'Hagan (2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.linalg import JITTER, pivoted_cholesky
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.query import Query

_MIN_NEAR, _MIN_NEAR_STOCHASTIC = 5, 30
_EXPLAINED = 0.99
"""The joint checks cover the directions that hold this share of the emulator's variance, in units of the noise."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """Runs that the emulator had to predict: its `errors` (k, m), and their relative covariance (k, k).

    For the emulator's own runs, `spanned` are the errors less what its components leave out. Their covariance
    is so near to singular that this remainder would swamp the joint checks. Gaps are NaN only in `errors`.
    For the same reason, those checks take the `widths` out of `relative`, and apply them last.
    """

    ids: Array
    inputs: Query
    errors: Array
    spanned: Array
    relative: Array
    widths: Array
    held_out: bool


def validate(
    idata: Any, params: Any = None, outputs: Any = None, x: Any = None, *, simulator: str | None = None
) -> xr.Dataset:
    """Check the emulator's errors against their claimed size, near the posterior and elsewhere.

    By default each run is predicted from the others. The hyperparameters have seen every run, so fresh runs
    are the sterner test. Errors are the simulator's output minus the emulator's mean, on the logarithmic
    scale under `transform="log"`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    params, outputs, x : optional
        Runs that the emulator has not seen, as for `Calibration.add_runs`. Failed runs are left out.
    simulator : str, optional
        Whose emulator to check, if there are several.

    Returns
    -------
    xarray.Dataset
        By `region` ("posterior", "elsewhere"): `runs`, `error_to_noise`, `error_to_claim`, `coverage`,
        `mahalanobis`, `degrees` and `p_value`. By `run`: `near`, `distance`, `actual`, `claimed`, `pivot` and
        `pivoted_error`. By `run` and flat `output`: `error`, `sd` and `standardized_error`. For a stochastic
        simulator also `scatter`, and by `region` `scatter_to_claim`, `skewness` and `kurtosis`.

    Examples
    --------
    >>> ac.validate(idata).sel(region="posterior")["error_to_noise"]
    >>> ac.validate(idata, {"tau": [9.0, 11.0]}, [code(x, tau=9.0), code(x, tau=11.0)])
    """
    result = read_result(idata)
    own = result.one(simulator)
    if params is None and outputs is None and x is None:
        return leave_one_out(own, result.designs[own.signature.name])
    return _checks(own, _held_out(own.emulator, params, outputs, x))


def leave_one_out(own: Emulated, design: xr.Dataset) -> xr.Dataset:
    """`validate` on the emulator's own fine runs."""
    emulator = own.emulator
    left_out = own.emulator.leave_one_out(full=True)
    order = np.argsort(emulator.ids)
    order = order[~emulator.inputs.coarse[order]] if not emulator.inputs.coarse.all() else order
    errors = _errors(emulator, design["output"].sel(run=emulator.ids[order]).values, left_out.predicted[order])
    spanned = left_out.errors[order] @ emulator.basis.vectors
    relative = left_out.relative[np.ix_(order, order)]
    widths = np.ones(len(order)) if left_out.widths is None else left_out.widths[order]
    return _checks(own, _Trial(emulator.ids[order], emulator.inputs[order], errors, spanned, relative, widths, False))


def _held_out(emulator: Emulator, params: Any, outputs: Any, x: Any) -> _Trial:
    if params is None or outputs is None:
        raise TypeError("Give both params and outputs to check on fresh runs, or neither for leave-one-out.")
    runs = archived_runs(emulator.signature, params, outputs, x)
    ids = [row for row, run in enumerate(runs) if run.status == "ok"]
    if not ids:
        raise ValueError(f"None of the {len(runs)} runs has an output to check. {runs[0].message if runs else ''}")
    theta = np.array([runs[row].theta for row in ids])
    query = Query.fine(theta, np.array([[] if runs[row].site is None else runs[row].site for row in ids], float))
    mean = emulator.mean(query)
    relative = emulator.cross_cov(query, query)
    nugget = 0.0 if emulator.run_scatter else emulator.nugget
    np.fill_diagonal(relative, np.maximum(np.diag(relative), JITTER) + nugget)
    errors = _errors(emulator, np.array([runs[row].output for row in ids]), mean)
    return _Trial(np.array(ids), query, errors, np.nan_to_num(errors), relative, np.ones(len(ids)), True)


def _checks(own: Emulated, trial: _Trial) -> xr.Dataset:
    emulator = own.emulator
    basis = own.emulator.basis
    roots = emulator.run_scatter.root(trial.inputs) if emulator.run_scatter else None
    distance = _distance(own, trial.inputs)
    near = distance <= settings.NEAR_POSTERIOR
    if not trial.held_out and emulator.typical_runs is not None:
        near = np.isin(trial.ids, emulator.typical_runs)
    elif not trial.held_out:
        near[np.argsort(distance, kind="stable")[: _MIN_NEAR if roots is None else _MIN_NEAR_STOCHASTIC]] = True

    precision = own.precision.reshape(-1, own.signature.run_size).mean(axis=0)
    seen = precision > 0
    given = np.isfinite(trial.errors)
    removable = np.outer(np.diag(trial.relative), emulator.variances @ basis.vectors**2) + basis.leftover
    scatter = 0.0 * removable if roots is None else np.array([((f.T @ basis.vectors) ** 2).sum(axis=0) for f in roots])
    sd = np.sqrt(removable + scatter)
    # An output that never varies is known exactly, and has only rounding to standardise.
    standardized = np.divide(trial.errors, sd, out=np.full(sd.shape, np.nan), where=sd > 1e-12 * np.abs(basis.offset))

    def beside_noise(squares: Array) -> Array:
        return np.sqrt(np.where(given, squares, 0.0) @ precision / np.maximum((given & seen).sum(axis=1), 1))

    actual = beside_noise(trial.errors**2)
    claimed = beside_noise(sd**2)
    scores, covariances = _scores(emulator, trial, np.sqrt(precision), roots)
    pivot = np.full(len(near), np.nan)
    pivoted = np.full(scores.shape, np.nan)
    regions = []
    for rows in (np.flatnonzero(near), np.flatnonzero(~near)):
        order, decorrelated = _decorrelate(covariances[np.ix_(rows, rows)], scores[rows], trial.widths[rows])
        pivot[rows[order]] = np.arange(len(order))
        pivoted[rows[order]] = decorrelated
        region = _judge(actual[rows], standardized[rows][:, seen], decorrelated, len(emulator.ids))
        if roots is not None:
            share = scatter[rows][:, seen] / np.maximum(sd[rows][:, seen] ** 2, 1e-300)
            # To one realisation, the scatter is more noise.
            errors = beside_noise(removable) / (np.hypot(1.0, beside_noise(scatter)) if emulator.scatter else 1.0)
            region |= _judge_scatter(standardized[rows][:, seen], share, errors[rows])
        regions.append(region)
    by_output = {"error": trial.errors, "sd": sd, "standardized_error": standardized}
    by_output |= {} if roots is None else {"scatter": np.sqrt(scatter)}
    by_run = {"near": near, "distance": distance, "actual": actual, "claimed": claimed, "pivot": pivot}
    return xr.Dataset(
        {name: ("region", [region[name] for region in regions]) for name in regions[0]}
        | {name: ("run", values) for name, values in by_run.items()}
        | {"pivoted_error": (("run", "direction"), pivoted)}
        | {name: (("run", "output"), values) for name, values in by_output.items()},
        {"region": ["posterior", "elsewhere"], "run": trial.ids, "observed": ("output", seen)},
        {"method": "held-out" if trial.held_out else "leave-one-out"},
    )


def _errors(emulator: Emulator, outputs: Array, components: Array) -> Array:
    outputs = emulator.signature.emulated(outputs.reshape(len(outputs), -1))
    return outputs - emulator.basis.offset - components @ emulator.basis.vectors


def _distance(own: Emulated, runs: Query) -> Array:
    """From each run to the nearest draw, as a root mean square over the axes of a basin, in its standard deviations.

    A member's run is measured against the members with its known inputs, if there are any.
    """
    sizes, axes = np.linalg.eigh(own.spread)
    calls = own.signature.calls
    whitener = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1] + 1e-30) * len(sizes))
    calls = calls[:1] if calls.shared else calls
    locate = own.emulator.coordinates or own.scale
    points = locate(runs.theta) @ whitener
    draws = thinned(own.draws, max(50, 500 // len(calls)))
    apart = np.column_stack([cdist(points, locate(draws[:, i]) @ whitener).min(axis=1) for i in calls.index])
    alike = np.isclose(runs.sites[:, None], calls.sites, rtol=1e-9, atol=1e-12 * np.abs(calls.sites).max(0)).all(axis=2)
    return np.where(alike | ~np.any(alike, axis=1, keepdims=True), apart, np.inf).min(axis=1)


def _scores(emulator: Emulator, trial: _Trial, weights: Array, roots: Array | None) -> tuple[Array, Array]:
    """The errors along independent directions of the output, and the covariance that each column should have.

    With scatter, whose `roots` differ from run to run, each run is whitened alone and the runs taken as independent.
    """
    loadings = emulator.basis.vectors * weights
    variances = np.diag(emulator.variances)
    covs = variances[None] if roots is None else np.diag(trial.relative)[:, None, None] * variances + roots @ roots.mT
    sizes, axes = np.linalg.eigh(covs.mean(axis=0))
    root = np.sqrt(variances) if roots is None else np.sqrt(sizes.clip(0.0))[:, None] * axes.T
    _, sizes, directions = np.linalg.svd(root @ loadings, full_matrices=False)
    count = 1 + np.searchsorted(np.cumsum(sizes**2), _EXPLAINED * np.sum(sizes**2))
    directions = directions[:count].T / np.maximum(sizes[:count], 1e-150)
    scores = (trial.spanned * weights) @ directions
    mixing = loadings @ directions
    if roots is None:
        return scores, trial.relative
    factors = np.linalg.cholesky(mixing.T @ covs @ mixing + JITTER * np.eye(count))
    return np.linalg.solve(factors, scores[..., None])[..., 0], np.eye(len(scores))


def _decorrelate(relative: Array, scores: Array, widths: Array) -> tuple[Array, Array]:
    """The pivot order and the pivoted Cholesky errors. Runs that others determine to rounding are left out."""
    if not len(relative):
        return np.empty(0, int), scores
    relative = relative / np.outer(widths, widths)
    root, order = pivoted_cholesky(relative, 1e-10 * relative.max())
    return order, solve_triangular(root[order], scores[order], lower=True) / widths[order, None]


def _judge(actual: Array, standardized: Array, decorrelated: Array, fitted: int) -> dict[str, Any]:
    """One region's figures. The variance was estimated from `fitted` runs, so the reference is F, not χ²."""
    known = standardized[np.isfinite(standardized)]
    degrees = decorrelated.size
    mahalanobis = np.sum(decorrelated**2) if degrees else np.nan
    return {
        "runs": len(actual),
        "error_to_noise": np.median(actual) if len(actual) else np.nan,
        "error_to_claim": np.sqrt(np.mean(known**2)) if len(known) else np.nan,
        "coverage": np.mean(np.abs(known) <= stats.norm.isf(0.025)) if len(known) else np.nan,
        "mahalanobis": mahalanobis,
        "degrees": degrees,
        "p_value": stats.f.sf(mahalanobis / max(degrees, 1), degrees, fitted * decorrelated.shape[1]),
    }


def _judge_scatter(standardized: Array, share: Array, removable: Array) -> dict[str, float]:
    """`share` of each error's variance is scatter. That hides the mean's own error, which is taken as claimed."""
    given = np.isfinite(standardized)
    if given.sum() < 2 or not share[given].any():
        return dict.fromkeys(["error_to_noise", "scatter_to_claim", "skewness", "kurtosis"], np.nan)
    errors = standardized[given]
    share = share[given]
    return {
        "error_to_noise": float(np.median(removable)),
        "scatter_to_claim": float(np.sqrt(max(np.sum(errors**2 - 1.0 + share), 0.0) / share.sum())),
        "skewness": float(stats.skew(errors)),
        "kurtosis": float(stats.kurtosis(errors)),
    }
