import copy
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.access import read_group
from tests.report.cases import NOISE, SCATTER, TIMES, decay, draws_of, emulator_of, errors

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PLOTS = [ac.plot_design, ac.plot_convergence, ac.plot_fit, ac.plot_validation]


def drawn(ax, label):
    (artist,) = [child for child in ax.get_children() if child.get_label() == label]
    return artist


def points(ax, label):
    return np.ma.filled(drawn(ax, label).get_offsets(), np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "views", "series"),
    [
        ("starved", 1, 1),
        ("logged", 1, 2),
        ("single", 1, 1),
        ("idle", 3, 1),
        ("curves", 1, 3),
        ("scalar", 1, 1),
        ("wide", 20, 1),
        ("crowd", 1, 12),
        ("outputs", 1, 2),
        ("coarse", 1, 1),
        ("jacobian", 1, 1),
        ("stochastic", 1, 1),
    ],
)
def test_every_plot_renders_from_a_file(loaded, name, views, series):
    for plot, shape in zip([*PLOTS, ac.plot_sensitivity], [(views, 2), (3,), (series, 2), (3,), (2, 2)], strict=True):
        # A mark would not do: the module's own filter outranks it.
        with warnings.catch_warnings(action="ignore", category=ac.CalibrationWarning):
            axes = plot(loaded(name))
        axes.flat[0].figure.canvas.draw()
        assert axes.shape == shape
        assert all(ax.has_data() for ax in axes.flat)


def test_design_shows_all_runs_and_magnifies_the_posterior(old):
    design, draws = read_group(old("logged"), "design"), draws_of(old("logged"))
    ((whole, close),) = ac.plot_design(old("logged"))
    theta, failed = design["theta"].values, design["status"].values == "failed"
    np.testing.assert_array_equal(points(whole, "failed run"), theta[failed])
    (dots,) = [artist for artist in whole.collections if artist.get_array() is not None]
    np.testing.assert_array_equal(dots.get_offsets(), theta[~failed])
    np.testing.assert_array_equal(dots.get_array(), design["run"].values[~failed])
    assert all(whole.viewLim.contains(*row) for row in theta)
    assert (whole.get_xscale(), whole.get_yscale()) == ("log", "linear")
    assert np.mean([close.viewLim.contains(*row) for row in draws]) > 0.99
    assert (np.ptp(draws, axis=0) > 0.3 * close.viewLim.size).all()


def test_design_picks_parameters_by_name(old):
    assert [pair[0].get_ylabel() for pair in ac.plot_design(old("healthy"), kind="order")] == ["height", "rate"]
    ((whole, _),) = ac.plot_design(old("healthy"), var_names="rate")
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("run", "rate")
    assert ac.plot_design(old("single"))[0, 0].get_xlabel() == "x"
    with pytest.raises(ValueError, match="no parameter 'speed'"):
        ac.plot_design(old("healthy"), var_names=["speed"])
    with pytest.raises(ValueError, match="kind must be"):
        ac.plot_design(old("healthy"), kind="corner")


@pytest.mark.slow
def test_design_picks_a_vector_or_its_entries(loaded):
    assert len(ac.plot_design(loaded("wide"), var_names="b")) == 20
    ((whole, _),) = ac.plot_design(loaded("wide"), var_names=["b[1]", "b[12]"])
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("b[1]", "b[12]")


def test_convergence_shows_each_misfit_and_the_steps(old):
    idata, data = old("healthy"), decay(TIMES, 2.0, 0.8) + errors()
    fit, divergence, _ = ac.plot_convergence(idata)
    misses = np.sqrt(np.mean((idata["design"]["output"].values - data) ** 2, axis=1)) / NOISE
    np.testing.assert_allclose(points(fit, "run")[:, 1], misses)
    np.testing.assert_allclose(drawn(fit, "best so far").get_ydata(), np.minimum.accumulate(misses))
    np.testing.assert_array_equal(divergence.lines[0].get_xdata(), idata["design_stats"]["runs"])
    np.testing.assert_allclose(divergence.lines[0].get_ydata(), idata["design_stats"]["kl_estimate"], atol=1e-9)


def test_convergence_has_the_results_own_limit_and_draws_nothing_unmeasured(loaded):
    idata = loaded("healthy").copy()
    idata["assessment"] = read_group(idata, "assessment").assign(kl_limit=0.6, stray_mass=np.nan)
    idata["design_stats"] = read_group(idata, "design_stats").assign(stray_mass=lambda steps: np.nan * steps["runs"])
    _, divergence, stray = ac.plot_convergence(idata)
    assert divergence.lines[1].get_ydata() == [0.6, 0.6]
    assert "no mode confirmed" not in divergence.get_legend_handles_labels()[1]
    assert [text.get_text() for text in stray.texts] == ["Not measured"]


def test_fit_shows_the_data_and_their_residuals(old):
    idata, data = old("healthy"), decay(TIMES, 2.0, 0.8) + errors()
    ((top, bottom),) = ac.plot_fit(idata)
    y = ac.predict(idata).values.reshape(-1, len(TIMES))
    np.testing.assert_allclose(points(top, "data"), np.column_stack([TIMES, data]))
    np.testing.assert_allclose(top.lines[0].get_ydata(), np.median(y, axis=0), atol=0.1 * NOISE)
    np.testing.assert_allclose(bottom.collections[-1].get_offsets()[:, 1], (data - y.mean(axis=0)) / NOISE, atol=1e-6)


