"""Small calibrations, each sound or with one known fault."""

import lzma
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_adaptcal as ac
from pymc_adaptcal.report.groups import read_result, result_groups
from pymc_adaptcal.report.schema import Chains

TIMES = np.linspace(0.1, 4.0, 24)
NOISE = 0.03
SAMPLING = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "compute_convergence_checks": False}


def decay(times, height, rate, idle=None):
    return height * np.exp(-rate * times)


def switching(times, height, rate):
    """As a solver that changes its mesh at one rate, which lies within the posterior."""
    return decay(times, height, rate) + 0.04 * np.cos(5 * times) * (1.0 if rate > 0.8 else -1.0)


def fragile(times, height, rate):
    if rate > 1.5:
        raise RuntimeError("no convergence")
    return decay(times, height, rate)


def two_species(times, height, rate):
    first = fragile(times, height, rate)
    return np.column_stack([first, height - first])


def errors(size=TIMES.size):
    return np.random.default_rng(3).normal(0.0, NOISE, size)


def decay_model(fn=decay, *, rate=0.8, noise=NOISE, idle=False):
    with pm.Model() as model:
        params = [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)]
        params += [pm.Uniform("idle", 0.0, 1.0)] if idle else []
        y = ac.Simulator("y", fn, params, x=TIMES)
        pm.Normal("z", y, noise, observed=decay(TIMES, 2.0, rate) + errors())
    return model


def logged_model():
    """Two positive series, with unknown relative noise and a region where the simulator fails."""
    data = np.log(two_species(TIMES, 2.0, 0.8)) + errors((TIMES.size, 2))
    with pm.Model(coords={"time": TIMES, "species": ["parent", "daughter"]}) as model:
        params = [pm.LogNormal("height", 0.5, 1.0), pm.Uniform("rate", 0.2, 2.0)]
        y = ac.Simulator("y", two_species, params, x=TIMES, dims=("time", "species"), transform="log")
        pm.Normal("z", pm.math.log(y), pm.HalfNormal("noise", 0.1), observed=data)
    return model


def single_model():
    """One parameter, one site a run."""
    x = np.linspace(0.1, 0.9, 5)
    with pm.Model() as model:
        y = ac.Simulator("y", lambda x, k: np.sin(k * x), [pm.Uniform("k", 1.0, 4.0)], x=x, pointwise=True)
        pm.Normal("z", y, NOISE, observed=np.sin(2.5 * x) + errors(5))
    return model


def curves_model():
    """One experiment's curve a run, with an unknown offset and a gap in the data."""
    doses = np.array([1.0, 1.5, 2.0])

    def curve(dose, rate):
        return decay(TIMES, dose, rate)

    data = np.array([curve(dose, 0.8) for dose in doses]) + 0.1 + errors((3, TIMES.size))
    with pm.Model() as model:
        y = ac.Simulator("y", curve, [pm.Uniform("rate", 0.2, 2.0)], x=doses, pointwise=True, shape=data.shape)
        pm.Normal("z", y[:, :18] + pm.Normal("offset", 0.0, 0.1), NOISE, observed=data[:, :18])
    return model


def scalar_model():
    with pm.Model() as model:
        y = ac.Simulator("y", lambda k: k + k**3, [pm.Normal("k")], shape=())
        pm.Normal("z", y, 0.1, observed=2.0)
    return model


def confounded_model():
    with pm.Model() as model:
        params = [pm.Normal("base", 2.0, 1.0), pm.Normal("share", 0.0, 0.2)]
        y = ac.Simulator("y", lambda times, base, share: decay(times, base + share, 0.8), params, x=TIMES)
        pm.Normal("z", y, NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
    return model


def robust_model():
    data = decay(TIMES, 2.0, 0.8) + errors() + 0.6 * (np.arange(TIMES.size) == 12)
    with pm.Model() as model:
        y = ac.Simulator("y", decay, [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)], x=TIMES)
        pm.StudentT("z", nu=4, mu=y, sigma=NOISE, observed=data)
    return model


def wide_model(count=20):
    loadings = np.random.default_rng(0).normal(size=(40, count))
    with pm.Model() as model:
        y = ac.Simulator("y", lambda b: loadings @ b, [pm.Normal("b", shape=count)], shape=40)
        pm.Normal("z", y, 10 * NOISE, observed=loadings @ np.linspace(-1, 1, count) + 10 * errors(40))
    return model


def members_model(count=5):
    """Each subject has its own rate and a known dose."""
    rng = np.random.default_rng(1)
    doses, rates = rng.choice([1.0, 2.0], count), 0.8 * np.exp(rng.normal(0.0, 0.2, count))
    data = decay(TIMES[::3], doses[:, None], rates[:, None]) + errors((count, 8))
    with pm.Model(coords={"subject": [f"s{i}" for i in range(count)], "time": TIMES[::3]}) as model:
        each = {"rate": pm.LogNormal("rate", np.log(0.8), 0.3, dims="subject"), "height": doses}
        y = ac.Simulator("y", decay, [], x=TIMES[::3], each=each, dims=("subject", "time"))
        pm.Normal("z", y, NOISE, observed=data)
    return model


def gauges(times, height, rate):
    """A curve that ends at a cut-off, and a total in other units."""
    level = decay(times, height, rate)
    return {"level": np.where(level > 0.05, level, np.nan), "total": 1000.0 * height / rate}


