"""Model error in the residuals, with known noise and without PyMC."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from pymc_adaptcal.diagnostics.conflict import Observer, model_doubts, model_remarks
from pymc_adaptcal.diagnostics.pattern import find_pattern
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.spec.signature import Signature
from tests.study import Study

NOISE = 0.05


def lines(x, gains=None):
    """The fit of a straight line, or of one for each of `gains` along a second axis, to data of zero."""
    factors = np.ones(()) if gains is None else np.array(gains)
    signature = Signature("y", {"t": (2,)}, (len(x), *factors.shape), x)
    solvers = {"y": lambda theta, site: np.multiply.outer(theta[0] + theta[1] * x, factors)}
    return Study([signature], solvers, 2, lambda p: p, np.zeros(signature.size), NOISE).calibrate(12, initial=12)


def with_residuals(fit, errors):
    """The same fit, for data that are off by `errors` in units of the noise. It is linear, so its mode may stay."""
    observation = replace(fit.observation, data=np.ravel(errors))
    other = replace(fit, likelihood=surrogate_likelihood(fit.suite, observation))
    vars(other).update(posterior=fit.posterior, reported_theta=fit.reported_theta)
    return other


@pytest.fixture(scope="module")
def three():
    return lines(np.linspace(0, 1, 40), [1.0, 0.5, 2.0])


@pytest.mark.slow
def test_white_noise_is_seldom_taken_for_a_pattern(three):
    errors = np.random.default_rng(0).standard_normal((100, 40, 3))
    share = np.mean([find_pattern(with_residuals(three, own)) is not None for own in errors])
    assert share <= 0.05


def test_a_pattern_in_one_series_is_found_and_named(three):
    errors = np.random.default_rng(0).standard_normal((40, 3))
    errors[:, 1] += 1.5 * np.sin(np.linspace(0, 12, 40))
    assert find_pattern(with_residuals(three, errors)).series[0].label == "y[:, 1]"


def test_data_in_any_order_show_their_pattern():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 60)
    assert find_pattern(with_residuals(lines(x), np.sin(15 * x) + 0.5 * rng.standard_normal(60)))


@pytest.mark.slow
def test_a_drift_in_time_is_found_when_x_is_a_forcing():
    rng = np.random.default_rng(0)
    fit = lines(rng.uniform(0, 1, 60))
    assert find_pattern(with_residuals(fit, np.sin(np.arange(60) / 5) + 0.5 * rng.standard_normal(60)))
    assert np.mean([bool(find_pattern(with_residuals(fit, own))) for own in rng.standard_normal((100, 60))]) <= 0.05


def test_it_says_how_much_too_narrow_the_intervals_are():
    """Under AR(1) errors, least squares has sds √((1 + ρ) / (1 − ρ)) times those that it claims."""
    fit, rho = lines(np.linspace(0, 1, 400)), 0.8
    shocks = np.sqrt(1 - rho**2) * np.random.default_rng(0).standard_normal((9, 400))
    times = [find_pattern(with_residuals(fit, own)).times for own in signal.lfilter([1.0], [1.0, -rho], shocks)]
    # Each rests on about eight cosines, so the median of nine has a relative sd of 0.1.
    assert np.median(times) == pytest.approx(np.sqrt((1 + rho) / (1 - rho)), rel=0.3)


def test_a_pattern_far_within_the_noise_is_not_remarked(three):
    assert find_pattern(with_residuals(three, 0.1 * np.sin(np.linspace(0, 12, 40)).repeat(3))) is None


@pytest.mark.parametrize(
    ("noise", "logged", "advice"),
    [
        ("normal", False, 'ac.Discrepancy("level", y, x=x, observed=data)'),
        ("normal", True, 'ac.Discrepancy("level", pm.math.log(y), x=x, observed=np.log(data))'),
        ("counts", True, "np.log(data + 0.5)"),
    ],
)
def test_the_advice_suits_the_likelihood(three, noise, logged, advice):
    fit = with_residuals(three, 1.4 * np.sin(np.linspace(0, 12, 40)).repeat(3))
    observers = [Observer("other", np.zeros(120, bool), "other"), Observer("level", np.ones(120, bool), noise, logged)]
    assert advice in next(remark for remark in model_remarks(fit, observers) if remark.code == "pattern").remedy


def test_the_advice_names_the_output_only_if_the_data_are_centred_on_it(three):
    fit = with_residuals(three, 1.4 * np.sin(np.linspace(0, 12, 40)).repeat(3))
    (remark,) = model_remarks(fit, [Observer("cases", np.ones(120, bool), "counts", direct=False)])
    assert 'ac.Discrepancy("cases", mean, x=x' in remark.remedy


def test_a_likelihood_with_a_discrepancy_is_not_told_to_add_one(three):
    cycle, observers = np.sin(np.linspace(0, 12, 40)).repeat(3), [Observer("level", np.ones(120, bool), "correlated")]
    assert not list(model_remarks(with_residuals(three, 1.4 * cycle), observers))
    (doubt,) = model_doubts(with_residuals(three, 5.0 * cycle), observers)
    assert doubt.code == "misfit" and "let the discrepancy in 'level' be larger" in doubt.remedy
