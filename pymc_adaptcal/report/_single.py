"""One simulator's share of a result, for the reports that take no other."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_adaptcal.report.access import read_group as read_group
from pymc_adaptcal.report.groups import read_result

PRIOR_LEVELS = np.linspace(0.0, 1.0, 201)


def read_emulator(idata: Any) -> Any:
    return read_result(idata).one(None).emulator


def read_barrier(idata: Any) -> Any:
    return read_result(idata).assessment.barrier


def read_prior_scale(idata: Any) -> Any:
    return read_result(idata).one(None).scale


def read_field(idata: Any) -> Any:
    return asdict(read_result(idata).one(None).field)


def read_draws(idata: Any, name: str = "theta") -> Any:
    own = read_result(idata).one(None)
    return own.draws if name == "theta" else own.component_draws


def read_facts(idata: Any) -> Any:
    result = read_result(idata)
    own, a = result.one(None), result.assessment
    facts = {"misfits": own.misfits, "basin_cov": own.spread, "precision": own.precision, "best_fit": a.best_misfit}
    return vars(a) | vars(a.chains) | facts | {"prior_quantiles": np.quantile(own.prior, PRIOR_LEVELS, axis=0)}
