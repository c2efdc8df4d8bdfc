"""`evidence` against closed forms and quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats
from scipy.special import logsumexp

import pymc_adaptcal as ac
from pymc_adaptcal.model.evidence.bridge import bridge
from pymc_adaptcal.model.evidence.prior import log_prior_mass
from pymc_adaptcal.model.graph.snapshot import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning", "error:The draws do not follow")
RUN = {"chains": 2, "cores": 1, "draws": 300, "tune": 50, "until_converged": False}
X = np.linspace(0, 1, 8)
DESIGN = np.column_stack([np.ones(8), X])
Z = 0.5 + X + 0.1 * np.random.default_rng(0).standard_normal(8)
PRIOR = DESIGN @ DESIGN.T
K = np.linspace(-4, 4, 16_001)


def line(likelihood=lambda y: pm.Normal("z", y, 0.1, observed=Z), **options):
    with pm.Model() as model:
        likelihood(ac.Simulator("y", lambda x, a, b: a + b * x, [pm.Normal("a"), pm.Normal("b")], x=X, **options))
    return model


def calibrated(model, budget=12):
    return ac.calibrate(budget, model=model, random_seed=1, progressbar=False, sample_kwargs=RUN)


def assert_evidence(model, exact, budget=12, largest_error=0.06):
    found = ac.evidence(calibrated(model, budget), model)
    assert found.error < largest_error
    assert found.log_evidence == pytest.approx(exact, abs=4 * found.error)


def integral(log_density):
    return logsumexp(log_density) + np.log(K[1] - K[0])


@pytest.fixture(scope="module")
def result():
    return calibrated(line())


@pytest.mark.slow
def test_a_saved_linear_model_has_its_closed_form(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    found = ac.evidence(az.from_netcdf(tmp_path / "result.nc"), line())
    assert found.error < 0.03
    exact = stats.multivariate_normal(cov=PRIOR + 0.01 * np.eye(8)).logpdf(Z)
    assert found.log_evidence == pytest.approx(exact, abs=4 * found.error)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda y: pm.Normal("z", y, 0.1, observed=Z + 0.01), "other data in 'z'"),
        (lambda y: pm.Normal("z", y, pm.HalfNormal("s"), observed=Z), "free variables"),
    ],
)
def test_another_model_is_refused(result, likelihood, message):
    with pytest.raises(ValueError, match=message):
        ac.evidence(result, line(likelihood))


@pytest.mark.parametrize("sd", [0.03, 0.11])
def test_draws_of_another_posterior_get_a_warning(result, sd):
    with pytest.warns(ac.CalibrationWarning, match="do not follow"):
        ac.evidence(result, line(lambda y: pm.Normal("z", y, sd, observed=Z)))


def test_few_draws_are_refused(result):
    with pytest.raises(ValueError, match="at least 200 draws"):
        ac.evidence(result.isel(draw=slice(50), missing_dims="ignore"), line())


@pytest.mark.slow
def test_a_doubted_posterior_gives_a_warning_and_a_large_error():
    with pm.Model() as model:
        y = ac.Simulator("y", lambda x, a, k: a * np.sin(k * x), [pm.Normal("a"), pm.Uniform("k", 0, 9)], x=X)
        pm.Normal("z", y, 0.05, observed=np.sin(2 * X))
    idata = calibrated(model, 4)
    with pytest.warns(ac.CalibrationWarning, match="in doubt, and so is this evidence"):
        assert ac.evidence(idata, model).emulator_error > 0.3


def test_the_bridge_is_unbiased_and_knows_its_error():
    rng, target, proposal = np.random.default_rng(0), stats.norm(0, 1), stats.norm(1, 1.5)

    def log_ratio(x):
        return 7.0 + target.logpdf(x) - proposal.logpdf(x)

    found = [bridge(log_ratio(target.rvs((2, 200), rng)), log_ratio(proposal.rvs(400, rng))) for _ in range(150)]
    scores = [(one.log_integral - 7.0) / one.error for one in found]
    assert np.mean(scores) == pytest.approx(0.0, abs=4 / np.sqrt(150))
    assert np.std(scores) == pytest.approx(1.0, abs=4 / np.sqrt(300))
    assert max(one.mismatch for one in found) < 0


def simulate(k, **options):
    return ac.Simulator("y", lambda k: np.ravel(k)[:1], {"k": k}, shape=1, **options)


def limited():
    pm.Potential("limit", pt.switch((k := pm.Normal("k")) < pm.Normal("ceiling"), 3.0, -np.inf))
    return simulate(k)


def with_custom_noise():
    pm.CustomDist("s", logp=lambda value: -value, transform=transforms.log, initval=1.0)
    return simulate(pm.HalfNormal("k"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "mass"),
    [
        (lambda: simulate(pm.Normal("k"), bounds={"k": (0.5, None)}), stats.norm.sf(0.5)),
        (lambda: simulate(pm.math.exp(pm.Normal("u")), bounds={"k": (None, 1)}), 0.5),
        (lambda: simulate(pm.Normal("k", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])), 1 / 6),
        (limited, 0.5),
        (with_custom_noise, 1.0),
    ],
)
def test_hard_limits_leave_a_known_share_of_the_prior(simulator, mass):
    with pm.Model() as model:
        pm.Normal("z", simulator(), 1.0, observed=[0.0])
    found, error = log_prior_mass(Snapshot(model), np.random.default_rng(0))
    assert found == pytest.approx(np.log(mass), abs=4 * error)


def test_an_improper_prior_has_no_evidence():
    model = line(lambda y: pm.Normal("z", y + pm.Flat("offset"), 0.1, observed=Z))
    with pytest.raises(ValueError, match="'offset' has an improper prior"):
        log_prior_mass(Snapshot(model), np.random.default_rng(0))


SMOOTH = 0.04 * np.exp(-0.5 * (np.subtract.outer(X, X) / 0.3) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "options", "more"),
    [
        (lambda y: pm.Normal("z", y, 0.1, observed=Z), {"pointwise": True}, 0.0),
        (lambda y: pm.MvNormal("z", y, SMOOTH + 0.01 * np.eye(8), observed=Z), {}, SMOOTH),
        (lambda y: pm.Normal("z", y + pm.Normal("offset", 0, 0.2), 0.1, observed=Z), {}, 0.04),
        (lambda y: pm.Potential("z", pm.logp(pm.Normal.dist(y, 0.1), Z)), {"pointwise": True}, 0.0),
    ],
    ids=["pointwise", "discrepancy", "nuisance", "latent"],
)
def test_linear_models_have_their_closed_form(likelihood, options, more):
    exact = stats.multivariate_normal(cov=PRIOR + more + 0.01 * np.eye(8)).logpdf(Z)
    assert_evidence(line(likelihood, **options), exact, budget=40 if options else 12, largest_error=0.1)


@pytest.mark.slow
def test_a_discrepancy_of_unknown_size_matches_quadrature():
    """With repeated times and a missing value. The default prior of its sd is a power law below the data's."""
    rows = [5, 0, 7, 2, 2, 1, 3, 6]
    x = X[rows]
    data = Z + 0.3 * np.sin(6 * x)
    data[1] = np.nan
    seen = ~np.isnan(data)
    r = np.sqrt(3) * np.abs(np.subtract.outer(x, x)) / 0.3
    sds = np.nanstd(data) * np.geomspace(1e-4, 1, 400)
    covs = (PRIOR[rows][:, rows] + sd**2 * (1 + r) * np.exp(-r) + 0.04 * np.eye(8) for sd in sds)
    densities = [stats.multivariate_normal(cov=cov[seen][:, seen]).pdf(data[seen]) for cov in covs]
    exact = np.log(np.trapezoid(densities * sds**-1.3, sds) / np.trapezoid(sds**-1.3, sds))
    model = line(lambda y: ac.Discrepancy("z", y[rows], x=x, observed=data, noise=0.2, length=0.3))
    assert_evidence(model, exact, largest_error=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_data_do_not_count():
    seen = np.arange(8) % 3 > 0
    model = line(lambda y: pm.Normal("z", y, 0.1, observed=np.where(seen, Z, np.nan)))
    assert_evidence(model, stats.multivariate_normal(cov=(PRIOR + 0.01 * np.eye(8))[seen][:, seen]).logpdf(Z[seen]))


@pytest.mark.slow
def test_a_population_has_its_closed_form():
    data = np.random.default_rng(0).normal(0, 1, (32, 1)) * X + 0.1 * np.random.default_rng(1).normal(size=(32, 8))
    with pm.Model() as model:
        y = ac.Simulator("y", lambda x, b: b * x, {}, each={"b": pm.Normal("b", shape=32)}, x=X)
        pm.Normal("z", y, 0.1, observed=data)
    exact = stats.multivariate_normal(cov=np.outer(X, X) + 0.01 * np.eye(8)).logpdf(data).sum()
    assert_evidence(model, exact, budget=20, largest_error=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("low", [None, -1.0])
def test_mirror_modes_both_count_and_a_cut_prior_is_renormalised(low):
    with pm.Model() as model:
        y = ac.Simulator("y", lambda k: [k**2], [pm.Normal("k", 0.3, 1)], shape=1, bounds={"k": (low, None)})
        pm.Normal("z", y, 0.05, observed=[1.0])
    prior = stats.truncnorm(-np.inf if low is None else low - 0.3, np.inf, loc=0.3)
    assert_evidence(model, integral(prior.logpdf(K) + stats.norm(K**2, 0.05).logpdf(1.0)), budget=25)


@pytest.mark.slow
def test_poisson_counts_match_quadrature():
    counts = np.array([31, 22, 25, 14, 15, 9, 10, 5])
    with pm.Model() as model:
        y = ac.Simulator("y", lambda x, k: 30 * np.exp(-k * x), [pm.Normal("k", 1, 0.5)], x=X, transform="log")
        pm.Poisson("z", y, observed=counts)
    likelihood = stats.poisson(30 * np.exp(-K[:, None] * X)).logpmf(counts).sum(axis=1)
    assert_evidence(model, integral(stats.norm(1, 0.5).logpdf(K) + likelihood))


@pytest.mark.slow
def test_a_discrete_variable_is_summed_over():
    model = line(lambda y: pm.Normal("z", y, 0.08 + 0.04 * pm.Bernoulli("rough", 0.3), observed=Z))
    terms = [stats.multivariate_normal(cov=PRIOR + sd**2 * np.eye(8)).logpdf(Z) for sd in (0.08, 0.12)]
    assert_evidence(model, logsumexp(terms, b=[0.7, 0.3]))


@pytest.mark.slow
def test_a_stochastic_simulators_scatter_is_integrated_out():
    def noisy(x, a, b, seed):
        return a + b * x + 0.2 * np.random.default_rng(seed).standard_normal(8)

    with pm.Model() as model:
        y = ac.Simulator("y", noisy, [pm.Normal("a"), pm.Normal("b")], x=X, stochastic=True)
        pm.Normal("z", y, 0.1, observed=Z)
    exact = stats.multivariate_normal(cov=PRIOR + 0.05 * np.eye(8)).logpdf(Z)
    assert_evidence(model, exact, budget=200, largest_error=0.6)
