"""Every allowed pair of features, from the user's model to its posterior and a forecast."""

from functools import cache
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.doubts import find_doubts
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.build import build_surrogate
from tests.emulator import made_up
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")

FEATURES = "partial", "each", "pointwise", "coarse", "jacobian", "stochastic", "outputs", "several"
REFUSED = [{"each", "pointwise"}, {"stochastic", "jacobian"}]
STUDIES = [
    "each+jacobian+coarse+partial+outputs+several",
    "pointwise+jacobian+coarse+partial+outputs",
    "each+stochastic+coarse+partial+outputs",
    "pointwise+stochastic+several",
]
TIMES, DOSES, NOISE, SCATTER = np.array([0.3, 0.8, 1.4, 2.2]), np.array([0.7, 1.0, 1.5]), 0.05, 0.03


def curve(a, k, dose=1.0):
    return a * dose * np.exp(-k * TIMES)


def solver(features, level):
    """The coarse model decays too fast. With `partial`, a curve ends once it is under 0.1."""
    speed = 1.0 if level == "fine" else 1.05

    def solve(x=1.0, *, a, k, dose=1.0, seed=None):
        values = curve(a, speed * k, dose * x)
        slopes = np.column_stack([values / a, -speed * TIMES * values])
        if seed is not None:
            values = values + SCATTER * np.random.default_rng(seed).standard_normal(len(TIMES)).cumsum()
        if "partial" in features and values[-1] < 0.1:
            values[-1] = slopes[-1] = np.nan
        if "outputs" in features:
            values, slopes = ({"early": part[:2], "late": part[2:]} for part in (values, slopes))
        return (values, slopes) if "jacobian" in features else values

    return solve


def build(study):
    """The model, and the data of its first simulator, flat. Members have a known dose and a rate of their own."""
    features, rng = study.split("+"), np.random.default_rng(0)
    rows = (3,) if {"each", "pointwise"} & set(features) else ()
    data = curve(1.5, 0.7, DOSES[:, None] if rows else 1.0) + NOISE * rng.standard_normal((*rows, len(TIMES)))
    options = {name: True for name in ("partial", "pointwise", "jacobian", "stochastic") if name in features}
    if "coarse" in features:
        options["coarse"] = ac.Coarse(solver(features, "coarse"), cost=0.5, jacobian="jacobian" in features)
    if "outputs" in features:
        options["outputs"] = {name: ac.Output(shape=(*rows, 2)) for name in ("early", "late")}
    else:
        options["shape"] = data.shape
    with pm.Model() as model:
        a, k = pm.Uniform("a", 1, 2), pm.Uniform("k", 0.3, 1.6, shape=rows * ("each" in features))
        if "each" in features:
            y = ac.Simulator("y", solver(features, "fine"), [a], each={"k": k, "dose": DOSES}, **options)
        else:
            y = ac.Simulator("y", solver(features, "fine"), [a, k], x=DOSES if rows else None, **options)
        y = pm.math.concatenate([y["early"], y["late"]], axis=-1) if "outputs" in features else y
        pm.Normal("z", y, NOISE, observed=data)
        if "several" in features:
            pm.Normal("v", ac.Simulator("w", lambda a: np.sqrt(a), [a], shape=(), cost=0.5), NOISE, observed=1.22)
    return model, data.ravel()


@pytest.fixture(autouse=True, scope="module")
def _without_a_compiler_and_with_a_new_kernel():
    with pytensor.config.change_flags(cxx="", linker="py"), pytest.MonkeyPatch.context() as patch:
        patch.setitem(KERNELS, "rational_quadratic", made_up.RationalQuadratic())
        yield


def test_the_studies_hold_every_allowed_pair():
    covered = {frozenset(pair) for study in STUDIES for pair in combinations(study.split("+"), 2)}
    assert covered == set(map(frozenset, combinations(FEATURES, 2))) - set(map(frozenset, REFUSED))


@pytest.mark.parametrize("study", ["each+pointwise", "jacobian+stochastic"])
def test_the_other_two_are_refused(study):
    with pytest.raises(ValueError, match=" cannot be combined with ".join(study.split("+"))):
        build(study)


