import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.combinations import Comparison
from pymc_adaptcal.report.schema import Parameters
from tests.report.cases import NOISE, TIMES, decay, errors, unsampled

LOADINGS = np.array([[2.0, 0.0, 0.1], [1.0, 1.0, 0.0], [0.0, 3.0, 0.2], [1.0, -1.0, 0.3], [1.0, 2.0, 3.0]])
PRIOR_SD, NOISE_SD = np.array([1.0, 0.5, 2.0]), np.array([0.3, 0.2, 0.5, 1.0, np.inf])


def covariance(noise=NOISE_SD):
    return np.linalg.inv(np.diag(PRIOR_SD**-2) + LOADINGS.T / noise**2 @ LOADINGS)


@pytest.fixture(scope="module")
def linear():
    """With exact draws. The last output is not observed."""
    with pm.Model():
        y = ac.Simulator("y", lambda b: LOADINGS @ b, [pm.Normal("b", 0.0, PRIOR_SD)], shape=5)
        pm.Normal("z", y[:4], NOISE_SD[:4], observed=np.zeros(4))
        calibration = ac.Calibration(random_seed=1).run(14, progressbar=False)
    return unsampled(calibration, np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance(), 40_000))


def test_widths_match_the_closed_form(linear):
    found, cov = ac.sensitivity(linear), covariance()
    # The prior is known by 4096 draws, so its widths to 1.5%.
    np.testing.assert_allclose(found["width_ratio"], np.sqrt(cov.diagonal()) / PRIOR_SD, rtol=0.05)
    sizes, axes = np.linalg.eigh(cov / np.outer(PRIOR_SD, PRIOR_SD))
    np.testing.assert_allclose(found["direction_width"], np.sqrt(sizes), rtol=0.05)
    np.testing.assert_allclose(np.abs(found["direction_weight"].values * PRIOR_SD @ axes), np.eye(3), atol=0.08)


def test_information_is_how_fast_a_variance_falls_with_an_observations_precision(linear):
    found = ac.sensitivity(linear)
    sharper = [covariance(NOISE_SD * np.exp(-0.5e-6 * row)).diagonal() for row in np.eye(5)]
    np.testing.assert_allclose(found["information"], -np.log(sharper / covariance().diagonal()) / 1e-6, atol=0.02)
    assert found["observed"].values.tolist() == [True] * 4 + [False]


def test_variance_shares_are_what_knowing_a_parameter_removes(linear):
    found, cov = ac.sensitivity(linear), covariance()
    given = [cov - np.outer(column, column) / column[k] for k, column in enumerate(cov)]
    left = np.transpose([np.diag(LOADINGS @ each @ LOADINGS.T) for each in given])
    expected = 1.0 - left / np.diag(LOADINGS @ cov @ LOADINGS.T)[:, None]
    np.testing.assert_allclose(found["variance_share"], expected, atol=0.02)
    assert found["output"].values.tolist() == [f"y[{i}]" for i in range(5)]
    assert (found["emulator_share"] < 0.01).all()


def test_the_plot_shows_them(linear):
    found, ((single, combined), (informed, explained)) = ac.sensitivity(linear), ac.plot_sensitivity(linear)
    np.testing.assert_allclose([bar.get_width() for bar in single.patches], found["width_ratio"])
    np.testing.assert_allclose(combined.lines[0].get_ydata(), found["direction_width"])
    np.testing.assert_allclose(informed.images[0].get_array().T, found["information"][:4])
    np.testing.assert_allclose(explained.images[0].get_array().T, found["variance_share"])


@pytest.mark.slow
def test_it_names_a_product():
    with pm.Model():
        params = [pm.Uniform("area", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0), pm.LogNormal("flux", 0.0, 0.4)]
        y = ac.Simulator("y", lambda t, area, rate, flux: decay(t, area * flux, rate), params, x=TIMES)
        pm.Normal("z", y, NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
        idata = ac.calibrate(50, random_seed=1, progressbar=False, sample_kwargs={"chains": 2, "cores": 1})
    found = ac.sensitivity(idata)
    assert found["combination"].values.tolist() == ["area × flux"]
    assert found["combination_width"].item() < 0.05 < 0.4 < found["width_ratio"].sel(parameter=["area", "flux"]).min()
    assert "area × flux" in ac.plot_sensitivity(idata)[0, 1].texts[0].get_text()


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        (lambda a, b, c, d: [a * b, c], ["a × b"]),
        (lambda a, b, c, d: [a / b**2, c * d], ["a / b^2", "c × d"]),
        (lambda a, b, c, d: [a + 3 * d], ["a + 3 d"]),
        (lambda a, b, c, d: [a, b], []),
        (lambda a, b, c, d: [a + b, a + 2 * b], []),
    ],
)
def test_combinations_are_named_only_where_their_terms_are_loose(fixed, expected):
    """The posterior is the prior's draws that come closest to the data."""
    prior = np.random.default_rng(0).uniform(0.5, 3.0, (1_000_000, 4))
    misses = np.abs(np.log(np.transpose(fixed(*prior.T)) / fixed(*[1.5] * 4))).max(axis=1)
    parameters = Parameters(list("abcd"), prior[np.argpartition(misses, 500)[:500]], prior[:4096], np.arange(4))
    assert list(Comparison.best(parameters).confounded()) == expected


@pytest.mark.slow
def test_a_member_is_informed_by_its_own_data(sampled):
    information = ac.sensitivity(sampled("members"))["information"].values.reshape(5, 8, 5).sum(axis=1)
    assert information.argmax(axis=0).tolist() == list(range(5))


def test_it_covers_every_simulator(loaded):
    found = ac.sensitivity(loaded("several"))
    totals = found["information"].groupby("variable").sum()
    assert totals.sel(parameter="far.height").idxmax() == "far"
    assert set(ac.sensitivity(loaded("several"), simulator="near")["variable"].values) == {"near"}


@pytest.mark.slow
def test_named_outputs_are_labelled(loaded):
    assert ac.sensitivity(loaded("outputs"))["output"].values[-2:].tolist() == ["y_level[23]", "y_total"]


def test_a_doubtful_posterior_is_warned_of(old):
    with pytest.warns(ac.CalibrationWarning, match="posterior is in doubt"):
        ac.sensitivity(old("starved"))
