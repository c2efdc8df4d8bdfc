"""Checks of the emulator against runs, after Bastos and O'Hagan (2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.report import _single as groups
from pymc_adaptcal.report.field import thinned
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.query import Query

NEAR = 3.0
"""The `distance` within which a run counts for the posterior."""
_FEWEST_NEAR = 5
_EXPLAINED = 0.99
"""The joint checks cover the directions that hold this share of the emulator's variance, in units of the noise."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """Runs that the emulator had to predict: its `errors` (k, m), and their relative covariance (k, k).

    For the emulator's own runs, `spanned` are the errors less what its components leave out. Their covariance
    is so near to singular that this remainder would swamp the joint checks.
    """

    ids: Array
    theta: Array
    errors: Array
    spanned: Array
    relative: Array


def validate(idata: Any, params: Any = None, outputs: Any = None, x: Any = None) -> xr.Dataset:
    """Check the emulator's errors against their claimed size, near the posterior and elsewhere.

    By default each run is predicted from the others. The hyperparameters have seen every run, so fresh runs
    are the sterner test. Errors are the simulator's output minus the emulator's mean, on the logarithmic
    scale under `transform="log"`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    params, outputs, x : optional
        Runs that the emulator has not seen, as for `Calibration.add_runs`. Rows with NaN are left out.

    Returns
    -------
    xarray.Dataset
        By `region` ("posterior", "elsewhere"): `runs`, `error_to_noise`, `error_to_claim`, `coverage`,
        `mahalanobis`, `degrees` and `p_value`. By `run`: `near`, `distance`, `actual`, `claimed`, `pivot` and
        `pivoted_error`. By `run` and flat `output`: `error`, `sd` and `standardized_error`.

    Examples
    --------
    >>> ac.validate(idata).sel(region="posterior")["error_to_noise"]
    >>> ac.validate(idata, {"tau": [9.0, 11.0]}, [code(x, tau=9.0), code(x, tau=11.0)])
    """
    emulator, facts = groups.read_emulator(idata), groups.read_facts(idata)
    held_out = not (params is None and outputs is None and x is None)
    trial = _held_out(emulator, params, outputs, x) if held_out else _left_out(emulator, idata)
    distance = _distance(idata, facts["basin_cov"], trial.theta)
    near = distance <= NEAR
    if not held_out:
        near[np.argsort(distance, kind="stable")[:_FEWEST_NEAR]] = True

    precision = facts["precision"].reshape(-1, emulator.signature.run_size).mean(axis=0)
    seen = precision > 0
    basis, variances = emulator.basis, emulator.variances
    sd = np.sqrt(np.outer(np.diag(trial.relative), variances @ basis.vectors**2) + basis.leftover)
    # An output that never varies is known exactly, and has only rounding to standardise.
    varies = sd > 1e-12 * np.abs(basis.offset)
    standardized = np.divide(trial.errors, sd, out=np.full(sd.shape, np.nan), where=varies)
    actual, claimed = (np.sqrt(values**2 @ precision / max(seen.sum(), 1)) for values in (trial.errors, sd))
    scores = _scores(emulator, trial.spanned, np.sqrt(precision))

    pivot, pivoted, regions = np.full(len(near), np.nan), np.full(scores.shape, np.nan), []
    for rows in (np.flatnonzero(near), np.flatnonzero(~near)):
        order, decorrelated = _decorrelate(trial.relative[np.ix_(rows, rows)], scores[rows])
        pivot[rows[order]], pivoted[rows[order]] = np.arange(len(order)), decorrelated
        regions.append(
            _judge(actual[rows], claimed[rows], standardized[rows][:, seen], decorrelated, len(emulator.ids))
        )
    return xr.Dataset(
        {name: ("region", [region[name] for region in regions]) for name in regions[0]}
        | {
            "near": ("run", near),
            "distance": ("run", distance),
            "actual": ("run", actual),
            "claimed": ("run", claimed),
            "pivot": ("run", pivot),
            "pivoted_error": (("run", "direction"), pivoted),
            "error": (("run", "output"), trial.errors),
            "sd": (("run", "output"), sd),
            "standardized_error": (("run", "output"), standardized),
        },
        {"region": ["posterior", "elsewhere"], "run": trial.ids, "observed": ("output", seen)},
        {"method": "held-out" if held_out else "leave-one-out"},
    )


def _left_out(emulator: Emulator, idata: Any) -> _Trial:
    order, left_out = np.argsort(emulator.ids), emulator.leave_one_out(full=True)
    design = groups.read_group(idata, "design").sel(run=emulator.ids[order])
    errors = _errors(emulator, design["output"].values, left_out.predicted[order])
    spanned, relative = left_out.errors[order] @ emulator.basis.vectors, left_out.relative[np.ix_(order, order)]
    return _Trial(design["run"].values, design["theta"].values, errors, spanned, relative)


def _held_out(emulator: Emulator, params: Any, outputs: Any, x: Any) -> _Trial:
    if params is None or outputs is None:
        raise TypeError("Give both params and outputs to check on fresh runs, or neither for leave-one-out.")
    runs = archived_runs(emulator.signature, params, outputs, x)
    ids = [row for row, run in enumerate(runs) if run.status == "ok"]
    if not ids:
        raise ValueError(f"None of the {len(runs)} runs has an output to check. {runs[0].message if runs else ''}")
    theta = np.array([runs[row].theta for row in ids])
    query = Query.fine(theta, np.array([[] if runs[row].site is None else runs[row].site for row in ids], float))
    mean, relative = emulator.mean(query), emulator.cross_cov(query, query)
    np.fill_diagonal(relative, np.maximum(np.diag(relative), JITTER) + emulator.nugget)
    errors = _errors(emulator, np.array([runs[row].output for row in ids]), mean)
    return _Trial(np.array(ids), theta, errors, errors, relative)


def _errors(emulator: Emulator, outputs: Array, components: Array) -> Array:
    outputs = outputs.reshape(len(outputs), -1)
    outputs = np.log(outputs) if emulator.signature.transform == "log" else outputs
    return outputs - emulator.basis.offset - components @ emulator.basis.vectors


def _distance(idata: Any, cov: Array, theta: Array) -> Array:
    """From each θ to the nearest draw, as a root mean square over the axes of a basin, in its standard deviations."""
    scale, (sizes, axes) = groups.read_prior_scale(idata), np.linalg.eigh(cov)
    whitener = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1] + 1e-30) * len(sizes))
    return cdist(scale(theta) @ whitener, scale(thinned(groups.read_draws(idata), 500)) @ whitener).min(axis=1)


def _scores(emulator: Emulator, errors: Array, weights: Array) -> Array:
    """The errors along independent directions of the output. Each column should have the relative covariance."""
    loadings = np.sqrt(emulator.variances)[:, None] * emulator.basis.vectors * weights
    _, sizes, directions = np.linalg.svd(loadings, full_matrices=False)
    count = 1 + np.searchsorted(np.cumsum(sizes**2), _EXPLAINED * np.sum(sizes**2))
    return (errors * weights) @ directions[:count].T / np.maximum(sizes[:count], 1e-150)


def _decorrelate(relative: Array, scores: Array) -> tuple[Array, Array]:
    """The pivot order and the pivoted Cholesky errors. Runs that others determine to rounding are left out."""
    if not len(relative):
        return np.empty(0, int), scores
    factor, pivots, rank, _ = lapack.dpstrf(relative, lower=1, tol=1e-10 * relative.max())
    order = pivots[:rank] - 1
    return order, solve_triangular(factor[:rank, :rank], scores[order], lower=True)


def _judge(actual: Array, claimed: Array, standardized: Array, decorrelated: Array, fitted: int) -> dict[str, Any]:
    """One region's figures. The variance was estimated from `fitted` runs, so the reference is F, not χ²."""
    known, degrees = standardized[np.isfinite(standardized)], decorrelated.size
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
