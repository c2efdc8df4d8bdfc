from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gp import process
from pymc_adaptcal.emulator.gp.fitting import fit
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature

X = np.linspace(0, 2, 5)
THETA = np.random.default_rng(0).random((420, 3))
NOISE = 0.01


def code(x, theta):
    return np.sin(3 * theta[..., :1] + x) * np.exp(-theta[..., 1:2] * x) + theta[..., 2:] * x


def fitted(count, start, updater, options=None, truth=0.5):
    outputs = code(X, THETA[:count])
    misfits = (((outputs - code(X, np.full(3, truth))) / NOISE) ** 2).sum(axis=1)
    described = (
        Signature("y", {"theta": (3,)}, (5,)),
        Scale.of_sites(THETA),
        np.arange(count),
        Query.fine(THETA[:count]),
    )
    return fit(
        options or ac.GP(),
        Training(*described, outputs, np.full(5, NOISE), misfits - misfits.min()),
        start,
        updater=updater,
    )


def long_double_moments(gp, u):
    """The first component's mean and the variance at `u`, by Gaussian elimination of the runs from the joint matrix."""
    both = np.vstack([gp.u, u])
    matrix = (gp.between(both, both) + gp.correlation.constant).astype(np.longdouble)
    matrix += np.diag(np.r_[gp.nuggets, np.full(len(u), JITTER)])
    matrix = np.column_stack([matrix, np.r_[gp.values[:, 0], np.zeros(len(u))]])
    for _ in gp.u:
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return -matrix[:, -1], matrix.diagonal()


@pytest.fixture
def factorised(monkeypatch):
    """The sizes of the matrices that were factorised in full."""
    sizes, original = [], process.inverse_cholesky

    def note(matrix):
        if len(matrix) > 300:  # Hyperparameters are fitted on fewer.
            sizes.append(len(matrix))

    monkeypatch.setattr(process, "inverse_cholesky", lambda matrix: note(matrix) or original(matrix))
    return sizes


@pytest.mark.parametrize("options", [ac.GP(kernel="matern32"), ac.GP()])
def test_an_update_equals_a_fresh_fit(options, factorised):
    updater = process.Updater()
    _, tuning = fitted(400, None, updater, options)
    for count in range(401, 408):
        updated, tuning = fitted(count, tuning, updater, options)
    assert factorised == [400] and len(updated.process.u) == 407

    fresh = replace(updated, process=replace(updated.process))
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
    updater = process.Updater()
    _, first = fitted(400, None, updater)
    assert fitted(403, first, updater, truth=0.2)[1]["fitted"] == 400
    assert fitted(420, first, updater)[1]["fitted"] == 420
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
    assert 427 not in factorised and len(unbroken.emulator.process.u) == 427
    started(tmp_path / "runs.db").run(4, progressbar=False)
    resumed = started(tmp_path / "runs.db").run(7, progressbar=False)
    np.testing.assert_array_equal(resumed.runs["theta"], unbroken.runs["theta"])