@cache
def rough(study):
    """From so few runs that the emulator's error matters, under a kernel that the package does not have."""
    (model, data), rng = build(study), np.random.default_rng(1)
    calibration = ac.Calibration(model, random_seed=1, emulator=ac.GP(kernel="rational_quadratic", nugget=1e-6))
    features, count = study.split("+"), 20 if "stochastic" in study else 5
    runs = {"a": rng.uniform(1, 2, count), "k": rng.uniform(0.3, 1.6, count)}
    runs |= {"dose": np.resize(DOSES, count)} if "each" in features else {}
    sites = np.resize(DOSES, count) if "pointwise" in features else np.ones(count)
    for level, size in {"fine": count - 2, "coarse": count}.items() if "coarse" in features else [("fine", count)]:
        own = {name: values[:size] for name, values in runs.items()}
        seeds = rng.integers(2**31, size=size) if "stochastic" in features else [None] * size
        solve = solver(features, level)
        outputs = [solve(sites[i], seed=seeds[i], **{n: v[i] for n, v in own.items()}) for i in range(size)]
        extra = {"x": sites[:size]} if "pointwise" in features else {}
        if "jacobian" in features:
            outputs, extra["jacobian"] = map(list, zip(*outputs, strict=True))
        calibration.add_runs(own, outputs, simulator="y", level=level, **extra)
    if "several" in features:
        calibration.add_runs({"a": np.linspace(1, 2, 9)}, np.sqrt(np.linspace(1, 2, 9)), simulator="w")
    return calibration, data


def rebuilt(study, **options):
    """Without the barrier that keeps a sampler near the runs."""
    return build_surrogate(Snapshot(build(study)[0]), Suite(list(rough(study)[0].emulators.values())), **options)


def dense_density(emulator, theta, data):
    """log N(z; μ, V + S + Σ), where each call has a scatter S of its own."""
    query, vectors = emulator.signature.calls.query(theta[None]), emulator.basis.vectors
    mean, relative = emulator.mean(query), emulator.cross_cov(query, query)
    cov = np.kron(relative, vectors.T * emulator.variances @ vectors) + NOISE**2 * np.eye(len(data))
    if emulator.scatter:
        cov += block_diag(*(vectors.T @ root @ root.T @ vectors for root in emulator.scatter.root(query)))
    return multivariate_normal((mean @ vectors + emulator.basis.offset).ravel(), cov).logpdf(data)


def point_of(model, theta):
    """With the emulator's hyperparameters, if the model has them, as they were fitted."""
    point = {name: 0 * value for name, value in model.initial_point().items()}
    for name, low, high, value in [("a", 1, 2, theta[0]), ("k", 0.3, 1.6, theta[1:])]:
        point[f"{name}_interval__"] += np.log((value - low) / (high - value)).squeeze()
    return point


def some_theta(study):
    return np.array([1.45, 0.72, 0.65, 0.8])[: 4 if "each" in study else 2]


