"""Modes that only some shapes and likelihoods have, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import assess
from pymc_adaptcal.design.mirrors import adjustment, mirror_images
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.ranking import WarmStart
from pymc_adaptcal.design.search import Search
from pymc_adaptcal.design.turn import Notes, Turn
from pymc_adaptcal.spec.signature import Members, Signature
from tests.box import Box, decay, draws
from tests.study import Study

X = np.linspace(0, 1, 20)
C = np.linspace(-4, 4, 4001)
SAMPLE = {"cores": 1, "chains": 2, "draws": 500, "progressbar": False}


def peaks(x, t):
    return sum(t[:, [i]] * np.exp(-(((x - t[:, [i + 1]]) / 0.1) ** 2)) for i in (0, 2))


def optimum(c):
    return np.exp(-X[::5]) / (1 + (np.asarray(c)[..., None] - 0.3) ** 2)


def state(calibration):
    return calibration._loop.ready_state(calibration._ledger.read())


def test_mirror_images_are_the_exchanges_and_signs_that_the_prior_allows():
    images = mirror_images(np.array([1.0, 30, 2, 40]), np.array([-3.0, 10, 0, 10]), np.array([3.0, 50, 3, 50]))
    assert sorted(images.tolist()) == [[-1, 30, 2, 40], [1, 40, 2, 30], [2, 30, 1, 40], [2, 40, 1, 30]]


def test_an_exchange_that_ends_just_past_the_prior_is_moved_inside():
    low, high = np.array([1.01, 0.0]), np.array([3.0, 3.0])
    ((first, second),) = mirror_images(np.array([2.0, 1.0]), low, high)
    assert 1.01 < first < 1.1 and second == 2
    assert not len(mirror_images(np.array([2.0, 0.5]), low, high))


@pytest.mark.slow
def test_two_peaks_are_found_in_both_orders():
    fit = Box(peaks, X, [(0.3, 2), (0, 0.9), (0.3, 2), (0.1, 1)], [1.3, 0.3, 0.8, 0.7], 0.03).calibrate(50, tol=0.05)
    theta = draws(fit)
    assert np.mean(theta[:, 1] < theta[:, 3]) == pytest.approx(0.5, abs=0.1)


def test_an_image_is_adjusted_only_if_one_parameter_explains_its_miss():
    slopes = np.array([[3.0, 0, 4], [0, 2, 0], [0, 0, 0]])
    assert adjustment(-2.5 * slopes[0], slopes) == (0, pytest.approx(-2.5))
    assert adjustment(np.array([6.0, 10, 8]), slopes) is None
    assert adjustment(0.1 * slopes[0], slopes) is None


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "seed"), [(1, 2), (1, 6), (4, 0)])
def test_a_twin_is_found_whose_exchange_also_changes_a_gain(batch, seed):
    def absorbed(x, t):
        dose, uptake, loss = np.exp(t.T)[:, :, None]
        return dose * uptake * (np.exp(-loss * x) - np.exp(-uptake * x)) / (uptake - loss)

    box = Box(absorbed, np.linspace(0.03, 1, 30), [(-0.8, 1.8), (0.9, 3.5), (0.3, 2.85)], [0, 2.25, 1.05], 0.06)
    grid = box.grid(60)
    share = special.softmax(box.log_likelihood(grid)) @ (grid[:, 1] < grid[:, 2])
    theta = draws(box.calibrate(80, batch=batch, tol="auto", seed=seed))
    assert np.mean(theta[:, 1] < theta[:, 2]) == pytest.approx(share, abs=0.1)


@pytest.mark.slow
def test_a_pointwise_simulator_does_not_stop_with_one_of_two_mirror_modes():
    def rates(x, t):
        return np.exp(-t[:, :1] * x) + np.exp(-t[:, 1:] * x)

    box = Box(rates, np.linspace(0.3, 3, 5), [(0.05, 3), (0.05, 2.5)], [0.25, 1.6], 0.01, pointwise=True)
    theta = draws(box.calibrate(80, batch=3, tol="auto"))
    assert np.mean(theta[:, 0] < theta[:, 1]) == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_the_search_is_short_only_where_the_simulator_is_one_to_one():
    def scouts(box):
        return [run.source for run in box.calibrate(60, tol=0.05).runs].count("scout")

    ringing = Box(lambda x, t: t[:, :1] * np.cos(t[:, 1:] * x), X, [(0.5, 2), (3, 25)], [1.0, 13.0], 0.05)
    assert scouts(decay()) == 3 and scouts(ringing) >= 3 * settings.FOLDED_SCOUTS


@pytest.mark.parametrize("shape", [pytest.param("several", marks=pytest.mark.slow), "known inputs"])
def test_a_mirror_mode_is_found_whatever_the_shape(shape):
    def rates(theta, dose):
        return np.prod(dose) * (np.exp(-np.exp(theta[0]) * X) + np.exp(-np.exp(theta[1]) * X))

    truth, one = np.array([-0.6, 1.2]), Signature("y", {"t": (2,)}, X.shape)
    if shape == "several":
        signatures = [one, Signature("w", {"s": ()}, (1,), cost=0.5)]
        z = np.r_[rates(truth, 1), truth.sum()]
        to_theta = lambda points: np.column_stack([points, points.sum(axis=1)])  # noqa: E731
    else:
        doses = np.array([1.0, 2.0])
        signatures = [Signature("y", {"t": (2,)}, (2, len(X)), members=Members(2, (), {"dose": doses}))]
        z = np.ravel([rates(truth, dose) for dose in doses])
        to_theta = np.array
    theta = draws(Study(signatures, {"y": rates, "w": lambda theta, site: theta}, 2, to_theta, z, 0.02).calibrate(36))
    assert np.mean(theta[:, 0] < theta[:, 1]) == pytest.approx(0.5, abs=0.1)


def test_the_search_can_begin_at_a_member_that_has_no_run():
    doses = np.linspace(1, 2, 12)
    signature = Signature("y", {"t": (2,)}, (12, 2), members=Members(12, (), {"dose": doses}))
    study = Study([signature], {"y": np.multiply}, 2, np.array, np.outer(doses, [1.0, -0.5]).ravel(), 0.05)
    fit = study.calibrate(9)
    fit = assess(fit.problem, [run for run in fit.runs if run.site[0] > 1], WarmStart())
    turn = Search(Turn(fit, Batch(1), Notes(), np.random.default_rng(0)), 0, False).next_run()
    assert not len(fit.slices[0].rows) and turn.batch.requests[0].site == 1


def test_each_members_modes_get_their_odds():
    z = optimum([-0.6, 0.9, 1.5])
    signature = Signature("y", {"c": ()}, z.shape, members=Members(3, ("c",)))
    fit = Study([signature], {"y": lambda theta, site: optimum(theta[0])}, 3, np.array, z.ravel(), 0.02).calibrate(22)
    mass = special.softmax(-0.5 * (((optimum(C) - z[:, None]) / 0.02) ** 2).sum(axis=2) - 0.5 * C**2, axis=1)
    theta = fit.prior.evaluate(fit.posterior.around(fit.modes[0], 4000, np.random.default_rng(0)))[1]
    np.testing.assert_allclose((theta > 0.3).mean(axis=0), mass @ (C > 0.3), atol=0.05)


@pytest.mark.slow
def test_the_chains_move_each_member_of_a_hierarchy_between_its_modes():
    z = optimum([-0.6, 0.9, 1.5, -0.4])
    with pm.Model():
        c = pm.Deterministic("c", pm.Normal("mean", 0, 0.5) + 0.9 * pm.Normal("offset", shape=4))
        pm.Normal("z", ac.Simulator("y", optimum, {}, each={"c": c}, shape=z.shape), 0.02, observed=z)
        idata = ac.calibrate(28, random_seed=0, progressbar=False, sample_kwargs=SAMPLE)
    means = np.linspace(-2.5, 2.5, 101)
    likelihood = np.exp(-0.5 * (((optimum(C) - z[:, None]) / 0.02) ** 2).sum(axis=2))
    joint = stats.norm(means[:, None, None], 0.9).pdf(C) * likelihood
    of_mean = stats.norm(0, 0.5).pdf(means) * joint.sum(axis=2).prod(axis=1)
    exact = np.average(joint @ (C > 0.3) / joint.sum(axis=2), 0, of_mean)
    # Four standard errors at the least effective sample size that the sampler accepts.
    np.testing.assert_allclose((idata["posterior"]["c"] > 0.3).mean(("chain", "draw")), exact, atol=2 / np.sqrt(300))
    assert ac.summary(idata).trusted


def test_a_discrete_value_that_fits_far_better_becomes_the_main_mode_and_gets_the_runs():
    with pm.Model():
        y = ac.Simulator("y", lambda k: np.exp(-k * X), [pm.Uniform("k", 0.1, 4)], shape=len(X))
        pm.Normal("z", y * pm.DiscreteUniform("gain", 1, 6), 0.02, observed=6 * np.exp(-2 * X))
        fit = state(ac.Calibration(random_seed=0).run(9, progressbar=False))
    assert fit.observation.discrete == (6,) and fit.posterior.confirmed[0]
    assert fit.modes[0].theta == pytest.approx(2, abs=0.01)


def test_modes_that_differ_only_in_a_nuisance_parameter_are_told_apart():
    k = np.linspace(-3, 3, 12)
    with pm.Model():
        y = ac.Simulator("y", lambda k: np.array([k]), [pm.Uniform("k", -3, 3)], shape=1)
        pm.Normal("z", y, 0.1, observed=[1.0])
        pm.StudentT("w", nu=3, mu=y + pm.Normal("offset", 0, 2), sigma=0.05, observed=[0.0, 0.01, 2.0, 2.01])
        fit = state(ac.Calibration(random_seed=0).add_runs({"k": k}, k[:, None]))
    offsets = sorted((mode.own or fit.likelihood).observation.nuisance[0] for mode in fit.modes)
    np.testing.assert_allclose([offsets[0], offsets[-1]], [-1, 1], atol=0.05)
