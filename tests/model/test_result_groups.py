"""What PyMC and ArviZ expect of a result, and of the options that they take."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.backends.zarr import ZarrTrace

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.sampling.plain import interleave
from tests.model import zoo

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning"),
    pytest.mark.usefixtures("uncompiled"),
]
SHORT = zoo.QUICK | {"draws": 40, "tune": 20}
LINE = np.arange(1.0, 4.0)


def wells(more=lambda: None, fn=lambda k: k * LINE):
    with pm.Model() as model:
        model.add_coord("well", length=3)
        y = ac.Simulator("y", fn, [pm.Uniform("k", 0, 2)], shape=3, dims="well")
        pm.Normal("z", y + pm.Normal("offset", 0, 0.01, dims="well"), 0.01, observed=LINE, dims="well")
        more()
    return model


@pytest.fixture(scope="module")
def calibration():
    return ac.Calibration(wells(), random_seed=1).run(6, progressbar=False)


def test_each_group_is_listed_once(calibration):
    names = compat.groups(calibration.sample(var_names=["k", "y"], **SHORT))
    assert len(names) == len(set(names))


@pytest.mark.parametrize("labels", [[1, 2, 3], ["c", "a", "b"], None])
def test_the_output_has_the_labels_of_the_other_groups(calibration, labels):
    with az.rc_context({"data.index_origin": 1}):
        idata = calibration.sample(idata_kwargs={"coords": {"well": labels}} if labels else {}, **SHORT)
    for group in ("posterior", "log_likelihood", "observed_data"):
        assert list(idata[group]["well"].values) == (labels or [1, 2, 3])
    np.testing.assert_allclose(idata["posterior"]["y"].mean(("chain", "draw")), LINE, atol=0.05)
    np.testing.assert_array_equal(ac.predict(idata)["well"], labels or [1, 2, 3])


def test_the_output_takes_dims_from_idata_kwargs(calibration):
    idata = calibration.sample(idata_kwargs={"dims": {"y": ["depth"]}, "coords": {"depth": [5, 10, 20]}}, **SHORT)
    assert float(idata["posterior"]["y"].sel(depth=20).mean()) == pytest.approx(3.0, abs=0.05)


def test_an_error_in_a_callback_ends_the_sampling_at_once(calibration):
    calls = []

    def callback(trace, draw):
        calls.append(draw)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        calibration.sample(callback=callback, **SHORT)
    assert len(calls) == 1


def test_mixed_modes_keep_their_shares_and_show_chains_that_disagree():
    rng = np.random.default_rng(0)
    stuck = rng.standard_normal((2, 2, 500)) + np.array([0.0, 3.0])[:, None]  # By mode, chain and draw.
    chosen = interleave([np.full(1000, 0.3), np.full(1000, 0.7)], rng)
    assert np.mean(chosen < 1000) == pytest.approx(0.3, abs=0.002)
    assert az.rhat(stuck.ravel()[chosen].reshape(2, 500)) > 1.5
    assert az.ess((chosen < 1000).reshape(2, 500).astype(float), method="mean") == pytest.approx(1000, rel=0.3)


@pytest.mark.slow
def test_a_wide_discrete_variable_is_tuned_by_default():
    model = wells(lambda: pm.Binomial("seen", pm.DiscreteUniform("n", 0, 1000), 0.1, observed=30))
    options = zoo.QUICK | {"draws": 1000, "until_converged": False}
    counts = ac.calibrate(6, model=model, random_seed=1, progressbar=False, sample_kwargs=options)["posterior"]["n"]
    assert az.ess(counts.values) > 50
    assert float(counts.std()) == pytest.approx(np.sqrt(31 * 0.9) / 0.1, rel=0.3)  # A negative binomial's.


@pytest.mark.skipif(compat.PYMC_5, reason="PyMC 5 cannot use zarr 3")
def test_a_zarr_trace_gives_an_ordinary_result(tmp_path):
    pytest.importorskip("zarr")
    options = SHORT | {"trace": ZarrTrace(store=str(tmp_path / "draws.zarr"))}
    idata = ac.calibrate(6, model=wells(), random_seed=1, progressbar=False, sample_kwargs=options)
    assert not idata["sample_stats"]["diverging"].any()
    assert float(idata["posterior"]["k"].mean()) == pytest.approx(1.0, abs=0.01)


@pytest.mark.slow
def test_a_blackjax_that_pymc_cannot_call_is_refused_before_any_run(monkeypatch):
    blackjax = pytest.importorskip("blackjax")
    monkeypatch.delattr(blackjax.progress_bar, "gen_scan_fn", raising=False)
    runs = []
    with pytest.raises(ValueError, match=r"blackjax<1\.6"):
        ac.calibrate(6, model=wells(fn=lambda k: runs.append(k)), sample_kwargs={"nuts_sampler": "blackjax"})
    assert not runs
