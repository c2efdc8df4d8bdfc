from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gp import solvers
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points, covariance
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature

X = np.linspace(0, 2, 5)
THETA = np.random.default_rng(0).random((420, 3))
NOISE = 0.01


def code(x, theta):
    return np.sin(3 * theta[..., :1] + x) * np.exp(-theta[..., 1:2] * x) + theta[..., 2:] * x


def fitted(count, start, cache, options=None, truth=0.5):
    outputs = code(X, THETA[:count])
    misfits = (((outputs - code(X, np.full(3, truth))) / NOISE) ** 2).sum(axis=1)
    described = (
        Signature("y", {"theta": (3,)}, (5,)),
        Scale.of_sites(THETA),
        np.arange(count),
        Query.fine(THETA[:count]),
    )
    runs = Training(*described, outputs, np.full(5, NOISE), misfits - misfits.min())
    return (options or ac.GP()).fit(runs, start, cache=cache)


def long_double_moments(gp, u):
    """The first component's mean and the variance at `u`, by Gaussian elimination of the runs from the joint matrix."""
    rows = gp.rows
    both = rows.points.joined(Points.fine(u, np.empty((len(u), 0))))
    matrix = covariance(gp.kernel, both, both).astype(np.longdouble)
    matrix += np.diag(np.r_[rows.nuggets, np.full(len(u), JITTER)])
    matrix = np.column_stack([matrix, np.r_[rows.values[:, 0], np.zeros(len(u))]])
    for _ in rows.nuggets:
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return -matrix[:, -1], matrix.diagonal()


@pytest.fixture
def factorised(monkeypatch):
    """The sizes of the matrices that were factorised in full."""
    sizes, original = [], solvers.inverse_cholesky

    def note(matrix):
        if len(matrix) > 300:  # Hyperparameters are fitted on fewer.
            sizes.append(len(matrix))

    monkeypatch.setattr(solvers, "inverse_cholesky", lambda matrix: note(matrix) or original(matrix))
    return sizes


@pytest.mark.parametrize("options", [ac.GP(kernel="matern32"), ac.GP()])
def test_an_update_equals_a_fresh_fit(options, factorised):
    cache = {}
    _, tuning = fitted(400, None, cache, options)
    for count in range(401, 408):
        updated, tuning = fitted(count, tuning, cache, options)
    assert factorised == [400] and len(updated.ids) == 407

    gp = updated.process
    fresh = replace(updated, process=ConditionedGP.exact(gp.kernel, gp.rows, gp.linear, gp.coefficients))
    updated = replace(updated, process=replace(gp, widening=fresh.process.widening))
    theta = np.vstack([THETA[400:], np.random.default_rng(1).random((50, 3))])
    mean = updated.outputs(theta)[0]
    # Among so many runs rounding shows, and differs between processors. So both are held against more digits.
    exact = long_double_moments(fresh.process, fresh.scale(theta))
    found = [[part.reshape(len(theta), -1)[:, 0] for part in own.field.moments(theta)] for own in (updated, fresh)]
    errors = np.abs(np.subtract(found, exact)).astype(float)
    assert np.median(errors[0, 1]) < 5 * np.median(errors[1, 1]) + 1e-15
    assert errors[:, 0].max() < 0.01 and 3 * errors[:, 1].max() < 1e-10  # Components are in units of the noise.
    assert factorised == [400, 407]
    # A fit that also sorts and weighs the runs anew.
    assert np.abs(mean - fitted(407, tuning, None, options)[0].outputs(theta)[0]).max() < 0.1 * NOISE


def test_the_factorisation_is_renewed_when_runs_have_piled_up_or_the_fit_has_moved(factorised):
    cache = {}
    _, first = fitted(400, None, cache)
    assert fitted(403, first, cache, truth=0.2)[1]["memory"]["fitted"] == 400
    assert fitted(420, first, cache)[1]["memory"]["fitted"] == 420
    assert factorised == [400, 403, 420]


@pytest.mark.slow
def test_a_design_resumed_between_refits_equals_an_unbroken_one(tmp_path, factorised):
    with pm.Model() as model:
        y = ac.Simulator("y", code, [pm.Uniform("theta", 0, 1, shape=3)], x=X)
        pm.Normal("z", y, NOISE, observed=code(X, np.full(3, 0.5)))

    def started(store):
        return ac.Calibration(model, store=store, random_seed=0).add_runs({"theta": THETA}, code(X, THETA))

    unbroken = started(None).run(7, progressbar=False)
    # Restarts have emulators of their own, which are not updated.
    assert 427 not in factorised and len(unbroken.emulator.ids) == 427
    started(tmp_path / "runs.db").run(4, progressbar=False)
    resumed = started(tmp_path / "runs.db").run(7, progressbar=False)
    np.testing.assert_array_equal(resumed.runs["theta"], unbroken.runs["theta"])
