"""The ops and the marginal density, with so few runs that the emulator's error matters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.surrogate.groups import groups_of
from pymc_adaptcal.model.surrogate.ops import EmulatorMoments
from tests.model import zoo
from tests.model.gradients import check_gradients, check_likelihood
from tests.model.zoo import COV, X, Z, slow

pytestmark = pytest.mark.usefixtures("uncompiled")


def curves(sim):
    def run(x, a, b):
        return zoo.decay(x * np.array([1.0, 0.5]), a, b)

    pm.Normal("z", ac.Simulator("y", run, zoo.priors(), x=X, pointwise=True, shape=(6, 2))[:, 0], 0.1, observed=Z)


@pytest.fixture(scope="module", params=["matern32", "matern52", "squared_exponential"])
def emulator(request):
    case, trend = {"matern32": (zoo.plain, "linear"), "matern52": (curves, "constant")}.get(
        request.param, (zoo.pointwise, "linear")
    )
    return zoo.calibration(case, 8, emulator=ac.GP(kernel=request.param, trend=trend))


@pytest.fixture(params=["between runs", "at a run"])
def theta(request, emulator):
    return emulator.runs["theta"].values[2] if request.param == "at a run" else np.array([5.1, 0.77])


@pytest.mark.parametrize("plain", [False, True])
def test_gradient_of_the_moments(emulator, theta, plain):
    op, t, rng = EmulatorMoments(*groups_of(Suite([emulator.emulator]))), pt.dvector(), np.random.default_rng(1)
    weights = [rng.standard_normal(moment.type.shape) for moment in op(t)]
    check_gradients(
        [t], sum((w * m).sum() for w, m in zip(weights, (op.plain if plain else op)(t), strict=True)), [theta]
    )


@pytest.mark.parametrize(
    ("rows", "by_call"),
    [(6, True), *slow((2, False), (30, False), (2, True), (40, True))],
)
def test_gradient_of_the_likelihood_and_its_plain_form(emulator, rows, by_call):
    suite = Suite([emulator.emulator])
    owners = np.arange(rows) ** (1 if rows == 6 else 2) % suite.shape[1]
    thetas = [np.array([5.1, 0.77]), emulator.runs["theta"].values[2]]
    check_likelihood(suite, thetas, rows, owners if by_call else None)


def dense(case, v):
    """The data, A, b and Σ, written out for the model's values `v`."""
    eye, twice, s = np.eye(6), np.concatenate([Z, Z + 0.1 * zoo.NOISE[::-1]]), v.get("s", 0.1)
    if case in (zoo.plain, zoo.pointwise):
        return Z, eye, 0, s**2 * eye
    if case is curves:
        return Z, np.eye(12)[::2], 0, s**2 * eye
    if case is zoo.unknown_noise:
        return Z, eye, 0, np.diag((s * (1 + X)) ** 2)
    if case is zoo.offset_and_scale:
        return Z, v["c"] * eye, v["d"], s**2 * eye
    if case is zoo.indexed:
        return Z[[0, 0, 3, 4]] + 0.1 * zoo.NOISE[:4], eye[[0, 0, 3, 4]], 0, s**2 * np.eye(4)
    if case is zoo.several:
        return np.append(Z[:4], Z.sum()), np.vstack([eye[:4], np.ones(6)]), 0, np.diag([s**2] * 4 + [0.09])
    if case is zoo.missing:
        return Z[zoo.GAPS == 0], eye[zoo.GAPS == 0], 0, s**2 * np.eye(4)
    if case is zoo.discrepancy:
        return Z, eye, 0, v["eta"] ** 2 * np.exp(-0.5 * ((X[:, None] - X) / v["ell"]) ** 2) + s**2 * eye
    return twice, np.vstack([eye, eye]), 0, block_diag(COV, COV) if case is zoo.correlated else s**2 * np.eye(12)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::pymc_adaptcal.CalibrationWarning")
@pytest.mark.parametrize(
    "case",
    [
        curves,
        *slow(zoo.plain, zoo.pointwise, zoo.unknown_noise, zoo.offset_and_scale, zoo.indexed, zoo.several),
        *slow(zoo.missing, zoo.discrepancy, zoo.correlated, zoo.replicated),
    ],
)
def test_density_and_log_likelihood_are_the_dense_formulas(case):
    cal = ac.Calibration(zoo.build(case), random_seed=1)
    runs = {"a": np.array([4.1, 5.9, 4.4, 5.7]), "b": np.array([0.52, 0.6, 1.08, 1.0])}
    outputs = zoo.decay(X, runs["a"][:, None], runs["b"][:, None])
    cal.add_runs(runs, np.stack([outputs, np.sqrt(outputs)], axis=-1) if case is curves else outputs)
    options = {"idata_kwargs": {"include_transformed": True}, "confirmed_only": False}
    idata, model = cal.sample(draws=2, tune=0, max_treedepth=1, **options, **zoo.QUICK), cal.surrogate_model()
    v = {name: values.values[0, -1] for name, values in compat.dataset(idata, "posterior").items()}
    (mean,), (cov,) = cal.emulator.predict(v, full_cov=True)
    z, a, b, noise = dense(case, v)
    miss, total = z - a @ mean - b, a @ cov @ a.T + noise
    observed = [variable for variable in model.observed_RVs if variable.name != "blank"]
    expected = multivariate_normal(cov=total).logpdf(miss)
    assert np.trace(np.linalg.solve(noise, total - noise)) > 0.02
    assert zoo.evaluate(model, [model.logp(observed)], v)[0] == pytest.approx(expected, abs=1e-3)

    precision = np.linalg.inv(total)
    alone = norm(0, precision.diagonal() ** -0.5).logpdf(precision @ miss / precision.diagonal())
    stored = np.concatenate([idata["log_likelihood"][o.name].values[0, -1].ravel() for o in observed])
    np.testing.assert_allclose(stored, alone, atol=1e-3)
