"""With a dense design, each rebuilt model is the model written with the formula."""

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.linker import NUMPY
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


FAST = [zoo.several, zoo.discrepancy, zoo.pointwise, zoo.hierarchical, zoo.counts, zoo.heavy_tails]
CASES = [pytest.param(case, marks=[] if case in FAST else pytest.mark.slow) for case in zoo.MARGINAL + zoo.LATENT]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: case.__name__)
def pair(request, uncompiled):
    case = request.param
    return case, zoo.calibration(case, 90 if case is zoo.pointwise else 30), zoo.build(case, zoo.formula)


def test_density_and_gradient_are_the_formulas(pair):
    case, cal, twin = pair
    model, rng = cal.surrogate_model(), np.random.default_rng(0)
    assert ("y_emulator_error" in model.named_vars) == (case in zoo.LATENT)
    point = model.initial_point()
    point |= {v.name: point[v.name] + rng.normal(0, 0.02, point[v.name].shape) for v in twin.continuous_value_vars}
    values = []
    for m in (model, twin):
        density = m.logp([m[v.name] for v in twin.basic_RVs + twin.potentials])
        slopes = pytensor.grad(
            density, [m.rvs_to_values[m[twin.values_to_rvs[v].name]] for v in twin.continuous_value_vars]
        )
        values.append(np.concatenate([np.ravel(v) for v in zoo.evaluate(m, [density, *slopes], point)]))
    np.testing.assert_allclose(values[0], values[1], rtol=0.02, atol=0.1)


def test_the_sampler_gets_the_same_density_and_gradient_from_numpy(pair):
    model = pair[1].surrogate_model()
    point, results = model.initial_point(), []
    start = np.concatenate([point[v.name].ravel() for v in model.continuous_value_vars])
    start += np.random.default_rng(0).normal(0, 0.02, len(start))
    for mode in (NUMPY, "FAST_COMPILE"):
        function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, mode=mode)
        results.append(np.hstack(function(start, extra_vars=point)))
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_draws_hold_the_formulas_outputs_and_log_likelihood(pair):
    case, cal, twin = pair
    idata = cal.sample(draws=4, tune=4, max_treedepth=2, **zoo.QUICK)
    posterior = compat.dataset(idata, "posterior")
    free = posterior[[v.name for v in twin.free_RVs]]
    expected = pm.compute_deterministics(free, model=twin, progressbar=False)
    for name, values in expected.drop_vars("z", errors="ignore").items():  # PyMC draws the observed part anew.
        assert posterior[name].dims == values.dims
        np.testing.assert_allclose(posterior[name], values, atol=0.02)
    if case is zoo.potential:
        assert "log_likelihood" not in compat.groups(idata)
        return
    twin.rvs_to_initial_values.update(dict.fromkeys(twin.free_RVs))
    ours = compat.dataset(idata, "log_likelihood")
    assert set(ours) == {v.name for v in twin.observed_RVs}
    if case not in (zoo.correlated, zoo.discrepancy, zoo.gp_marginal):  # PyMC gives those one value in all.
        theirs = pm.compute_log_likelihood(idata, model=twin, extend_inferencedata=False, progressbar=False)
        for name in ours:
            assert ours[name].dims == theirs[name].dims
            np.testing.assert_allclose(ours[name], theirs[name], atol=0.1)
