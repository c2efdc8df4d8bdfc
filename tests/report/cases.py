"""Small calibrations, each sound or with one known fault."""

import lzma
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_adaptcal as ac
from pymc_adaptcal.report.groups import FORMAT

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


CASES = {
    "healthy": (decay_model, 25),
    "starved": (decay_model, 5),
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
    "wide": (wide_model, 60),
}


def calibrated(name, **sampling):
    """A case's result, and every warning that making it gave."""
    build, budget = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ac.CalibrationWarning)
        options = {"random_seed": 1, "progressbar": False, "sample_kwargs": SAMPLING | sampling}
        return ac.calibrate(budget, model=build(), **options), caught


if __name__ == "__main__":
    result, _ = calibrated("healthy", draws=20, var_names=["height", "rate"], idata_kwargs={"log_likelihood": False})
    with tempfile.TemporaryDirectory() as folder:
        result.to_netcdf(str(path := Path(folder, "result.nc")))
        Path(__file__).with_name(f"format_{FORMAT}.nc.xz").write_bytes(lzma.compress(path.read_bytes()))
