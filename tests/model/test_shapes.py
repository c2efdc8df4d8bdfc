"""Members, named outputs, several simulators and scatter, against dense formulas and against NUTS on the formula."""

from dataclasses import dataclass, fields
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.graph.arguments import shape_of
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.conditional import Postprocessor
from pymc_adaptcal.model.surrogate.groups import groups_of
from pymc_adaptcal.model.surrogate.ops import EmulatorMoments
from pymc_adaptcal.model.target.adapter import ModelTarget
from tests.model import shapes, zoo
from tests.model.gradients import check_gradients, check_likelihood
from tests.model.zoo import COV, X, slow

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.usefixtures("uncompiled"),
]
MANY = np.linspace(0.6, 1.4, 45)


def many_members(sim):
    pm.Normal("z", shapes.population(sim, doses=MANY), pm.HalfNormal("s", 0.3), observed=MANY[:, None] * zoo.Z)


def many_pooled(sim):
    pm.Normal("z", shapes.population(sim, doses=MANY).mean(axis=0), 0.1, observed=zoo.Z)


class Fan:
    """A scatter of rank two that depends on θ."""

    rank = 2

    def __init__(self, emulator):
        self.weights = np.random.default_rng(0).normal(0, 0.1, (len(emulator.variances), 2))

    def expression(self, theta, sites, xp):
        return self.weights * theta[:, None] ** 2

    def root(self, query):
        return self.expression(query.theta, query.sites, np)

    def linearize(self, query):
        return self.root(query), lambda cotangent: 2 * query.theta * (cotangent * self.weights).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Scattered(GPEmulator):
    @property
    def scatter(self):
        return Fan(self)


@cache
def rough(case, scatter=False):
    """A snapshot, and emulators from so few runs that their error matters. With `scatter`, the first has one."""
    model, rng = shapes.build(case), np.random.default_rng(1)
    cal, snapshot = ac.Calibration(model, random_seed=1), Snapshot(model)
    ranges = {"a": (4, 6), "b": (0.5, 1.1), "c": (1, 3), "dose": (0.6, 1.4)}
    for signature in snapshot.signatures:
        names = [*signature.parameters, *(signature.members.known if signature.members else ())]
        runs = [{name: rng.uniform(*ranges[name]) for name in names} for _ in range(len(names) + 3)]
        outputs = [snapshot.functions[signature.name]["fine"](signature.x, **run) for run in runs]
        cal.add_runs({name: [run[name] for run in runs] for name in names}, outputs, simulator=signature.name)
    first, *others = cal.emulators.values()
    return snapshot, Suite([Scattered(*(getattr(first, f.name) for f in fields(first))) if scatter else first, *others])


def moments(suite, theta):
    """Of the flat output, with members of different groups independent."""
    means, covs = [], []
    for block in suite:
        emulator, own = block.emulator, theta[None, block.columns]
        (mean,), (cov,) = emulator.outputs(own, full_cov=True)
        if emulator.signature.members and emulator.signature.members.count == 45:
            group = (np.arange(45) >= 22).repeat(6)
            cov = cov * (group[:, None] == group)
        root = np.zeros((len(cov), 1))
        if emulator.scatter:
            root = block_diag(*emulator.basis.vectors.T @ emulator.scatter.root(emulator.signature.calls.query(own)))
        means, covs = [*means, mean], [*covs, cov + root @ root.T]
    return np.concatenate(means), block_diag(*covs)


