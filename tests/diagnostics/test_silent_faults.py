"""Faults that leave `kl_estimate` small, each beside a case that is right."""

import numpy as np
import pytest

from pymc_adaptcal.diagnostics.boundary import beyond_boundary
from pymc_adaptcal.diagnostics.doubts import find_doubts, find_remarks
from pymc_adaptcal.spec.signature import Catalogue, Part, Signature
from tests.random_box import RandomBox, walk
from tests.study import Study

X = np.linspace(0.1, 3, 12)


def found(findings):
    return {finding.code: finding for finding in findings}


def decay(theta):
    return (2 + 0.3 * theta[0]) * np.exp(-(0.7 + 0.1 * theta[1]) * X)


def study(solver, z, **options):
    """Of three standard normal parameters. The data say nothing of the last."""
    signature = Signature("y", {"t": (3,)}, z.shape, **options)
    return Study([signature], {"y": lambda theta, site: solver(theta)}, 3, lambda p: p, z, 0.03)


@pytest.mark.parametrize("normal", [[0, 0, 1], [1, -1, 0]])
def test_a_plane_that_parts_the_runs_is_found(normal):
    inputs, points = np.random.default_rng(0).normal(size=(2, 40, 3))
    beyond = beyond_boundary(inputs, inputs @ normal > 0.5, points)
    assert np.mean(beyond == (points @ normal > 0.5)) > 0.9


def test_runs_that_go_wrong_by_chance_seldom_show_a_boundary():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(20, 2))
    assert np.mean([beyond_boundary(inputs, rng.random(20) < 0.2, inputs).any() for _ in range(100)]) <= 0.05


@pytest.mark.parametrize(("edge", "doubted"), [(-0.4, True), (-2.2, False)])
def test_draws_that_end_before_the_data(edge, doubted):
    """The posterior of the last parameter is its prior, of which 34% or 1% lies below the edge."""

    def solver(theta):
        return np.where(X[-1] + theta[2] - edge < X, np.nan, decay(theta))

    fit = study(solver, decay([0, 0]), partial=True).calibrate(26)
    assert ("missing_outputs" in found(find_doubts(fit))) == doubted


@pytest.mark.parametrize(
    ("extra", "doubted"), [(lambda t: 1 / np.hypot(0.1, t[2]), True), (lambda t: t[0] * t[1] + 0.3 * t[2], False)]
)
def test_an_unobserved_output_that_the_emulator_misses(extra, doubted):
    outputs = {"curve": Part((12,)), "peak": Part(())}
    fit = study(lambda t: np.append(decay(t), extra(t)), np.append(decay([0, 0]), np.nan), outputs=outputs).calibrate(
        30
    )
    theta = fit.reported_theta
    true, emulated = np.array([extra(row) for row in theta]), fit.suite.outputs(theta)[0][:, -1]
    assert (np.std(true - emulated) > 0.5 * true.std()) == doubted
    doubt = found(find_doubts(fit)).get("unobserved_error")
    assert bool(doubt and "y_peak" in doubt.cause) == doubted


@pytest.mark.parametrize("forecasts", [(), (12,)])
def test_of_a_programs_catalogue_only_the_named_forecasts_raise_a_doubt(forecasts):
    catalogue = Catalogue(("a", "b", "c"), ("all",) * 3, ("all",) * 13, forecasts)
    data = np.append(decay([0, 0]), np.nan)
    fit = study(lambda t: np.append(decay(t), 1 / np.hypot(0.1, t[2])), data, catalogue=catalogue).calibrate(30)
    assert ("unobserved_error" in found(find_doubts(fit))) == bool(forecasts)
    assert any("are off by about" in remark.cause for remark in find_remarks(fit)) != bool(forecasts)


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_an_unobserved_resonance_is_right_or_doubted_after_few_runs(seed):
    def peak(t):
        return 1 / np.hypot(1 - (1.15 + 0.4 * t[2]) ** 2, 0.1)

    outputs = {"curve": Part((12,)), "peak": Part(())}
    data = np.append(decay([0, 0]), np.nan)
    fit = study(lambda t: np.append(decay(t), peak(t)), data, outputs=outputs).calibrate(18, seed=seed)
    true = np.array([peak(row) for row in fit.reported_theta])
    emulated = fit.suite.outputs(fit.reported_theta)[0][:, -1]
    assert np.std(true - emulated) < emulated.std() or "unobserved_error" in found(find_doubts(fit))


@pytest.mark.parametrize("stochastic", [True, "mean"])
def test_a_simulator_with_a_fixed_seed_of_its_own(stochastic):
    box = walk(6)
    fixed = RandomBox(lambda t, rng: box.simulate(t, np.random.default_rng(42)), box.limits, box.z, 0.1, stochastic)
    assert "from the `seed`" in found(find_doubts(fixed.calibrate(24)))["ignored_seed"].remedy


def test_rounding_does_not_hide_a_fixed_seed():
    box = walk(6)

    def simulate(theta, rng):
        return box.simulate(theta, np.random.default_rng(42)) * (1 + 1e-14 * rng.standard_normal())

    assert "ignored_seed" in found(find_doubts(RandomBox(simulate, box.limits, box.z, 0.1).calibrate(24)))


def test_a_seed_without_effect_is_only_a_remark_if_the_noise_explains_the_data():
    fit = RandomBox(lambda t, rng: decay(t), [(-3, 3)] * 2, decay([0, 0]), 0.03).calibrate(20)
    assert "ignored_seed" in found(find_remarks(fit)) and "ignored_seed" not in found(find_doubts(fit))


@pytest.mark.slow
@pytest.mark.parametrize("skewed", [True, False])
def test_skewed_scatter(skewed):
    """A gamma variable of shape 3 has a skewness of 1.15, too little for the Kolmogorov distance to show."""

    def simulate(theta, rng):
        return theta[0] + ((rng.gamma(3.0, size=6) - 3.0) / np.sqrt(3.0) if skewed else rng.standard_normal(6))

    fit = RandomBox(simulate, [(-3, 3)], np.linspace(-1, 1, 6), 0.1).calibrate(150)
    said = found([*find_doubts(fit), *find_remarks(fit)])
    assert ("non_gaussian_scatter" in said) == skewed and "ignored_seed" not in said
