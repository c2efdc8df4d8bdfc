import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.gradient import grad
from scipy import integrate, stats
from scipy.linalg import block_diag

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.discrepancy.process import Locations, given_data
from pymc_adaptcal.model.discrepancy.term import Correlated, stacked
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.target.adapter import ModelTarget

RNG = np.random.default_rng(0)
LINE = RNG.permutation(np.append(RNG.uniform(0, 5, 11), [2.0, 2.0]))
PLANE = RNG.uniform(0, 5, (13, 2))
DATA = RNG.normal(size=(3, 13))
GAPPY = np.where(RNG.random(DATA.shape) < 0.25, np.nan, DATA)
START = np.array([0.3, 0.4, 0.9, 1.3])
CASES = pytest.mark.parametrize("x", [LINE, PLANE], ids=["line", "plane"])


def value_of(graph, *pairs):
    return Evaluator([variable for variable, _ in pairs], graph)(*(value for _, value in pairs))


def ours(x, data, p):
    """The variable with mean p[0], noise p[1], sd p[2] and length p[3], and its log density."""
    with pm.Model() as model:
        z = ac.Discrepancy("z", p[0] * np.ones(data.shape), x=x, observed=data, noise=p[1], sd=p[2], length=p[3])
    return z, pm.logp(z, model.rvs_to_values[z])


def pymc_gp(x, p):
    x = x.reshape(len(x), -1)
    cov = p[2] ** 2 * pm.gp.cov.Matern32(x.shape[1], p[3])
    return pm.gp.Marginal(mean_func=pm.gp.mean.Constant(p[0]), cov_func=cov), x


def theirs(x, data, p):
    total = 0.0
    for row in np.atleast_2d(data):
        gp, places = pymc_gp(x[np.isfinite(row)], p)
        with pm.Model():
            z = gp.marginal_likelihood("z", places, row[np.isfinite(row)], p[1], jitter=0.0)
        total += pm.logp(z, row[np.isfinite(row)])
    return total


@CASES
@pytest.mark.parametrize("data", [DATA[0], GAPPY], ids=["one series", "three with gaps"])
def test_the_density_and_its_gradient_are_those_of_pymcs_gp(x, data):
    p = pt.tensor(dtype="float64", shape=(4,))
    found, expected = (value_of([f, grad(f, p)], (p, START)) for f in (ours(x, data, p)[1], theirs(x, data, p)))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-7)


@pytest.mark.slow
@CASES
def test_jax_gives_the_same(x):
    pytest.importorskip("jax")
    p = pt.tensor(dtype="float64", shape=(4,))
    graph = [density := ours(x, GAPPY, p)[1], grad(density, p)]
    for found, expected in zip(
        pytensor.function([p], graph, mode="JAX")(START), value_of(graph, (p, START)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_many_close_points_lose_no_digits():
    x = np.linspace(0, 1, 1500)
    data, r = np.sin(3 * x) + 1e-3 * RNG.normal(size=len(x)), np.sqrt(3) * np.abs(x[:, None] - x) / 5
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-6 * np.eye(len(x)))
    expected = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root)).logpdf(data)
    assert value_of([ours(x, data, [0.0, 1e-3, 1.0, 5.0])[1]])[0] == pytest.approx(expected, abs=1e-4)


def test_without_a_discrepancy_it_is_a_normal():
    assert value_of([ours(LINE, DATA, [0.3, 0.4, 0.0, 1.0])[1]])[0] == pytest.approx(
        stats.norm(0.3, 0.4).logpdf(DATA).sum()
    )


@CASES
def test_the_terms_solves_are_the_dense_ones(x):
    z = ours(x, GAPPY, START)[0]
    mean, *rest = z.owner.op.dist_params(z.owner)
    term = Correlated(Entry("z", "observed", z), GAPPY[np.isfinite(GAPPY)], mean, stacked(*rest))
    gp, places = pymc_gp(x, START)
    (full,), extra = value_of([gp.cov_func(places)]), np.linspace(0, 1, term.data.size)
    cov = block_diag(*(full[np.ix_(seen, seen)] for seen in np.isfinite(GAPPY))) + np.diag(START[1] ** 2 + extra)
    scale, eye = term.widened(term.scale, extra), pt.eye(term.data.size)
    white, transposed, precision = value_of(
        [term.whiten(eye, scale), term.whiten_transposed(eye, scale), term.precision(scale)]
    )
    np.testing.assert_allclose(white @ white.T, np.linalg.inv(cov), atol=1e-9)
    np.testing.assert_allclose(transposed, white.T, atol=1e-9)
    np.testing.assert_allclose(precision, np.linalg.inv(cov).diagonal())


