"""Posteriors that plain NUTS gets wrong or crawls over, and the options that are refused before any run."""

import itertools
import signal
from importlib.util import find_spec

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats
from scipy.special import softmax

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling import chains, folded
from pymc_adaptcal.model.sampling.bar import SamplingBar
from pymc_adaptcal.model.sampling.options import SamplerOptions
from pymc_adaptcal.model.target.adapter import ModelTarget
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
RUN = {"chains": 2, "cores": 1, "draws": 300, "tune": 50, "progressbar": False, "random_seed": 1}
K = np.linspace(-3, 3, 6001)


def line(likelihood, prior=lambda: pm.Uniform("k", -3, 3), runs=K[::400], **options):
    """A simulator that returns its parameter, with runs that make the emulator exact."""
    with pm.Model() as model:
        likelihood(ac.Simulator("y", lambda k: np.array([k]), {"k": prior()}, shape=1, **options)[0])
    return ac.Calibration(model, random_seed=1).add_runs({"k": runs}, runs[:, None])


def assert_follows(idata, log_density, name="k", grid=K):
    """Within the Kolmogorov distance that the least effective sample size allowed, 180, passes once in a thousand."""
    draws, cdf = idata["posterior"][name].values.ravel(), softmax(log_density).cumsum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).statistic < 1.95 / np.sqrt(180)
    assert ac.summary(idata).figures["divergences"] < 0.01
    assert "sampler" not in [doubt.code for doubt in ac.summary(idata).doubts]


@pytest.mark.slow
def test_a_discrete_gain_gets_both_of_its_modes():
    idata = line(lambda y: pm.Normal("z", y * (1 + pm.Bernoulli("s", 0.5)), 0.05, observed=2.0)).sample(**RUN)
    assert_follows(idata, np.logaddexp(*(stats.norm(gain * K, 0.05).logpdf(2.0) for gain in (1, 2))))


@pytest.mark.slow
def test_heavy_tails_keep_the_mode_of_each_replicate():
    z = np.array([-1.0, -1.02, 1.5, 1.6])
    idata = line(lambda y: pm.StudentT("z", nu=3, mu=y, sigma=0.05, observed=z)).sample(**RUN)
    assert_follows(idata, stats.t(3, K[:, None], 0.05).logpdf(z).sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"init": "adapt_diag", "tune": 200}])
def test_a_square_of_the_output_keeps_both_signs(options):
    calibration = line(lambda y: pm.Normal("z", y**2, 0.05, observed=1.0), lambda: pm.Normal("k", 0.5, 1))
    assert_follows(calibration.sample(**RUN | options), stats.norm(0.5).logpdf(K) + stats.norm(K**2, 0.05).logpdf(1.0))


@pytest.mark.slow
def test_a_mode_far_from_every_run_is_doubted_and_then_gets_runs():
    def wavy(k):
        return np.array([k + 0.2 * np.sin(3 * k)])

    with pm.Model() as model:
        pm.Normal("z", abs(ac.Simulator("y", wavy, [pm.Uniform("k", -3, 3)], shape=1)), 0.01, observed=[1.0])
    k = np.r_[np.linspace(0.5, 1.5, 8), -2.8]
    calibration = ac.Calibration(model, random_seed=1).add_runs({"k": k}, wavy(k).T)
    assert "rival" in [doubt.code for doubt in ac.summary(calibration).doubts]
    assert np.isclose(calibration.run(8, progressbar=False).runs["output"], -1, atol=0.03).any()
    idata = calibration.sample(**RUN)
    assert_follows(idata, stats.norm(abs(wavy(K)[0]), 0.01).logpdf(1.0))
    assert ac.summary(idata).trusted


@pytest.mark.slow
def test_a_bound_on_a_function_of_the_prior_cuts_the_posterior_cleanly():
    calibration = line(
        lambda y: pm.Normal("z", y, 0.2, observed=1.0),
        lambda: 2 * pm.Normal("u"),
        K[:4000:300],
        bounds={"k": (None, 1)},
    )
    density = stats.norm.logpdf(K) + stats.norm(2 * K, 0.2).logpdf(1.0)
    assert_follows(calibration.sample(**RUN), np.where(K < 0.5, density, -np.inf), "u")


@pytest.mark.slow
def test_a_rounded_parameter_is_sampled_at_an_ordinary_cost():
    idata = line(lambda y: pm.Normal("z", y, 0.5, observed=0.6), lambda: pm.math.round(pm.Normal("u"))).sample(**RUN)
    assert_follows(idata, stats.norm.logpdf(K) + stats.norm(np.round(K), 0.5).logpdf(0.6), "u")
    assert idata["sample_stats"].attrs["thinning"] == 1