@pytest.mark.slow
@pytest.mark.parametrize("study", [STUDIES[1], STUDIES[2], *zoo.slow(STUDIES[0], STUDIES[3])])
def test_the_sampled_density_is_the_dense_formula_and_has_its_gradient(study):
    (calibration, data), theta = rough(study), some_theta(study)
    model, emulator = rebuilt(study), calibration.emulators["y"]
    assert emulator.uses_jacobians == ("jacobian" in study) and bool(emulator.scatter) == ("stochastic" in study)
    density = model.logp(model.observed_RVs)
    point = point_of(model, theta)
    found, *gradients = zoo.evaluate(model, [density, *pytensor.grad(density, model.value_vars)], point)

    def expected(theta):
        other = multivariate_normal(np.sqrt(theta[0]), NOISE**2).logpdf(1.22) if "several" in study else 0.0
        return dense_density(emulator, theta, data) + other

    assert found == pytest.approx(expected(theta), abs=0.01)
    slopes = [(expected(theta + step) - expected(theta - step)) / 2e-4 for step in 1e-4 * np.eye(len(theta))]
    low, high = np.array([1, 0.3, 0.3, 0.3])[: len(theta)], np.array([2, 1.6, 1.6, 1.6])[: len(theta)]
    stretch = (theta - low) * (high - theta) / (high - low)
    np.testing.assert_allclose(np.hstack(gradients), slopes * stretch, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("study", STUDIES[2:3])
def test_the_designs_density_and_predict_give_each_call_its_own_scatter(study):
    (calibration, data), theta = rough(study), some_theta(study) * np.array([[1.0], [1.04]])
    likelihood = calibration._loop.ready_state(calibration._ledger.read()).likelihood
    emulator = calibration.emulators["y"]
    expected = [dense_density(emulator, row, data) for row in theta]
    assert np.diff(likelihood.log_density(theta)[0]) == pytest.approx(np.diff(expected), abs=1e-3)

    query = emulator.signature.calls.query(theta[:1])
    roots, sizes = (
        emulator.scatter.root(query).mT @ emulator.basis.vectors,
        emulator.variances @ emulator.basis.vectors**2,
    )
    variance = (roots**2).sum(axis=1) + np.outer(emulator.variance(query), sizes) + emulator.basis.leftover
    np.testing.assert_allclose(emulator.predict({"a": theta[0, 0], "k": theta[0, 1:], "dose": DOSES})[1], variance)


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES[1:3])
def test_the_joint_form_at_the_fitted_hyperparameters_is_the_usual_one(study):
    densities = []
    for joint in (False, True):
        model = rebuilt(study, joint=joint)
        point = point_of(model, some_theta(study))
        densities += zoo.evaluate(model, [model.logp(model.observed_RVs)], point)
    # With a scatter, the joint form takes one ratio of signal to scatter for each component, and not their average.
    assert densities[1] == pytest.approx(densities[0], abs=0.5 if "stochastic" in study else 0.01)
    gradients = zoo.evaluate(model, pytensor.grad(model.logp(), model.value_vars), point)
    assert all(np.isfinite(gradient).all() and gradient.any() for gradient in gradients)


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES[1:3])
def test_jax_gives_the_same_density_and_gradient(study):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = rebuilt(study)
    point, density = point_of(model, some_theta(study)), model.logp()
    expected = zoo.evaluate(model, [density, *pytensor.grad(density, model.value_vars)], point)
    value, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))([point[v.name] for v in model.value_vars])
    for ours, theirs in zip([value, *slopes], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_study_is_designed_resumed_sampled_verified_and_forecast(study, tmp_path):
    budget, quiet = 50 if "stochastic" in study else 14, {"progressbar": False}
    unbroken = ac.Calibration(build(study)[0], random_seed=1).run(budget, **quiet)
    for step in ac.Calibration(build(study)[0], store=tmp_path / "runs.db", random_seed=1).steps(budget):
        if step.runs >= budget / 2:
            break
    calibration = ac.Calibration(build(study)[0], store=tmp_path / "runs.db", random_seed=1).run(budget, **quiet)
    np.testing.assert_array_equal(*(own.emulators["y"].inputs.theta for own in (calibration, unbroken)))

    idata = calibration.sample(draws=60, tune=60, **zoo.QUICK)
    for name, truth in {"a": 1.5, "k": 0.7}.items():
        draws = idata["posterior"][name].values[0]
        assert (np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all() and draws.std(axis=0).max() < 0.15
    idata = calibration.verify(idata, 6, **quiet)
    assert "kl_estimate" in ac.summary(idata).figures and len(str(ac.summary(idata)))

    def halved(a, k):
        return curve(a, k) / 2

    forecast = ac.forecast(idata, halved, 8, simulator="y", shape=(3, 4) if "each" in study else 4, **quiet)
    a, k = (idata["posterior"][name].values.reshape(60, -1, 1) for name in "ak")
    np.testing.assert_allclose(forecast.values.reshape(60, -1, 4), halved(a, k), atol=0.02)


def test_too_many_realisations_are_refused_before_any_run():
    with pm.Model(), pytest.raises(ValueError, match="600 realisations × outputs"):
        each = {"dose": np.linspace(1, 2, 150)}
        y = ac.Simulator("y", lambda a, dose, seed: 0, [pm.Normal("a")], each=each, shape=(150, 4), stochastic=True)
        pm.Normal("z", y, observed=np.zeros((150, 4)))
        ac.Calibration()


def test_three_members_need_nine_fine_runs_to_confirm_a_mode():
    calibration = rough(STUDIES[1])[0]  # It has three.
    doubts = find_doubts(calibration._loop.ready_state(calibration._ledger.read()))
    assert any("at least 9 fine runs" in doubt.remedy for doubt in doubts)
