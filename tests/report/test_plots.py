import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymc_adaptcal.report.access import read_group

import pymc_adaptcal as ac
from tests.report.cases import NOISE, TIMES, decay, errors

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PLOTS = [ac.plot_design, ac.plot_convergence, ac.plot_fit, ac.plot_validation]


def drawn(ax, label):
    (artist,) = [child for child in ax.get_children() if child.get_label() == label]
    return artist


def points(ax, label):
    return np.ma.filled(drawn(ax, label).get_offsets(), np.nan)


@pytest.mark.parametrize(
    ("name", "views", "series"),
    [
        ("healthy", 1, 1),
        ("starved", 1, 1),
        ("logged", 1, 2),
        ("single", 1, 1),
        pytest.param("idle", 3, 1, marks=pytest.mark.slow),
        pytest.param("curves", 1, 3, marks=pytest.mark.slow),
        pytest.param("scalar", 1, 1, marks=pytest.mark.slow),
        pytest.param("wide", 20, 1, marks=pytest.mark.slow),
    ],
)
def test_every_plot_renders_from_a_file(loaded, name, views, series):
    for plot, shape in zip(PLOTS, [(views, 2), (3,), (series, 2), (3,)], strict=True):
        axes = plot(loaded(name))
        axes.flat[0].figure.canvas.draw()
        assert axes.shape == shape
        assert all(ax.has_data() and ax.get_ylabel() for ax in axes.flat)
    assert ac.summary(loaded(name)).trusted == (name != "starved")


def test_design_shows_all_runs_and_magnifies_the_posterior(loaded):
    design, draws = read_group(loaded("logged"), "design"), read_draws(loaded("logged"))
    ((whole, close),) = ac.plot_design(loaded("logged"))
    theta, failed = design["theta"].values, design["status"].values == "failed"
    np.testing.assert_array_equal(points(whole, "failed run"), theta[failed])
    (dots,) = [artist for artist in whole.collections if artist.get_array() is not None]
    np.testing.assert_array_equal(dots.get_offsets(), theta[~failed])
    np.testing.assert_array_equal(dots.get_array(), design["run"].values[~failed])
    assert all(whole.viewLim.contains(*row) for row in theta)
    assert (whole.get_xscale(), whole.get_yscale()) == ("log", "linear")
    assert np.mean([close.viewLim.contains(*row) for row in draws]) > 0.99
    assert (np.ptp(draws, axis=0) > 0.3 * close.viewLim.size).all()


def test_design_picks_parameters_by_name(loaded):
    assert [pair[0].get_ylabel() for pair in ac.plot_design(loaded("healthy"), kind="order")] == ["height", "rate"]
    ((whole, _),) = ac.plot_design(loaded("healthy"), var_names="rate")
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("run", "rate")
    assert ac.plot_design(loaded("single"))[0, 0].get_xlabel() == "x"
    with pytest.raises(ValueError, match="no parameter 'speed'"):
        ac.plot_design(loaded("healthy"), var_names=["speed"])
    with pytest.raises(ValueError, match="kind must be"):
        ac.plot_design(loaded("healthy"), kind="corner")


@pytest.mark.slow
def test_design_picks_a_vector_or_its_entries(loaded):
    assert len(ac.plot_design(loaded("wide"), var_names="b")) == 20
    ((whole, _),) = ac.plot_design(loaded("wide"), var_names=["b[1]", "b[12]"])
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("b[1]", "b[12]")


def test_convergence_shows_each_misfit_and_the_steps(loaded):
    idata, data = loaded("healthy"), decay(TIMES, 2.0, 0.8) + errors()
    fit, divergence, _ = ac.plot_convergence(idata)
    misses = np.sqrt(np.mean((idata["design"]["output"].values - data) ** 2, axis=1)) / NOISE
    np.testing.assert_allclose(points(fit, "run")[:, 1], misses)
    np.testing.assert_allclose(drawn(fit, "best so far").get_ydata(), np.minimum.accumulate(misses))
    np.testing.assert_array_equal(divergence.lines[0].get_xdata(), idata["design_stats"]["runs"])
    np.testing.assert_allclose(divergence.lines[0].get_ydata(), idata["design_stats"]["kl_estimate"], atol=1e-9)


def test_fit_shows_the_data_and_their_residuals(loaded):
    idata, data = loaded("healthy"), decay(TIMES, 2.0, 0.8) + errors()
    ((top, bottom),) = ac.plot_fit(idata)
    y = idata["posterior"]["y"].values.reshape(-1, len(TIMES))
    np.testing.assert_allclose(points(top, "data"), np.column_stack([TIMES, data]))
    np.testing.assert_allclose(top.lines[0].get_ydata(), np.median(y, axis=0), atol=0.1 * NOISE)
    np.testing.assert_allclose(bottom.collections[-1].get_offsets()[:, 1], (data - y.mean(axis=0)) / NOISE, atol=1e-6)


def test_fit_shows_the_emulator_error_in_units_of_the_noise(loaded):
    idata = loaded("starved")
    band = drawn(ac.plot_fit(idata)[0, 1], "emulator error, 95%").get_paths()[0].vertices
    variance = read_emulator(idata).outputs(read_draws(idata))[1].mean(axis=0)
    assert band[:, 1].max() == pytest.approx(1.96 * np.sqrt(variance.max()) / NOISE, rel=0.25)


def test_fit_gives_each_series_its_panel_in_the_users_units(loaded):
    idata = loaded("logged")
    for column, (top, bottom) in enumerate(ac.plot_fit(idata)):
        assert top.get_title(loc="left") == f"species = {['parent', 'daughter'][column]}"
        assert bottom.get_xlabel() == "time"
        np.testing.assert_allclose(points(top, "data")[:, 1], np.exp(idata["observed_data"]["z"][:, column]))


@pytest.mark.slow
def test_fit_keeps_an_outlier_under_a_robust_likelihood(loaded):
    idata = loaded("robust")
    np.testing.assert_allclose(points(ac.plot_fit(idata)[0, 0], "data")[:, 1], idata["observed_data"]["z"])


def test_validation_takes_fresh_runs(loaded):
    params, outputs = {"height": [3.5], "rate": [0.3]}, [decay(TIMES, 3.5, 0.3)]
    sizes = ac.plot_validation(loaded("healthy"), params, outputs)[0]
    checks = ac.validate(loaded("healthy"), params, outputs)
    assert sizes.get_title(loc="left") == "Held-out errors"
    np.testing.assert_allclose(points(sizes, "runs elsewhere"), [[checks["claimed"][0], checks["actual"][0]]])


@pytest.mark.parametrize(("plot", "count"), list(zip(PLOTS, [2, 3, 2, 3], strict=True)))
def test_plots_draw_in_the_users_axes(loaded, plot, count):
    figure, axes = plt.subplots(1, count)
    assert list(plot(loaded("healthy"), ax=axes).flat) == list(axes)
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match=f"ax must hold {count} axes"):
        plot(loaded("healthy"), ax=axes[0])
