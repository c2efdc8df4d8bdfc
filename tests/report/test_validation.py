import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.spec.query import Query
from tests.emulator import made_up
from tests.report.cases import NOISE, SCATTER, TIMES, decay, draws_of, emulator_of, gauges, shaky, two_species

FAR = {"height": [0.7, 3.7, 1.0, 3.0, 3.3], "rate": [0.3, 1.8, 1.4, 0.4, 1.2]}


def outputs_at(params):
    return np.array([decay(TIMES, *pair) for pair in zip(params["height"], params["rate"], strict=True)])


def larger_region(checks):
    """The figures of the region with more runs, and which runs those are."""
    index = int(checks["runs"].values.argmax())
    return checks.isel(region=index), checks["near"].values == (index == 0)


def test_leave_one_out_equals_conditioning_on_the_other_runs(old):
    idata = old("starved")
    emulator, design, checks = emulator_of(idata), read_group(idata, "design"), ac.validate(idata)
    rows, basis = emulator.process.rows, emulator.basis
    assert checks.attrs["method"] == "leave-one-out"
    assert checks["run"].values.tolist() == design["run"].values.tolist()
    for run in design["run"].values:
        own = np.isclose(emulator.inputs.theta, design["theta"].sel(run=run).values).all(axis=1)
        (mean,), (relative,) = made_up.kriging(emulator, emulator.inputs[own], ~own)
        error = design["output"].sel(run=run).values - basis.offset - mean @ basis.vectors
        sd = np.sqrt((relative + rows.nuggets[own]) * (emulator.variances @ basis.vectors**2) + basis.leftover)
        found = checks.sel(run=run)
        np.testing.assert_allclose(found["error"], error, atol=1e-7)
        np.testing.assert_allclose(found["standardized_error"], error / sd, atol=1e-5)
        assert found["actual"] == pytest.approx(np.sqrt(np.mean(error**2)) / NOISE, rel=1e-5)


def test_held_out_errors_are_those_of_predict(old):
    checks = ac.validate(old("starved"), FAR, outputs_at(FAR))
    mean, variance = emulator_of(old("starved")).predict(FAR)
    expected = (outputs_at(FAR) - mean) / np.sqrt(variance)
    assert checks.attrs["method"] == "held-out"
    np.testing.assert_allclose(checks["standardized_error"], expected, rtol=1e-5, atol=1e-6)
    region, rows = larger_region(checks)
    assert region["runs"] == rows.sum()
    assert region["coverage"] == pytest.approx(np.mean(np.abs(expected[rows]) < 1.959964))
    assert region["error_to_claim"] == pytest.approx(np.sqrt(np.mean(expected[rows] ** 2)), rel=1e-5)


def test_a_region_without_runs_has_no_figures(old):
    empty = ac.validate(old("healthy"), FAR, outputs_at(FAR)).sel(region="posterior")
    assert empty["runs"] == 0
    assert np.isnan([empty[name] for name in ("coverage", "error_to_noise", "mahalanobis", "p_value")]).all()