@CASES
def test_draws_given_the_data_are_those_of_pymcs_gp(x):
    """At new places, at an old one and at a repeated one; and in a series that has no data."""
    gp, places = pymc_gp(x, [0.0, *START[1:]])
    new = np.vstack([places[:3] + 0.4, places[:1], places[:1], places[:1] + 5.0])
    with pm.Model():
        gp.marginal_likelihood("z", places, DATA[0], START[1], jitter=0.0)
        mean, cov = value_of(list(gp._predict_at(new, jitter=0.0)))
    mean, cov = np.append(mean, np.zeros(2)), block_diag(cov, value_of([gp.cov_func(new[:2])])[0])
    old = Locations(places, np.zeros(len(x), int))
    both = old.joined(Locations(np.vstack([new, new[:2]]), np.repeat([0, 1], [6, 2])))
    sizes = np.full(len(old), START[1]), np.full(len(both), START[2]), np.full(both.places.shape, START[3])
    rng, count = np.random.default_rng(1), 2000
    draws = np.array([given_data(old, both, DATA[0], *sizes, rng) for _ in range(count)])
    sd = np.sqrt(cov.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    "spelled",
    [
        lambda dates: dates,
        lambda dates: dates.strftime("%Y-%m-%d").tolist(),
        lambda dates: pd.Series(dates.tz_localize("Europe/Paris")),
        lambda dates: dates.date,
        lambda dates: dates.to_period("D"),
        lambda dates: (dates - dates[0]).to_numpy(),
    ],
)
def test_dates_count_in_days(spelled):
    days = np.cumsum(np.arange(13) % 3 + 1)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    found = ours(spelled(dates), GAPPY, [*START[:3], pd.Timedelta(hours=36)])[1]
    np.testing.assert_allclose(*value_of([found, ours(days, GAPPY, [*START[:3], 1.5])[1]]))


def test_labelled_data_are_read_by_their_labels():
    dates = pd.date_range("2024-01-01", periods=13)
    table = pd.DataFrame(GAPPY.T, dates, ["a", "b", "c"]).iloc[::-1, ::-1]
    with pm.Model(coords={"date": dates, "well": ["a", "b", "c"]}) as model:
        y = pm.Data("y", np.ones((3, 13)), dims=("well", "date"))
        z = ac.Discrepancy("z", 0.3 * y, x=table.index, observed=table, noise=0.4, sd=0.9, length=1.3)
    np.testing.assert_allclose(*value_of([pm.logp(z, model.rvs_to_values[z]), ours(np.arange(13), GAPPY, START)[1]]))


def test_a_table_in_another_order_than_the_coords_is_not_read_by_position():
    dates = pd.date_range("2024-01-01", periods=13)
    table = pd.DataFrame({"date": dates[::-1], "level": DATA[0]})
    with pm.Model(coords={"date": dates}), pytest.raises(ValueError, match="in another order"):
        ac.Discrepancy("z", pm.Data("y", np.ones(13), dims="date"), x=table["date"], observed=table["level"])


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
def test_members_own_dates_are_read_by_their_labels(kind):
    days = np.array([[0, 1, 2], [10, 20, 30]])
    dates = pd.DataFrame(days.astype("datetime64[D]").astype("datetime64[ns]"), ["a", "b"]).iloc[::-1]
    with pm.Model(coords={"house": ["a", "b"], "visit": range(3)}):
        y = ac.Simulator("y", None, [pm.Normal("k")], each={"area": [1.0, 2.0]}, dims=("house", "visit"))
        op = ac.Discrepancy("z", y, x=kind(dates), observed=DATA[:2, :3]).owner.op
    assert op.kind == "date"
    np.testing.assert_array_equal(op.points.places.ravel(), days.ravel())