def test_fit_shows_the_emulator_error_in_units_of_the_noise(old):
    idata = old("starved")
    band = drawn(ac.plot_fit(idata)[0, 1], "emulator error, 95%").get_paths()[0].vertices
    variance = emulator_of(idata).outputs(draws_of(idata))[1].mean(axis=0)
    assert band[:, 1].max() == pytest.approx(1.96 * np.sqrt(variance.max()) / NOISE, rel=0.25)


def test_fit_gives_each_series_its_panel_in_the_users_units(old):
    idata = old("logged")
    for column, (top, bottom) in enumerate(ac.plot_fit(idata)):
        assert top.get_title(loc="left") == f"species = {['parent', 'daughter'][column]}"
        assert bottom.get_xlabel() == "time"
        np.testing.assert_allclose(points(top, "data")[:, 1], np.exp(idata["observed_data"]["z"][:, column]))


def test_fit_keeps_an_outlier_under_a_robust_likelihood(old):
    idata = old("robust")
    np.testing.assert_allclose(points(ac.plot_fit(idata)[0, 0], "data")[:, 1], idata["observed_data"]["z"])


def test_validation_takes_fresh_runs(old):
    params, outputs = {"height": [3.5], "rate": [0.3]}, [decay(TIMES, 3.5, 0.3)]
    sizes = ac.plot_validation(old("healthy"), params, outputs)[0]
    checks = ac.validate(old("healthy"), params, outputs)
    assert sizes.get_title(loc="left") == "Held-out errors"
    np.testing.assert_allclose(points(sizes, "runs elsewhere"), [[checks["claimed"][0], checks["actual"][0]]])


@pytest.mark.parametrize(("plot", "count"), list(zip(PLOTS, [2, 3, 2, 3], strict=True)))
def test_plots_draw_in_the_users_axes(old, plot, count):
    figure, axes = plt.subplots(1, count)
    assert list(plot(old("healthy"), ax=axes).flat) == list(axes)
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match=f"ax must hold {count} axes"):
        plot(old("healthy"), ax=axes[0])


@pytest.mark.slow
def test_fit_gives_each_named_output_its_panel(loaded):
    (level, _), (total, _) = ac.plot_fit(loaded("outputs"))
    assert (level.get_ylabel(), total.get_ylabel()) == ("y_level", "y_total")
    np.testing.assert_allclose(points(level, "data"), np.column_stack([TIMES, decay(TIMES, 2.0, 0.8) + errors()]))
    np.testing.assert_allclose(points(total, "data")[:, 1], [2450.0])


@pytest.mark.slow
def test_fit_gives_each_observed_variable_its_panel(loaded):
    (kelvin, _), (hertz, _) = ac.plot_fit(loaded("units"))
    assert [ax.get_title(loc="left") for ax in (kelvin, hertz)] == ["kelvin", "hertz"]
    np.testing.assert_allclose(points(kelvin, "data")[:, 1], 280.0 + decay(TIMES, 2.0, 0.8) + errors())
    np.testing.assert_allclose(points(hertz, "data")[:, 1], 8000.0 * np.arange(1, 4) + 1e4 * errors(3))


@pytest.mark.slow
def test_fit_shows_the_members_that_are_asked_for(loaded):
    idata = loaded("members")
    axes = ac.plot_fit(idata, members=["s3", "s0"])
    assert [ax.get_title(loc="left") for ax in axes[:, 0]] == ["subject = s3", "subject = s0"]
    median = ac.predict(idata).sel(subject="s3").median(("chain", "draw"))
    np.testing.assert_allclose(axes[0, 0].lines[0].get_ydata(), median, atol=0.3 * NOISE)
    with pytest.raises(ValueError, match="no member 3"):
        ac.plot_fit(idata, members=3)
    with pytest.raises(ValueError, match="simulator with `each`"):
        ac.plot_fit(loaded("healthy"), members=[0])


def test_several_simulators_are_shown_with_what_each_took(loaded):
    idata = loaded("several")
    assert [ax.get_ylabel() for ax in ac.plot_fit(idata)[:, 0]] == ["near", "far"]
    ((far, _),) = ac.plot_fit(idata, simulator="far")
    np.testing.assert_allclose(points(far, "data")[:, 1], decay(TIMES, 1.0, 0.8) + errors())
    fit, count = ac.plot_convergence(idata)[0], idata["design_far"].sizes["run"]
    assert len(points(fit, f"far: {count} runs, cost {count / 4:g}")) == count
    assert (fit.get_xlabel(), drawn(fit, "best so far").get_xdata()[-1]) == ("cost", 18.0)


@pytest.mark.slow
def test_fit_shows_the_scatter_apart_from_the_noise_and_the_emulators_error(loaded):
    ((top, bottom),) = ac.plot_fit(loaded("stochastic"))
    x, y = drawn(top, "scatter between runs, 95%").get_paths()[0].vertices.T
    assert np.mean([np.ptp(y[x == time]) for time in TIMES[::4]]) == pytest.approx(3.92 * SCATTER, rel=0.15)
    assert drawn(bottom, "emulator error, 95%").get_paths()[0].vertices[:, 1].max() < 0.4 * 1.96 * SCATTER / NOISE


def test_convergence_takes_a_calibration_under_way(ran, loaded):
    ours, theirs = (ac.plot_convergence(source)[0] for source in (ran("healthy"), loaded("healthy")))
    np.testing.assert_array_equal(points(ours, "run"), points(theirs, "run"))


def test_dollar_signs_in_labels_stay_text(old):
    idata = copy.deepcopy(old("logged"))
    idata["posterior"] = read_group(idata, "posterior").assign_coords(species=["$^$", "b"])
    ac.plot_fit(idata)[0, 0].figure.canvas.draw()  # As mathematics, it would not parse.