def outputs_model():
    outputs = {"level": ac.Output(dims="time"), "total": ac.Output(shape=(), transform="log")}
    with pm.Model(coords={"time": TIMES}) as model:
        params = [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)]
        y = ac.Simulator("y", gauges, params, x=TIMES, outputs=outputs, partial=True)
        pm.Normal("levels", y["level"], NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
        pm.Normal("totals", pm.math.log(y["total"]), 0.05, observed=np.log(2450.0))
    return model


def units_model():
    """One vector that holds kelvin and then hertz."""

    def both(height, rate):
        return np.append(280.0 + decay(TIMES, height, rate), 1e4 * rate * np.arange(1, 4))

    with pm.Model() as model:
        y = ac.Simulator("y", both, [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)], shape=27)
        pm.Normal("kelvin", y[:24], NOISE, observed=both(2.0, 0.8)[:24] + errors())
        pm.Normal("hertz", y[24:], 300.0, observed=both(2.0, 0.8)[24:] + 1e4 * errors(3))
    return model


def several_model():
    """Two simulators share `rate`, and each has another `height`."""
    with pm.Model() as model:
        rate = pm.Uniform("rate", 0.2, 2.0)
        for name, height, cost in (("near", 2.0, 1.0), ("far", 1.0, 0.25)):
            params = {"height": pm.Uniform(f"{name}_height", 0.5, 4.0), "rate": rate}
            y = ac.Simulator(name, decay, params, x=TIMES, cost=cost)
            pm.Normal(f"{name}_z", y, NOISE, observed=decay(TIMES, height, 0.8) + errors())
    return model


def coarse_model():
    def rough(times, height, rate):
        return height * (1.0 + rate * times / 8) ** -8.0

    with pm.Model() as model:
        params = [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)]
        y = ac.Simulator("y", decay, params, x=TIMES, coarse=ac.Coarse(rough, cost=0.125))
        pm.Normal("z", y, NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
    return model


def jacobian_model():
    def with_slopes(times, height, rate):
        y = decay(times, height, rate)
        return y, np.column_stack([y / height, -times * y])

    with pm.Model() as model:
        params = [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)]
        y = ac.Simulator("y", with_slopes, params, x=TIMES, jacobian=True)
        pm.Normal("z", y, NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
    return model


SCATTER = 0.1


def shaky(times, height, rate, seed, size=SCATTER):
    return decay(times, height, rate) + np.random.default_rng(seed).normal(0.0, size, len(times))


def stochastic_model(kind=True):
    with pm.Model() as model:
        params = [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)]
        y = ac.Simulator("y", shaky, params, x=TIMES[::4], stochastic=kind)
        pm.Normal("z", y, NOISE, observed=shaky(TIMES[::4], 2.0, 0.8, 5, SCATTER * (kind is True)) + errors(6))
    return model


CASES = {
    "healthy": (decay_model, 25),
    "starved": (decay_model, 5),
    "unstarted": (decay_model, 3),
    "jump": (lambda: decay_model(switching), 40),
    "overstated": (lambda: decay_model(noise=NOISE / 10), 30),
    "excluded": (lambda: decay_model(rate=2.6), 30),
    "idle": (lambda: decay_model(idle=True), 35),
    "logged": (logged_model, 30),
    "single": (single_model, 25),
    "curves": (curves_model, 25),
    "scalar": (scalar_model, 15),
    "confounded": (confounded_model, 20),
    "robust": (robust_model, 25),
    "wide": (wide_model, 45),
    "members": (members_model, 20),
    "crowd": (lambda: members_model(120), 24),
    "outputs": (outputs_model, 20),
    "units": (units_model, 16),
    "several": (several_model, 18),
    "coarse": (coarse_model, 10),
    "jacobian": (jacobian_model, 8),
    "stochastic": (stochastic_model, 120),
    "mean": (lambda: stochastic_model("mean"), 120),
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def emulator_of(idata):
    return read_result(idata).one(None).emulator


def draws_of(idata):
    return read_result(idata).one(None).draws


def calibration(name):
    build, budget = CASES[name]
    return ac.Calibration(build(), random_seed=1).run(budget, progressbar=False)


def calibrated(name, **sampling):
    """A case's sampled result, and every warning that making it gave."""
    build, budget = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ac.CalibrationWarning)
        options = {"random_seed": 1, "progressbar": False, "sample_kwargs": SAMPLING | sampling}
        return ac.calibrate(budget, model=build(), **options), caught


def unsampled(calibration, theta=None):
    """A result that costs no sampler: its draws are the design's particles, or `theta` of the only simulator."""
    result = calibration._interim()
    if theta is not None:
        ((name, own),) = result.simulators.items()
        own = replace(own, theta=theta[None], components=own.emulator.field.mean(theta)[None])
        result = replace(result, simulators={name: own})
    posterior = xr.Dataset({"draws": (("chain", "draw", "parameter"), result.parameters.draws[None])})
    posterior = posterior.assign_coords(chain=[0], draw=np.arange(posterior.sizes["draw"]))
    assessment = replace(result.assessment, chains=Chains(np.ones(1), np.full(1, 1000.0), np.zeros(1)))
    groups = result_groups(replace(result, assessment=assessment, posterior=posterior))
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def saved_and_loaded(idata):
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(path := str(Path(folder, "result.nc")))
        return _read(path)


def format_1(name):
    """A result that release 0.1.0 made."""
    with tempfile.TemporaryDirectory() as folder:
        packed = Path(__file__).with_name("format_1") / f"{name}.nc.xz"
        (path := Path(folder, "result.nc")).write_bytes(lzma.decompress(packed.read_bytes()))
        return _read(str(path))


def _read(path):
    idata = az.from_netcdf(path)
    for group in idata.children.values() if isinstance(idata, xr.DataTree) else idata.values():
        group.load().close()
    return idata
