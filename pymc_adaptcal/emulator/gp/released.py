"""Readers for the emulators in results of formats 1 and 2, which had a layout for each kind of simulator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.kernels import Correction, Kernel
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points, Rows, covariance
from pymc_adaptcal.emulator.gp.solvers import Inducing
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.scatter import ChainScatter
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature

Arrays = Mapping[str, Any]

_NO_SITES = Scale.of_sites(np.empty((1, 0)))


class LayoutReader(NamedTuple):
    read: Callable[[Signature, Arrays], GPEmulator]

    def from_arrays(self, signature: Signature, arrays: Arrays) -> GPEmulator:
        return self.read(signature, arrays)


def _plain(signature: Signature, arrays: Arrays) -> GPEmulator:
    kernel = Kernel(
        shape=str(arrays["correlation_kernel"]),
        site_shape=str(arrays["correlation_site_kernel"]),
        metric=arrays["correlation_metric"],
        warp=arrays["correlation_warp"],
        site_lengths=arrays["correlation_site_scales"],
        constant=float(arrays["correlation_constant"]),
        main_effect=float(arrays["correlation_floor"]),
        site_main_effect=float(arrays["correlation_site_floor"]),
    )
    points = Points.fine(arrays["process_u"], arrays["process_sites"])
    coefficients = arrays["process_coefficients"]
    rows = Rows.of_values(points, arrays["process_values"], arrays["process_nuggets"])
    process = ConditionedGP.exact(kernel, rows, len(coefficients) > 1, coefficients)
    scale = Scale.from_arrays(arrays, "scale")
    site_scale = Scale.from_arrays(arrays, "site_scale")
    inputs = Query.fine(scale.inverse(points.u), site_scale.inverse(points.sites))
    basis = Basis.from_arrays(arrays)
    variances = arrays["process_variances"]
    return GPEmulator(signature, scale, site_scale, basis, process, variances, arrays["ids"], inputs)


def _levels(signature: Signature, arrays: Arrays) -> GPEmulator:
    """The fine runs' values were saved less their shift."""
    kernel = _kernel(*(arrays[f"correlation_{name}"] for name in ("kernel", "metric", "warp")))
    kernel = replace(kernel, correction=Correction(*map(float, arrays["correction"])))
    points = replace(_points(arrays), coarse=arrays["coarse"].astype(bool))
    shift = arrays["shift"]
    rows = Rows.of_values(points, arrays["values"] + np.outer(~points.coarse, shift), arrays["nuggets"])
    return _of_one_call(signature, arrays, ConditionedGP.exact(kernel, rows, False, np.array([0.0 * shift, shift])))


def _gradients(signature: Signature, arrays: Arrays) -> GPEmulator:
    """The gradients were saved along the features."""
    metric = arrays["metric"]
    values = arrays["process_values"]
    points = _points(arrays)
    points = replace(points, sloped=np.isin(np.arange(len(points)), arrays["process_rows"]))
    gradients = metric @ arrays["process_gradients"]
    rows = Rows(points, values, arrays["process_nuggets"], gradients, arrays["process_gradient_nuggets"])
    kernel = _kernel(arrays["process_kernel"], metric, np.zeros(len(metric)))
    return _of_one_call(signature, arrays, ConditionedGP.exact(kernel, rows, False, 0.0 * values[:1]))


def _stochastic(signature: Signature, arrays: Arrays) -> GPEmulator:
    """The weights were saved for a kernel of unit amplitude."""
    signal = float(arrays["mean_signal"])
    values = arrays["values"]
    kernel = replace(_kernel(*(arrays[f"mean_{name}"] for name in ("kernel", "metric", "warp"))), amplitude=signal)
    centres = Points.fine(arrays["mean_centres"], np.empty((len(arrays["mean_centres"]), 0)))
    factor = arrays["mean_reducer"] / np.sqrt(signal)
    solver = Inducing(
        factor=factor,
        unexplained=np.maximum(1.0 - np.vecdot(factor.T @ covariance(kernel, centres, centres), factor.T), 0.0),
        kriging_weights=arrays["mean_weights"] / signal,
        ratios=np.ones(values.shape[1]),
        errors=arrays["errors"],
        error_variances=arrays["error_variances"],
    )
    chain = ChainScatter.from_arrays(Scale.from_arrays(arrays, "scale"), _NO_SITES, arrays)
    rows = Rows.of_values(_points(arrays), values, chain.size(Query.fine(arrays["theta"])))
    process = ConditionedGP(kernel, rows, False, 0.0 * values[:1], solver, centres)
    return replace(_of_one_call(signature, arrays, process), chain=chain)


def _kernel(shape: Any, metric: Array, warp: Array) -> Kernel:
    return Kernel(str(shape), str(shape), metric, warp, np.empty(0))


def _points(arrays: Arrays) -> Points:
    return Points.scaled(Query.fine(arrays["theta"]), Scale.from_arrays(arrays, "scale"), _NO_SITES)


def _of_one_call(signature: Signature, arrays: Arrays, process: ConditionedGP) -> GPEmulator:
    scale = Scale.from_arrays(arrays, "scale")
    basis = Basis.from_arrays(arrays)
    inputs = replace(Query.fine(arrays["theta"]), coarse=process.rows.points.coarse)
    return GPEmulator(signature, scale, _NO_SITES, basis, process, arrays["variances"], arrays["ids"], inputs)


READERS = {
    "gp": LayoutReader(_plain),
    "levels": LayoutReader(_levels),
    "gradients": LayoutReader(_gradients),
    "stochastic": LayoutReader(_stochastic),
}
