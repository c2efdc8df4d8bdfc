"""Other tools. `dfols`, `esmda` and `pyvbmc` give the first runs at which a test of draws passes, up to `most`."""

from contextlib import suppress

import numpy as np
from yardstick import is_normal

_DRAWS = 4000


def ladder(first, growth, last):
    while first < last:
        yield first
        first = max(first + 1, round(first * growth))
    yield last


def _misses(problem, theta):
    with np.errstate(all="ignore"):
        return np.nan_to_num((problem.f(problem.x, theta) - problem.z) / problem.sigma, nan=1e4).clip(-1e8, 1e8)


def _in_prior(problem, mean, cov, rng):
    """Draws of a normal density, cut to the box. Too few remain if it lies outside."""
    theta = rng.multivariate_normal(mean, cov, _DRAWS * (1 if is_normal(problem) else 25), check_valid="ignore")
    return theta[((theta > problem.lo) & (theta < problem.hi)).all(axis=1)][:_DRAWS]


def _least_squares(problem, **options):
    """DFO-LS from the prior's centre, in the unit box or in a normal prior's own units.

    Returns its result, each run's point and residuals, the residual function, and Laplace's draws around a point.
    """
    from dfols import solve

    p, normal, history = len(problem.box), is_normal(problem), []
    origin, unit = (np.zeros(p), np.ones(p)) if normal else (problem.lo, problem.hi - problem.lo)

    def residuals(u):
        return np.r_[_misses(problem, (origin + unit * u)[None])[0], u[: p * normal]]

    def recorded(u):
        history.append((u.copy(), residuals(u)))
        return history[-1][1]

    def laplace(u, r, slopes, seed):
        cov = np.linalg.inv(slopes.T @ slopes + (not normal) * np.eye(p))
        mean = origin + unit * (u - cov @ slopes.T @ r)
        return _in_prior(problem, mean, cov * np.outer(unit, unit), np.random.default_rng(seed))

    start = {"rhobeg": 0.5} if normal else {"rhobeg": 0.1, "bounds": (np.zeros(p), np.ones(p))}
    found = solve(recorded, np.full(p, 0.0 if normal else 0.5), do_logging=False, **start, **options)
    return found, history, residuals, laplace


def dfols_to_its_end(problem, seed, **options):
    """Its runs, and Laplace's approximation from its own last Jacobian."""
    found, history, _, laplace = _least_squares(problem, **options)
    return len(history), laplace(found.x, found.resid, found.jacobian, seed)


def dfols(problem, is_correct, most, seed):
    """DFO-LS's best point so far, then p runs for a Jacobian and Laplace's approximation. It is not random."""
    p = len(problem.box)
    _, history, residuals, laplace = _least_squares(problem, maxfun=most - p)
    for runs in ladder(p + 1, 1.08, len(history)):
        u, r = min(history[:runs], key=lambda pair: pair[1] @ pair[1])
        slopes = np.column_stack([(residuals(u + 1e-6 * axis) - r) / 1e-6 for axis in np.eye(p)])
        if is_correct(laplace(u, r, slopes, seed)):
            return runs + p
    return None


def smoothed(problem, size, passes, seed):
    """An ensemble smoother, ES-MDA (Emerick and Reynolds 2013).

    The draws are of a normal density that is fitted to the ensemble, so that a small one does not fail for its size.
    """
    p, rng = len(problem.box), np.random.default_rng(seed)
    theta = rng.normal(size=(size, p)) if is_normal(problem) else rng.uniform(problem.lo, problem.hi, (size, p))
    weights = np.geomspace(1, 100, passes)
    for inflation in weights.sum() / weights:
        misses = _misses(problem, theta)
        left, values, right = np.linalg.svd((misses - misses.mean(axis=0)) / np.sqrt(size - 1), full_matrices=False)
        gain = (right.T * values / (values**2 + inflation)) @ left.T @ (theta - theta.mean(axis=0))
        theta -= rng.normal(misses, np.sqrt(inflation)) @ gain / np.sqrt(size - 1)
        theta = theta.clip(problem.lo, problem.hi)
    return _in_prior(problem, theta.mean(axis=0), np.cov(theta.T), rng)


def esmda(problem, is_correct, most, seed):
    """With the cheapest size and number of passes, in hindsight."""
    p, sizes = len(problem.box), (12, 25, 50, 100, 200, 400, 750)
    settings = [(size, passes) for size in sizes for passes in (4, 8) if size > 2 * p and size * passes <= most]
    for size, passes in sorted(settings, key=np.prod):
        if is_correct(smoothed(problem, size, passes, seed)):
            return size * passes
    return None


class _Correct(Exception):
    pass


def pyvbmc(problem, is_correct, most, seed):
    """With its defaults, tested after each of its iterations."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002
    low, width, seen = problem.lo, problem.hi - problem.lo, {"runs": 0, "iterations": 0}

    def log_joint(theta):
        history = search.iteration_history["vp"]
        if history is not None and len(history) > seen["iterations"]:
            seen["iterations"] = len(history)
            if is_correct(history[-1].sample(_DRAWS)[0]):
                raise _Correct
        seen["runs"] += 1
        return float(problem.loglik(theta)[0] - np.log(width).sum())

    limits = [(low + share * width)[None] for share in (0.5, 0.0, 1.0, 0.1, 0.9)]
    search = VBMC(log_joint, *limits, options={"max_fun_evals": most, "display": "off"})
    with suppress(_Correct):
        if not is_correct(search.optimize()[0].sample(_DRAWS)[0]):
            return None
    return seen["runs"]