def test_outputs_drawn_from_the_emulator_pass_and_wider_ones_fail(old):
    """The runs come in close pairs, so only a check that undoes their correlation finds independent errors."""
    idata, rng = old("starved"), np.random.default_rng(0)
    emulator = emulator_of(idata)
    theta = np.repeat(np.column_stack(list(FAR.values())), 2, axis=0) + rng.normal(0, 0.05, (10, 2))
    params = dict(zip(FAR, theta.T, strict=True))
    root = np.linalg.cholesky(made_up.moments(emulator, Query.fine(theta))[1] + emulator.nugget * np.eye(10))
    mean, loadings = emulator.predict(params)[0], np.sqrt(emulator.variances)[:, None] * emulator.basis.vectors

    def check(factor):
        outputs = mean + factor * root @ rng.normal(size=(10, len(loadings))) @ loadings
        region, rows = larger_region(ac.validate(idata, params, outputs))
        return region.isel(run=rows).assign(variance=("run", (root**2).sum(axis=1)[rows]))

    trials = [check(1.0) for _ in range(60)]
    pivoted = np.array([trial["pivoted_error"].values.ravel() for trial in trials])
    assert np.mean(pivoted**2) == pytest.approx(1.0, abs=4 * np.sqrt(2 / pivoted.size))
    assert np.abs(np.corrcoef(pivoted.T) - np.eye(pivoted.shape[1])).max() < 0.6
    assert trials[0]["mahalanobis"] == pytest.approx(np.sum(pivoted[0] ** 2))
    assert trials[0]["degrees"] == pivoted.shape[1]
    assert 0.25 < np.median([trial["p_value"] for trial in trials]) < 0.75
    assert check(8.0)["p_value"] < 0.01
    assert trials[0]["pivot"].values[trials[0]["variance"].values.argmax()] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curves", "robust"])
def test_rounding_and_dropped_components_do_not_swamp_the_pivoted_errors(loaded, name):
    checks = ac.validate(loaded(name))
    assert (checks["mahalanobis"] < 10 * checks["degrees"]).all()


def test_the_posterior_is_judged_apart_from_the_rest(old):
    idata = old("healthy")
    height, rate = draws_of(idata)[::4].T
    params = {"height": [*height, *FAR["height"]], "rate": [*rate, *FAR["rate"]]}
    outputs = outputs_at(params)
    outputs[len(height) :] += 10.0
    checks = ac.validate(idata, params, outputs)
    assert checks["near"].values.tolist() == [True] * len(height) + [False] * 5
    assert checks["error_to_noise"].sel(region="posterior") < 0.1
    assert checks["error_to_noise"].sel(region="elsewhere") > 200
    assert checks["coverage"].sel(region="elsewhere") == 0


def test_logged_outputs_are_checked_on_their_logarithm_and_failures_left_out(old):
    idata = old("logged")
    design = read_group(idata, "design")
    assert ac.validate(idata)["run"].values.tolist() == design["run"].values[design["status"] == "ok"].tolist()
    outputs = np.array([np.full((len(TIMES), 2), np.nan), 1.5 * two_species(TIMES, 2.0, 0.8)])
    checks = ac.validate(idata, {"height": [1.0, 2.0], "rate": [1.9, 0.8]}, outputs)
    assert checks["run"].values.tolist() == [1]
    np.testing.assert_allclose(checks["error"], np.log(1.5), atol=0.005)


def test_pointwise_runs_at_new_sites_or_at_all_the_field_sites(old):
    idata, k, x = old("single"), np.array([2.45, 2.5, 2.55]), np.array([0.2, 0.4, 0.8])
    emulator, checks = emulator_of(idata), ac.validate(idata, {"k": k}, np.sin(k * x), x)
    mean, variance = map(np.diag, emulator.predict({"k": k}, x))
    np.testing.assert_allclose(checks["error"][:, 0], np.sin(k * x) - mean, atol=1e-7)
    np.testing.assert_allclose(checks["sd"][:, 0], np.sqrt(variance), rtol=0.05)
    assert ac.validate(idata, {"k": k}, np.sin(np.outer(k, emulator.signature.x))).sizes["run"] == 15
    assert ac.validate(idata).sizes["run"] == 25


def test_a_repeated_run_counts_once(old):
    twice = {name: values[:1] * 2 for name, values in FAR.items()}
    once = ac.validate(old("starved"), {name: values[:1] for name, values in FAR.items()}, outputs_at(FAR)[:1])
    checks = ac.validate(old("starved"), twice, outputs_at(twice))
    assert checks["mahalanobis"].max() == pytest.approx(once["mahalanobis"].max().item(), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"params": FAR}, TypeError, "both params and outputs"),
        ({"x": TIMES}, TypeError, "both params and outputs"),
        ({"params": FAR, "outputs": np.ones((5, 3))}, ValueError, "outputs has shape"),
        ({"params": {"height": [1.0]}, "outputs": np.ones((1, 24))}, ValueError, "lacks 'rate'"),
        ({"params": FAR, "outputs": np.full((5, 24), np.nan)}, ValueError, "None of the 5 runs"),
    ],
)
def test_bad_runs_are_refused(old, arguments, error, message):
    with pytest.raises(error, match=message):
        ac.validate(old("starved"), **arguments)