def dense(case, v):
    """A and Σ, written out for the model's values `v`."""
    eye, s, rows = np.eye(6), v.get("s", 0.1), np.eye(18).reshape(3, 6, 18)
    seen = zoo.GAPS == 0
    return {
        shapes.members: lambda: (np.eye(18), s**2 * np.eye(18)),
        shapes.members_with_own_noise: lambda: (v["gain"] * rows[::-1, seen], np.diag(s.repeat(4) ** 2)),
        shapes.members_with_correlated_noise: lambda: (rows[:2], block_diag(COV, COV)),
        shapes.correlated_members: lambda: (rows.swapaxes(0, 1), np.kron(eye, COV[:3, :3])),
        shapes.pooled_members: lambda: (np.vstack([rows[0], rows.sum(axis=0)]), s**2 * np.eye(12)),
        shapes.switched_members: lambda: (np.where((v["change"] < X)[:, None], rows[0], rows[1]), s**2 * eye),
        shapes.experiments: lambda: (np.eye(18), s**2 * np.eye(18)),
        shapes.named: lambda: (np.eye(7), np.diag([s**2] * 6 + [0.02**2])),
        shapes.named_members: lambda: (
            np.eye(21)[np.argsort(np.arange(21) % 7 == 0, kind="stable")],
            np.diag([s**2] * 18 + [0.05**2] * 3),
        ),
        shapes.two_solvers: lambda: (np.eye(9), np.diag([0.01] * 6 + [s**2] * 3)),
        shapes.summed_solvers: lambda: (np.hstack([eye, np.eye(3).repeat(2, axis=0)]), s**2 * eye),
        many_members: lambda: (np.eye(270), s**2 * np.eye(270)),
        many_pooled: lambda: (np.tile(eye, 45) / 45, s**2 * eye),
    }[case]()


def somewhere(model):
    """A point, and the free variables' values there."""
    rng = np.random.default_rng(0)
    point = {
        v.name: rng.normal(-1.5 * (v.name == "s_log__"), 0.3, shape_of(model.values_to_rvs[v]))
        for v in model.value_vars
    }
    values = zoo.evaluate(model, model.replace_rvs_by_values(model.free_RVs), point)
    return point, {variable.name: value for variable, value in zip(model.free_RVs, values, strict=True)}


FAST = [(shapes.named_members, False), (many_members, False), (shapes.summed_solvers, True)]


@pytest.mark.parametrize(
    ("case", "scatter"),
    [
        *FAST,
        *slow(*((case, False) for case in (*shapes.BY_CALL, *shapes.MIXED, many_pooled) if (case, False) not in FAST)),
        *slow((shapes.named, True), (shapes.two_solvers, True), (shapes.pooled_members, True), (many_members, True)),
    ],
)
def test_density_conditionals_and_draws_are_the_dense_formulas(case, scatter):
    snapshot, suite = rough(case, scatter)
    assert (Form(snapshot).owners(suite.layout.owners) is None) == (case in (*shapes.MIXED, many_pooled))
    model, processor = build_surrogate(snapshot, suite), Postprocessor(snapshot, suite)
    (point, v), count = somewhere(model), 300
    draws = list(processor.draws({name: [value] * count for name, value in v.items()}, np.random.default_rng(0)))
    (mean, cov), (a, noise) = moments(suite, draws[0].theta), dense(case, v)
    a, z = a.reshape(len(noise), -1), np.concatenate([term.data.ravel() for term in processor.form.terms])
    miss, total = z - a @ mean, a @ cov @ a.T + noise
    assert np.trace(np.linalg.solve(noise, total - noise)) > 0.02
    (density,) = zoo.evaluate(model, [model.logp(model.observed_RVs)], point)
    assert density == pytest.approx(multivariate_normal(cov=total).logpdf(miss), abs=1e-3)

    precision = np.linalg.inv(total)
    alone = norm(0, precision.diagonal() ** -0.5).logpdf(precision @ miss / precision.diagonal())
    np.testing.assert_allclose(
        np.concatenate([np.ravel(c) for c in processor.leave_one_out()(draws[0])]), alone, atol=1e-3
    )

    gain, outputs = cov @ a.T @ precision, suite.expand(np.array([draw.components for draw in draws]))
    scores = (outputs - mean - gain @ miss) / np.sqrt((cov - gain @ a @ cov).diagonal())
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=4.5 / count**0.5)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=4.5 / (2 * count) ** 0.5)


