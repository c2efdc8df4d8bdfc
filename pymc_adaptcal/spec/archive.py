"""Runs that were made elsewhere, checked and put into the ledger's form."""

from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.labels import as_floats
from pymc_adaptcal.spec.outcome import Outcome, judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import ADDED, Run, new_run
from pymc_adaptcal.spec.signature import Signature


def archived_runs(signature: Signature, params: Any, outputs: Any, x: Any = None) -> list[Run]:
    """One run for each row. A pointwise archive without `x` holds whole outputs, at the field sites."""
    theta = signature.pack(params)
    try:
        outputs = as_floats(outputs)
    except (TypeError, ValueError) as error:
        raise ValueError(f"outputs must be an array of numbers, one row for each run: {error}") from error

    if not signature.pointwise:
        if x is not None and identify(signature)["x"] != identify(Signature("", {}, (), x))["x"]:
            raise ValueError(f"Simulator {signature.name!r} is not pointwise, so runs must be at its own x.")
        sites: Any = [None] * len(theta)
    elif x is None:
        hint = " Or give x, the site of each run."
        outputs = _rows(outputs, len(theta), signature.shape, hint)
        outputs = outputs[:, np.unique(signature.site_index, return_index=True)[1]]
        sites = np.tile(signature.sites, (len(theta), 1))
        theta, outputs = theta.repeat(len(signature.sites), 0), outputs.reshape(-1, *signature.run_shape)
    else:
        sites = signature.as_sites(x)
        if len(sites) != len(theta) and 1 not in (len(sites), len(theta)):
            raise ValueError(f"x has {len(sites)} sites, but params has {len(theta)} runs.")
        count = max(len(sites), len(theta))
        sites, theta = (np.broadcast_to(array, (count, array.shape[1])) for array in (sites, theta))

    outputs = _rows(outputs, len(theta), signature.run_shape)
    return [_run(signature, *row) for row in zip(theta, sites, outputs, strict=True)]


def _rows(outputs: Array, count: int, shape: tuple[int, ...], hint: str = "") -> Array:
    """`outputs` as (count, *shape). Rows may be flat, as in a table, and a single run needs no row."""
    size = int(np.prod(shape))
    accepted = [(count, *shape), (count, size), *[(count,)] * (size == 1), *[shape] * (count == 1)]
    if outputs.shape not in accepted:
        raise ValueError(f"outputs has shape {outputs.shape}, but {count} runs need {accepted[0]}.{hint}")
    return outputs.reshape(accepted[0])


def _run(signature: Signature, theta: Array, site: Array | None, output: Array) -> Run:
    if np.isfinite(theta).all():
        outcome = judge(output, Expected.of(signature))
    else:
        outcome = Outcome("failed", None, "The parameters hold NaN or infinity.")
    return new_run(
        signature,
        0,
        theta,
        site,
        status=outcome.status,
        output=outcome.output,
        message=outcome.message,
        source=ADDED,
    )
