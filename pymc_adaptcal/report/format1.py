"""Reading a result of format 1, whose `emulator` group holds all, for one simulator."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.findings import jump_remarks
from pymc_adaptcal.emulator import KINDS
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.region import Barrier
from pymc_adaptcal.report.access import by_draw, unpacked
from pymc_adaptcal.report.schema import Assessment, Chains, Emulated, Field
from pymc_adaptcal.spec.signature import Signature


def read(group: xr.Dataset, design: xr.Dataset) -> tuple[Assessment, Emulated]:
    facts, fence, field, scale = (unpacked(group, part) for part in ("facts", "fence", "field", "prior_scale"))
    doubts = tuple(Doubt(*doubt) for doubt in json.loads(group.attrs["doubts"]))
    assessment = Assessment(
        doubts=doubts,
        remarks=tuple(jump_remarks(str(facts["jump"]), doubts)),
        kl_estimate=float(facts["kl_estimate"]),
        stray_mass=float(facts["stray_mass"]),
        best_misfit=float(facts["best_fit"]),
        n_data=int(facts["n_data"]),
        fixed_noise=bool(facts["fixed_noise"]),
        basin_log_mass=facts["basin_log_mass"],
        basin_confirmed=facts["basin_confirmed"],
        barrier=Barrier(fence["weights"], float(fence["limit"])) if fence else None,
        chains=Chains(facts["r_hat"], facts["ess"], facts["divergences"]),
        free=(),
        observed=(),
    )
    arrays = unpacked(group, "emulator")
    good = design.isel(run=design["status"].values == "ok")
    good = good.isel(run=slice(len(facts["misfits"])))  # Verification may have added runs since.
    return assessment, Emulated(
        emulator=KINDS["gp"].from_arrays(_signature(group), arrays | {"ids": _ids(good, arrays)}),
        theta=by_draw(group, "theta"),
        components=by_draw(group, "components"),
        prior=_prior(facts["prior_quantiles"]),
        scale=Scale(scale["log"], scale["center"], scale["width"]),
        spread=facts["basin_cov"],
        run_ids=good["run"].values,
        misfits=facts["misfits"],
        precision=facts["precision"],
        observer=np.full(len(facts["precision"]), -1),
        field=Field(field["index"], field["values"], field["noise"], field["residuals"], field["resolution"]),
    )


def _signature(group: xr.Dataset) -> Signature:
    described = json.loads(group.attrs["signature"])
    return Signature(
        name=described["name"],
        parameters={name: tuple(shape) for name, shape in described["parameters"].items()},
        shape=tuple(described["shape"]),
        x=unpacked(group, "signature").get("x"),
        pointwise=described["pointwise"],
        transform=described["transform"],
        version=described["version"],
    )


def _ids(good: xr.Dataset, arrays: Mapping[str, Array]) -> Array:
    """The emulator's runs were kept in an order of its own, without their ids."""
    theta = good["theta"].values
    sites = good["x"].values.reshape(len(theta), -1) if "x" in good else theta[:, :0]
    inputs = np.hstack([Scale.from_arrays(arrays, "scale")(theta), Scale.from_arrays(arrays, "site_scale")(sites)])
    distances = cdist(np.hstack([arrays["process_u"], arrays["process_sites"]]), inputs)
    return good["run"].values[linear_sum_assignment(distances)[1]]


def _prior(quantiles: Array) -> Array:
    """Draws with these evenly spaced quantiles. Correlations were not kept, so the parameters are independent."""
    kept = np.linspace(0.0, 1.0, len(quantiles))
    levels = np.linspace(0.0, 1.0, 20 * (len(quantiles) - 1) + 1)
    draws = np.column_stack([np.interp(levels, kept, column) for column in quantiles.T])
    return np.random.default_rng(0).permuted(draws, axis=0)