@pytest.mark.parametrize(
    ("case", "scatter", "rows", "by_call"),
    [
        (shapes.summed_solvers, True, 40, True),
        *slow((shapes.summed_solvers, True, 4, False), (shapes.summed_solvers, True, 40, False)),
        *slow((many_members, False, 400, True), (many_members, False, 4, True), (many_members, False, 4, False)),
        *slow((shapes.members, True, 40, True), (shapes.members, True, 4, True), (shapes.members, True, 9, False)),
    ],
)
def test_gradient_of_the_likelihood_and_its_plain_form(case, scatter, rows, by_call):
    suite, rng = rough(case, scatter)[1], np.random.default_rng(0)
    theta = np.array([5.1 if label == "a" else rng.uniform(0.6, 1.0) for label in suite.layout.labels])
    check_likelihood(suite, [theta], rows, rng.integers(suite.shape[1], size=rows) if by_call else None)


@pytest.mark.parametrize("plain", [False, True])
def test_gradient_of_the_moments_with_scatter(plain):
    op, theta = EmulatorMoments(groups_of(rough(shapes.summed_solvers, True)[1])[0]), pt.dvector()
    weights = [np.random.default_rng(1).standard_normal(moment.type.shape) for moment in op(theta)]
    cost = sum((w * m).sum() for w, m in zip(weights, (op.plain if plain else op)(theta), strict=True))
    check_gradients([theta], cost, [np.array([5.1, 0.77])])


def many_counted(sim):
    pm.Poisson("z", 30 * shapes.population(sim, doses=MANY), observed=np.round(30 * MANY[:, None] * zoo.Z))


@pytest.mark.parametrize(("case", "scatter"), [(shapes.multiplied_solvers, True), *slow((many_counted, True))])
def test_the_latent_form_has_the_dense_covariance(case, scatter):
    snapshot, suite = rough(case, scatter)
    model = build_surrogate(snapshot, suite)
    point, v = somewhere(model)
    parts = model.replace_rvs_by_values([model[name] for name in suite.emulators])
    output = Evaluator(model.value_vars, [pt.concatenate([part.ravel() for part in parts])])

    def at(given):
        return output(*((point | given)[variable.name] for variable in model.value_vars))[0]

    (draw,) = Postprocessor(snapshot, suite).draws(
        {name: [value] for name, value in v.items()}, np.random.default_rng(0)
    )
    np.testing.assert_allclose(suite.expand(draw.components), at({}))
    zero = {name: 0 * value for name, value in point.items() if name.endswith(("_emulator_error", "_scatter"))}
    steps = [{name: row.reshape(value.shape)} for name, value in zero.items() for row in np.eye(value.size)]
    root, (mean, cov) = np.array([at(zero | step) for step in steps]) - at(zero), moments(suite, draw.theta)
    np.testing.assert_allclose(at(zero), mean)
    np.testing.assert_allclose(root.T @ root, cov, atol=1e-6 * cov.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "scatter"), [(shapes.members, False), (shapes.summed_solvers, True), (shapes.multiplied_solvers, True)]
)
def test_jax_gives_the_same_density_and_gradient(case, scatter):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = build_surrogate(*rough(case, scatter))
    point, density = somewhere(model)[0], model.logp()
    expected = zoo.evaluate(model, [density, *pytensor.grad(density, model.value_vars)], point)
    value, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))([point[v.name] for v in model.value_vars])
    for ours, theirs in zip([value, *slopes], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_each_observed_variable_knows_its_outputs():
    masks = ModelTarget(Snapshot(shapes.build(shapes.named))).observed_by(np.zeros(2), np.ones(7))
    assert {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()} == {"z": [*range(6)], "t": [6]}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "coupled"), [(3, True), (45, False)])
