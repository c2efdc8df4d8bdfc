"""Compiled by Numba, every shape of model has the log density and the gradient that it has on NumPy."""

from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.core.event import install_recorder

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.model._backend.formula_op import FormulaOp
from pymc_adaptcal.model._backend.linker import NUMPY
from pymc_adaptcal.model._backend.machine_code import in_machine_code
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate import likelihood
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.posterior.region import Barrier
from tests import test_combinations
from tests.emulator.made_up import RationalQuadratic
from tests.model import shapes, test_one_density, test_shapes
from tests.model.zoo import X, Z, decay, priors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::pymc_adaptcal.CalibrationWarning"),
]


def designed(case, runs=5, seed=0, **options):
    with pm.Model() as model:
        case()
    calibration = ac.Calibration(model, random_seed=seed, **options).run(runs, progressbar=False)
    return Snapshot(model), Suite(list(calibration.emulators.values()))


def combined(study):
    """Under a kernel class of the user's own."""
    calibration = test_combinations.rough(study)[0]
    return Snapshot(test_combinations.build(study)[0]), Suite(list(calibration.emulators.values()))


def with_discrepancy():
    ac.Discrepancy("z", ac.Simulator("y", decay, priors(), x=X), x=X, observed=Z)


def counted():
    y = ac.Simulator("y", test_one_density.noisy, priors(), x=X, stochastic=True)
    pm.Poisson("z", 10 * y**2, observed=np.round(10 * Z**2))


def many_sites():
    """Three runs at each of 16 sites."""
    rng, sites = np.random.default_rng(0), np.linspace(0, 2, 16)
    with pm.Model() as model:
        y = ac.Simulator("y", decay, priors(), x=sites, pointwise=True)
        pm.Normal("z", y, 0.1, observed=decay(sites, 5.0, 0.8))
    calibration = ac.Calibration(model, random_seed=0, emulator=ac.GP(nugget=1e-4))
    runs = {"a": rng.uniform(4, 6, 48), "b": rng.uniform(0.5, 1.1, 48)}
    calibration.add_runs(runs, decay(np.tile(sites, 3), **runs), x=np.tile(sites, 3))
    return Snapshot(model), Suite([calibration.emulator])


RUNS = {"stochastic": 14, "jacobian": 2}
CASES = {name: partial(designed, case, RUNS.get(name, 5)) for name, case in test_one_density.CASES.items()} | {
    "linear trend": partial(designed, test_one_density.CASES["pointwise"], 12, emulator=ac.GP(trend="linear")),
    "discrepancy": partial(designed, with_discrepancy),
    "latent and stochastic": partial(designed, counted, 14),
    "latent members": partial(test_shapes.rough, shapes.counted_members),
    "many members": partial(test_shapes.rough, test_shapes.many_members),
    "members with their own noise": partial(test_shapes.rough, shapes.members_with_own_noise),
    "a user's scatter": partial(test_shapes.rough, shapes.summed_solvers, True),
    **{study: partial(combined, study) for study in test_combinations.STUDIES},
}
WHOLE_GRAPHS = ["whole", "many members", "discrepancy", "latent and stochastic", *test_combinations.STUDIES[::2]]


@pytest.fixture(autouse=True)
def _with_a_new_kernel(monkeypatch):
    monkeypatch.setitem(KERNELS, "rational_quadratic", RationalQuadratic())


def graph_of(snapshot, suite):
    """The inputs, the density and its gradients, and two points. The barrier is crossed at both."""
    barrier = Barrier(np.full(suite.shape[1], 1e3), 1.23e-12)
    model = build_surrogate(snapshot, suite, barrier=barrier, outputs=False)
    density, point = model.logp(), test_shapes.somewhere(model)[0]
    points = [[np.asarray(size * point[value.name]) for value in model.value_vars] for size in (1.0, -0.5)]
    return model.value_vars, [density, *pytensor.grad(density, model.value_vars)], points


def with_compiled_routines(inputs, outputs):
    """The graph that Numba would get, with NumPy between the routines. That spares half a minute for each model."""
    return pm.compile(inputs, outputs, mode=NUMPY.including("adaptcal_native"))


def check(compiler, snapshot, suite):
    """The ops of the compiled function, which must agree with NumPy."""
    inputs, outputs, points = graph_of(snapshot, suite)
    # NumPy goes first, as in the sampler. PyTensor 2 rewrites an op's inner graph in place when Numba compiles it.
    on_numpy = pm.compile(inputs, outputs, mode=NUMPY)
    answers = [on_numpy(*point) for point in points]
    function = compiler(inputs, outputs)
    for point, (expected, *expected_slopes) in zip(points, answers, strict=True):
        value, *slopes = function(*point)
        assert np.isfinite(expected) and value == pytest.approx(expected, rel=1e-6)
        ours, theirs = (np.concatenate(parts, axis=None) for parts in (slopes, expected_slopes))
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())
    return [node.op for node in function.maker.fgraph.apply_nodes]


def in_python(ops):
    return [op for op in ops if isinstance(op, FormulaOp)]


@pytest.mark.parametrize("name", CASES)
def test_the_compiled_routines_agree_with_numpy(name):
    assert not in_python(check(with_compiled_routines, *CASES[name]()))


@pytest.mark.parametrize(("rounding", "routine"), [(0.0, "_by_site"), (1.0, "_by_pair")])
def test_so_do_those_that_sum_by_site(rounding, routine, monkeypatch):
    monkeypatch.setattr(likelihood, "_ROUNDING", rounding)
    assert f"Routine{{{routine}}}" in map(str, check(with_compiled_routines, *many_sites()))


@pytest.mark.parametrize("name", WHOLE_GRAPHS)
def test_the_whole_graph_in_machine_code_agrees_with_numpy_and_never_calls_python(name, recwarn):
    assert not in_python(check(in_machine_code, *CASES[name]()))
    assert not [str(warning.message) for warning in recwarn if "object mode" in str(warning.message)]


class WithExpression(Predictor):
    def expression(self, theta, xp):
        emulator = self.emulator
        return GPEmulator.at(emulator, self.calls).expression(theta, xp)


@pytest.mark.parametrize("predictor", [Predictor, WithExpression])
def test_another_emulator_is_compiled_from_its_expression_or_else_stays_in_python(predictor):
    snapshot, suite = designed(test_one_density.CASES["whole"], emulator=ac.GP(nugget=1e-4))
    emulator = suite.emulators["y"]
    vars(emulator)["field"] = predictor(emulator, emulator.signature.calls)
    assert bool(in_python(check(with_compiled_routines, snapshot, suite))) == (predictor is Predictor)


def test_other_runs_of_the_same_model_need_no_compiler_and_the_package_folder_holds_no_machine_code():
    for seed, runs in [(0, 5), (1, 6)]:
        options = {"initial": runs, "emulator": ac.GP(kernel="matern52", nugget=1e-6)}
        snapshot, suite = designed(test_one_density.CASES["pointwise"], runs, seed, **options)
        with install_recorder("numba:compile") as compilations:
            check(in_machine_code, snapshot, suite)
    assert not compilations.buffer
    assert not [*Path(ac.__file__).parent.rglob("*.nbi")]