def two_species(x, rate):
    return np.column_stack([np.exp(-rate * x), 1000 * x / rate])


def test_members_share_their_default_scales_and_species_do_not():
    with pm.Model(coords={"subject": list("abc"), "time": range(13), "species": ["p", "q"]}) as model:
        each = {"rate": pm.LogNormal("rate", dims="subject")}
        y = ac.Simulator("y", two_species, {}, x=LINE, each=each, dims=("subject", "time", "species"))
        ac.Discrepancy("z", y, x=LINE, observed=DATA[..., None] * [1.0, 1000.0])
    assert [model.named_vars_to_dims.get(f"z_{name}") for name in ("noise", "sd", "length")] == [("species",)] * 2 + [
        None
    ]
    np.testing.assert_allclose(value_of([model["z_noise"].owner.inputs[-1]])[0], DATA.std() * np.array([1, 1000]))
    snapshot = Snapshot(model)
    (owners,) = Form(snapshot).owners(snapshot.layout.owners)
    np.testing.assert_array_equal(owners, np.arange(3).repeat(26))


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_design_sees_a_misfit_of_about_one_for_each_datum(transform):
    """Under the logarithm the form is latent, and the wide prior of the noise must not count as a miss."""
    x = np.linspace(0.1, 3, 20)
    output = 2 * np.exp(-0.8 * x)
    data = np.random.default_rng(0).normal(output + 0.08 * np.sin(4 * x) - 0.17, 0.02)
    with pm.Model() as model:
        y = ac.Simulator("y", None, [pm.LogNormal("rate")], x=x, transform=transform)
        ac.Discrepancy("z", y, x=x, observed=data)
    output = np.log(output) if transform else output
    (misfit,) = ModelTarget(Snapshot(model)).observe(np.zeros(1), output).misfit(output[None])
    assert stats.chi2(20).ppf(0.01) < misfit < stats.chi2(20).ppf(0.99)


@pytest.mark.parametrize("key", ["x", "observed"])
def test_data_that_are_set_anew_are_not_silently_the_old_ones(key):
    with pm.Model() as model:
        y = ac.Simulator("y", None, [pm.Normal("k")], shape=13)
        ac.Discrepancy("z", y, x=pm.Data("x", LINE), observed=pm.Data("observed", DATA[0]))
        np.testing.assert_array_equal(Form(Snapshot(model)).terms[0].data, DATA[0])
        pm.set_data({key: DATA[1]})
    with pytest.raises(ValueError, match=f"`{key}` of 'z' has changed"):
        ac.Calibration(model)


def test_the_prior_of_the_sd_is_a_density_and_is_drawn_from(uncompiled):
    with pm.Model() as model:
        ac.Discrepancy("z", np.zeros(13), x=LINE, observed=DATA[0])
    grid = DATA[0].std() * np.geomspace(1.000001e-4, 0.999999, 2000)
    cdf = integrate.cumulative_trapezoid(np.exp(value_of([pm.logp(model["z_sd"], grid)])[0]), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(pm.draw(model["z_sd"], 500, random_seed=1), lambda v: np.interp(v, grid, cdf)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": LINE[1:]}, "x has 12 rows"),
        ({"x": np.where(LINE > 4, np.nan, LINE)}, "x is missing"),
        ({"x": np.ones(13)}, "the same for all"),
        ({"x": ["1/2/2024"] * 13}, "written as in 2024-03-01"),
        ({"observed": DATA[0]}, r"observed has shape \(13,\)"),
        ({"observed": np.where(DATA > 1, np.inf, DATA)}, "infinity"),
        ({"observed": np.nan * DATA}, "at least two"),
        ({"noise": np.ones(3)}, r"noise\[:, None\]"),
        ({"sd": -1.0}, "sd must be positive"),
        ({"length": np.ones(13)}, "one value for all of a series"),
        ({"dims": ("well", "time")}, "not among the model's coords"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ac.Discrepancy("z", np.zeros((3, 13)), **{"x": LINE, "observed": DATA} | arguments)