def test_a_shared_offset_is_held_if_it_would_couple_many_members(count, coupled):
    with pm.Model():
        y = shapes.population(ac.Simulator, doses=MANY[:count])
        pm.Normal("z", y + pm.Normal("offset"), 0.1, observed=MANY[:count, None] * zoo.Z)
        observation = ModelTarget(Snapshot()).observe(np.zeros(1 + count), np.ones(6 * count))
    assert (observation.owners(np.arange(count).repeat(6)) is None) == coupled


def test_prior_predictive_draws_hold_the_scatter():
    snapshot, suite = rough(shapes.summed_solvers, True)
    model, (a, noise) = build_surrogate(snapshot, suite), dense(shapes.summed_solvers, {})
    (z,) = substitute(
        [model["z"]], {model[name]: pt.as_tensor(np.float64(v)) for name, v in {"a": 5, "b": 0.8, "c": 2}.items()}
    )
    cov = a @ moments(suite, np.array([5.0, 0.8, 0.8, 2.0]))[1] @ a.T
    assert cov.max() > noise.max()
    draws = pm.draw(z, 1000, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(draws.var(axis=0), (cov + noise).diagonal(), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("case", [shapes.members, shapes.summed_solvers, shapes.multiplied_solvers])
def test_the_joint_form_at_the_fitted_hyperparameters_is_the_usual_one(case):
    snapshot, suite = rough(case)
    usual, joint = build_surrogate(snapshot, suite), build_surrogate(snapshot, suite, joint=True)
    point = {name: 0 * value for name, value in somewhere(joint)[0].items()} | somewhere(usual)[0]
    ours, theirs = (zoo.evaluate(model, [model.logp(model.observed_RVs)], point)[0] for model in (joint, usual))
    assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("case", [shapes.named_members, *slow(shapes.experiments, shapes.multiplied_solvers)])
def test_the_exact_model_is_the_formula(case):
    exact, twin = ac.exact_model(shapes.build(case)), shapes.build(case, shapes.formula)
    point = somewhere(twin)[0]
    np.testing.assert_allclose(*(zoo.evaluate(model, [model.logp()], point) for model in (exact, twin)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [shapes.named_members, shapes.pooled_members, shapes.experiments, shapes.two_solvers, *shapes.LATENT]
)
def test_the_posterior_is_that_of_nuts_on_the_formula(case):
    options, twin = zoo.QUICK | {"chains": 2, "draws": 400, "random_seed": 1}, shapes.build(case, shapes.formula)
    ours = ac.Calibration(shapes.build(case), random_seed=1).run(40, progressbar=False).sample(**options)
    theirs = without_compiling(lambda: pm.sample(model=twin, tune=400, init="jitter+adapt_full", **options))
    ours, theirs = (compat.dataset(idata, "posterior") for idata in (ours, theirs))
    for name in theirs:
        a, b = ours[name].values, theirs[name].values
        error = np.sqrt(sum(1 / az.ess(draws[[name]])[name].values for draws in (ours, theirs)))
        assert (abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < 4 * error * b.std(axis=(0, 1))).all(), name
        assert (abs(np.log(a.std(axis=(0, 1)) / b.std(axis=(0, 1)))) < 4 * error).all(), name


def test_a_covariance_that_rounding_made_indefinite_leaves_no_hole_in_the_density():
    (group,) = groups_of(rough(shapes.pooled_members)[1])
    size, jitter = group.shape[1], group.predictor.jitter
    relative = pt.dmatrix()
    root = group.root(relative, pt)
    function = Evaluator([relative], [root @ root.T, pytensor.grad(rewrite_pregrad((root**2).sum()), relative)])
    for error in (0.0, 3.0, 300.0):
        given = jitter * (np.ones((size, size)) - error * np.eye(size))
        product, slopes = function(given)
        np.testing.assert_allclose(product, given, atol=(1.1 + 4 * error) * jitter)
        np.testing.assert_allclose(np.diag(slopes), 1.0, rtol=1e-6)