def test_each_simulator_is_checked_on_its_own_runs(loaded):
    idata = loaded("several")
    for name in ("near", "far"):
        checks = ac.validate(idata, simulator=name)
        assert checks["run"].values.tolist() == idata[f"design_{name}"]["run"].values.tolist()
        assert checks["error_to_noise"].sel(region="posterior") < 0.1
    with pytest.raises(ValueError, match=r"simulator must be one of \['near', 'far'\], not None"):
        ac.validate(idata)


@pytest.mark.slow
def test_a_members_run_is_near_only_to_members_with_its_known_input(loaded):
    own = read_result(idata := loaded("members")).one(None)
    rates, doses = np.median(own.draws, axis=0), own.signature.sites[:, 0]
    params = {"rate": [*rates, 0.3], "height": [*doses, doses[0]]}
    outputs = outputs_at(params)[:, ::3]
    outputs[1] += 10 * NOISE
    checks = ac.validate(idata, params, outputs)
    assert checks["near"].values.tolist() == [True] * 5 + [False]
    np.testing.assert_allclose(checks["actual"][:5], [0, 10, 0, 0, 0], atol=0.1)


@pytest.mark.slow
def test_named_outputs_are_checked_on_their_own_scales_and_gaps_left_out(loaded):
    values = gauges(TIMES, 2.0, 0.8)
    level = np.where(np.arange(24) < 20, values["level"], np.nan)
    outputs = {"level": [level], "total": [1.5 * values["total"]]}
    checks = ac.validate(loaded("outputs"), {"height": [2.0], "rate": [0.8]}, outputs).isel(run=0)
    np.testing.assert_allclose(checks["error"], [*0 * level, np.log(1.5)], atol=0.002)
    assert checks["actual"] == pytest.approx(np.log(1.5) / 0.05 / np.sqrt(21), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stochastic", "mean"])
def test_the_scatter_is_checked(loaded, name):
    def check(size, shift=lambda seed: 0.0):
        params = dict(zip(FAR, draws_of(loaded(name))[:200].T, strict=True))
        runs = enumerate(zip(*params.values(), strict=True))
        outputs = [shaky(TIMES[::4], *theta, seed, size) + shift(seed) for seed, theta in runs]
        return ac.validate(loaded(name), params, outputs).sel(region="posterior")

    same, wider, skewed = check(SCATTER), check(2 * SCATTER), check(SCATTER, lambda seed: 1.0 * (seed % 10 == 0))
    # 120 runs fix each output's scatter to about 7%.
    assert float(same["scatter"].mean()) == pytest.approx(SCATTER, rel=0.15)
    assert same["scatter_to_claim"] == pytest.approx(1.0, abs=0.15)
    assert wider["scatter_to_claim"] == pytest.approx(2.0, abs=0.3)
    assert wider["p_value"] < 1e-3
    assert abs(same["skewness"]) < 0.3 and skewed["skewness"] > 1.5
    assert ac.summary(loaded(name)).figures["scatter_to_claim"] == pytest.approx(1.0, abs=0.2)


@pytest.mark.slow
def test_only_fine_runs_are_checked(loaded):
    design = read_group(loaded("coarse"), "design")
    fine = design["run"].values[design["level"].values == "fine"]
    assert 0 < len(fine) < design.sizes["run"]
    assert ac.validate(loaded("coarse"))["run"].values.tolist() == fine.tolist()