@pytest.mark.slow
def test_tiny_parameters_and_nuisance_variables_cost_no_more():
    def likelihood(y):
        pm.Normal("z", 1e16 * y + 1e20 * pm.Normal("offset", 0, 1e-20), 0.1, observed=1.0)

    idata = line(likelihood, lambda: pm.Normal("k", 0, 1e-16), 1e-16 * K[::400]).sample(**RUN)
    assert_follows(idata, stats.norm.logpdf(K) + stats.norm(K, np.hypot(1, 0.1)).logpdf(1.0), grid=1e-16 * K)
    assert idata["sample_stats"]["n_steps"].mean() < 10


def test_a_seed_fixes_the_draws():
    calibration = line(lambda y: pm.Normal("z", y, 0.2, observed=1.0))
    first, second = (calibration.sample(**RUN | {"draws": 5, "tune": 5})["posterior"]["k"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_no_tuning_may_be_asked_for_and_the_result_has_pymcs_attributes():
    idata = line(lambda y: pm.Normal("z", y, 0.2, observed=1.0)).sample(**RUN | {"tune": 0, "quiet": True})
    assert_follows(idata, stats.norm(1.0, 0.2).logpdf(K))
    for group in ("posterior", "sample_stats"):
        assert idata[group].attrs["sampling_time"] > 0 and idata[group].attrs["tuning_steps"] >= settings.PILOT_TUNING


def test_chains_that_fail_are_run_again_for_longer_up_to_a_limit(monkeypatch):
    asked, judge, sample = [], chains.judge, folded.FoldedSampler.sample

    def recorded_sample(sampler, plan):
        asked.append(plan.draws * plan.thinning)
        return sample(sampler, plan)

    monkeypatch.setattr(folded.FoldedSampler, "sample", recorded_sample)
    monkeypatch.setattr(chains, "judge", lambda *given: judge(*given)._replace(r_hat=1.3, ess=50.0))
    monkeypatch.setattr(settings, "MAX_ATTEMPTS", 2)
    calibration, options = line(lambda y: pm.Normal("z", y, 0.2, observed=1.0)), RUN | {"chains": 1, "draws": 200}
    idata = calibration.sample(**options)
    assert asked == [200, 400]
    recorded = idata["sample_stats"].attrs
    assert recorded["attempts"] == recorded["thinning"] == 2 and recorded["particle_distance"] < 0.2
    assert all(idata[group]["draw"].values.tolist() == [*range(200)] for group in ("posterior", "sample_stats"))
    assert "sampler" in [doubt.code for doubt in ac.summary(idata).doubts]
    calibration.sample(until_converged=False, **options)
    assert asked[2:] == [200]


@pytest.mark.slow
def test_ctrl_c_while_a_further_attempt_tunes_keeps_the_one_before(monkeypatch):
    judge, judged = chains.judge, []

    def failing(*given):
        judged.append(True)
        return judge(*given)._replace(r_hat=1.3, ess=50.0)

    def interrupt(**_):
        if judged:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains, "judge", failing)
    calibration = line(lambda y: pm.Normal("z", y, 0.2, observed=1.0))
    idata = calibration.sample(**RUN | {"draws": 100, "callback": interrupt})
    assert idata["posterior"]["k"].shape == (2, 100) and idata["sample_stats"].attrs["attempts"] == 1


def press_ctrl_c(monkeypatch, stage, *, after=0, times=1):
    """As that stage of the progress bar begins, or `after` so many of its transitions."""
    stages, ticks = [], itertools.count(1)

    def press():
        for _ in range(times):
            signal.raise_signal(signal.SIGINT)

    def begin(bar, name, transitions=None):
        stages.append(name)
        if name == stage and not after:
            press()

    monkeypatch.setattr(SamplingBar, "begin", begin)
    monkeypatch.setattr(SamplingBar, "tick", lambda bar: stages[-1] == stage and next(ticks) == after and press())


@pytest.fixture(scope="module")
def normal():
    """With Python's own handler of Ctrl-C, which a job in the background starts without."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield line(lambda y: pm.Normal("z", y, 0.2, observed=1.0))
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}])
def test_ctrl_c_while_the_outputs_are_drawn_loses_nothing(monkeypatch, normal, options):
    handler = signal.getsignal(signal.SIGINT)
    whole = normal.sample(**RUN | {"draws": 10, "tune": 5} | options)
    press_ctrl_c(monkeypatch, "Drawing the outputs")
    idata = normal.sample(**RUN | {"draws": 10, "tune": 5} | options)
    np.testing.assert_array_equal(idata["posterior"]["y"], whole["posterior"]["y"])
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_in_the_chains_keeps_their_draws(monkeypatch, normal):
    press_ctrl_c(monkeypatch, "Sampling", after=100)
    monkeypatch.setattr(settings, "COMPILE_GRADIENTS", np.inf)
    chains, draws, _ = normal.sample(**RUN | {"draws": 10**5})["posterior"]["y"].shape
    assert chains == 1 and 49 <= draws < 10**5


@pytest.mark.parametrize(("stage", "after", "times"), [("Pilot chains", 30, 1), ("Drawing the outputs", 0, 2)])
def test_ctrl_c_before_any_draw_or_twice_is_raised(monkeypatch, normal, stage, after, times):
    press_ctrl_c(monkeypatch, stage, after=after, times=times)
    with pytest.raises(KeyboardInterrupt):
        normal.sample(**RUN | {"draws": 10})


@pytest.mark.parametrize("sampler", [None, "nutpie", "pymc"])
def test_the_tuning_draws_are_kept_if_asked_for(normal, sampler):
    options = RUN | {"draws": 10, "tune": 30, "nuts_sampler": sampler}
    idata = normal.sample(discard_tuned_samples=False, **options)
    assert idata["warmup_posterior"]["k"].shape == idata["warmup_sample_stats"]["lp"].shape == (2, 30)
    assert abs(idata["warmup_posterior"]["k"].mean() - 1.0) < 0.2
    np.testing.assert_array_equal(idata["posterior"]["k"], normal.sample(**options)["posterior"]["k"])


def test_defaults_give_way_to_what_the_user_asked_for():
    snapshot = Snapshot(zoo.build(zoo.plain))
    assert SamplerOptions.of({"initvals": [{"a": 5.0}] * 4}, snapshot).chains == 4
    options = {"nuts_sampler": "numpyro", "nuts": {"max_tree_depth": 12}}
    assert SamplerOptions.of(options, snapshot, doubted=True).plan.settings == {"max_tree_depth": 12}


@pytest.mark.slow
def test_an_entry_that_is_fixed_by_construction_is_not_taken_for_a_stuck_chain():
    def likelihood(y):
        pm.LKJCorr("r", n=2, eta=4)
        pm.Normal("z", y, 0.2, observed=1.0)

    assert ac.summary(line(likelihood).sample(**RUN | {"draws": 50})).figures["r_hat"] < 1.3


@pytest.mark.slow
def test_a_doubted_posterior_gets_one_attempt_unless_more_are_asked_for(monkeypatch):
    judge = chains.judge
    monkeypatch.setattr(chains, "judge", lambda *given: judge(*given)._replace(r_hat=1.3, ess=50.0))
    monkeypatch.setattr(settings, "MAX_ATTEMPTS", 2)
    calibration = line(lambda y: pm.Normal("z", y, 0.2, observed=2.5), runs=K[:2000:400])
    for options, attempts in [({}, 1), ({"until_converged": True}, 2)]:
        idata = calibration.sample(**RUN | {"draws": 100} | options)
        assert idata["sample_stats"].attrs["attempts"] == attempts


@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}])
def test_the_statistics_mean_what_arviz_takes_them_to(options):
    calibration = line(lambda y: pm.Normal("z", y**2, 0.05, observed=1.0), lambda: pm.Normal("k", 0.5, 1))
    idata = calibration.sample(**RUN | {"draws": 150, "until_converged": False} | options)
    k, recorded, figures = idata["posterior"]["k"].values, idata["sample_stats"], ac.summary(idata).figures
    assert (figures["r_hat"], figures["ess"]) == pytest.approx((float(az.rhat(k)), float(az.ess(k))))
    exact = stats.norm(0.5).logpdf(k) + stats.norm(k**2, 0.05).logpdf(1.0)
    exact += stats.norm.logpdf(idata["posterior"]["y_emulator_error"].values).sum(axis=(2, 3))
    assert np.std(recorded["lp"].values - exact) < 0.05
    assert (recorded["n_steps"] >= 2 ** recorded["tree_depth"] / 2).all()
    energy = recorded["energy"].values
    assert 0.7 < np.mean(np.diff(energy) ** 2) / energy.var() < 2  # The BFMI, which is about one for a normal density.
    assert 0.6 < recorded["acceptance_rate"].mean() < 1


@pytest.mark.parametrize("positive", [False, True])
def test_an_ordered_prior_is_drawn_from_whatever_its_length(positive):
    means = np.r_[0.6, np.zeros(7)]
    with pm.Model() as model:
        options = {"initval": np.arange(1.0, 9), "default_transform": None}
        options["transform"] = (
            transforms.Chain([transforms.log, transforms.ordered]) if positive else transforms.ordered
        )
        b = (pm.LogNormal if positive else pm.Normal)("b", means, 1, **options)
        pm.Normal("z", ac.Simulator("y", lambda b: b, [b], shape=8), 0.1, observed=np.arange(8))
    target, rng = ModelTarget(Snapshot(model)), np.random.default_rng(0)
    theta = np.reshape(target.evaluate(target.draw(1000, rng))[1], (1000, 8))
    # Sorted standard normals, weighted by the density of the first one's other mean.
    exact = np.sort(rng.standard_normal((100_000, 8)))
    expected = softmax(0.6 * exact[:, 0]) @ exact
    np.testing.assert_allclose(
        (np.log(theta) if positive else theta).mean(axis=0), expected, atol=4 * 0.6 / np.sqrt(1000)
    )


@pytest.mark.parametrize("scale", [1, 2])
def test_members_whose_bounds_no_whole_draw_meets_are_drawn_from(scale):
    with pm.Model() as model:
        k = pm.Normal("k", shape=60)
        each = {"k": k if scale == 1 else scale * k}
        y = ac.Simulator("y", lambda x, k: k * x, {}, each=each, x=zoo.X, bounds={"k": (-scale, None)})
        pm.Normal("z", y, 0.1, observed=np.zeros((60, 6)))
    target = ModelTarget(Snapshot(model))
    k = target.evaluate(target.draw(200, np.random.default_rng(0)))[1] / scale
    exact = stats.truncnorm(-1, np.inf)
    assert k.min() >= -1
    assert (k.mean(), k.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts": {"step_sise": 0.1}}, "step_sise"),
        ({"nuts": {"scaling": 1.0}}, "own mass matrix"),
        ({"nuts": {"target_accept": 2}}, "between 0 and 1"),
        ({"metropolis": {"scaling": 2}}, "metropolis"),
        ({"init": "adapt"}, "adapt"),
        ({"mp_ctx": "thread"}, "thread"),
        ({"blas_cores": "many"}, "blas_cores"),
        ({"progressbar": "loud"}, "progressbar"),
        ({"idata_kwargs": {"colour": 1}}, "colour"),
        ({"initvals": {"c": 1.0}}, "initvals holds"),
        ({"initvals": [{"a": 5.0}], "chains": 2}, "each of the 2 chains"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_options_that_would_fail_are_refused_before_any_run(options, message):
    runs = []
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Normal(
            "z", ac.Simulator("y", lambda a: runs.append(a), {"a": pm.Uniform("a", 4, 6)}, shape=6), 0.1, observed=zoo.Z
        )
        ac.calibrate(8, sample_kwargs=options)
    assert not runs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "settings"),
    [("pymc", {"Emax": 500}), ("nutpie", {"max_energy_error": 500}), ("numpyro", {"jitter": False})],
)
def test_each_sampler_takes_its_own_settings_and_the_tree_depth(sampler, settings):
    if not find_spec(sampler):
        pytest.skip(f"needs {sampler}")
    options = RUN | {"draws": 40, "nuts_sampler": sampler, "nuts_sampler_kwargs": settings, "max_treedepth": 1}
    idata = ac.calibrate(8, model=zoo.build(zoo.plain), random_seed=1, progressbar=False, sample_kwargs=options)
    assert idata["sample_stats"]["n_steps"].max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cores": 2, "mp_ctx": "spawn"}])
def test_a_long_job_is_compiled_and_samples_the_same_posterior(monkeypatch, options):
    compiled, compile_density = [], Density.compile
    monkeypatch.setattr(Density, "compile", lambda self: compile_density(self) or compiled.append(not self.on_numpy))
    calibration = line(lambda y: pm.Normal("z", y, 0.2, observed=1.0))
    calibration.sample(**RUN | {"draws": 10})
    assert not compiled
    monkeypatch.setattr(settings, "COMPILE_GRADIENTS", 100)
    assert_follows(calibration.sample(**RUN | options), stats.norm(K, 0.2).logpdf(1.0))
    assert compiled == [True]
