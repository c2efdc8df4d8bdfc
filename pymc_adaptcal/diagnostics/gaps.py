"""Whether the posterior rests on values that the simulator does not produce there."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.diagnostics.boundary import beyond_boundary
from pymc_adaptcal.diagnostics.codes import MORE_RUNS, Doubt
from pymc_adaptcal.emulator import Block

_MAX_PATTERNS = 64
"""A boundary is sought for at most so many sets of runs that lack a value, the largest first."""
_ENDED = (
    "If the data show that it had not ended, rule those parameters out with the prior, or return where it ends as an "
    "output and put a likelihood on that. If not, let the solver run on past the ending, or leave the last data out."
)


def gap_doubts(fit: Fit) -> Iterator[Doubt]:
    for table, block in zip(fit.tables, fit.suite, strict=True):
        if table.gaps.any() and (share := _lacking(fit, table, block).mean()) > settings.MUCH_MISSING:
            yield Doubt(
                "missing_outputs",
                f"{share:.0%} of the posterior needs an observed value that runs of {table.signature.name!r} there "
                "leave out, so it rests on the emulator's guess.",
                _ENDED if table.signature.partial else f"Those runs were added with fewer values. {MORE_RUNS}",
            )


def failing_share(fit: Fit, simulator: int) -> float:
    """How much of the posterior lies where runs fail, taking the calls in turn."""
    table = fit.tables[simulator]
    theta = fit.reported_theta[:, fit.problem.layout.columns[simulator]]
    query = table.signature.calls.query(theta)
    domain = table.domain
    ended = [run for run in table.made if run.finished and run.level == "fine"]
    failed = np.array([run.status != "ok" for run in ended], bool)
    if not failed.any():
        return 0.0
    beyond = beyond_boundary(domain.scaled(domain.query(ended)), failed, domain.scaled(query))
    return float(np.mean(beyond | (table.feasibility(query) < settings.INFEASIBLE)))


def _lacking(fit: Fit, table: Table, block: Block) -> Array:
    """Which draws need an observed value that runs there leave out."""
    signature = table.signature
    count = len(fit.reported_theta)
    # Only what is observed of a call counts for it.
    needed = np.zeros((len(signature.calls), signature.run_size), bool)
    observed = block.by_row(fit.observation.precision) > 0
    np.logical_or.at(needed, signature.site_index, observed)
    # A coarse model may end elsewhere than the simulator does.
    rows = ~table.inputs.coarse | table.inputs.coarse.all()
    inputs = table.domain.scaled(table.inputs[rows])
    draws = table.domain.scaled(signature.calls.query(fit.reported_theta[:, block.columns]))
    # Near is measured along the posterior's own axes, since the runs that matter lie within it.
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-6 * sizes[-1] + 1e-30))
    nearest = cdist(draws @ whiten, inputs @ whiten).argsort(axis=1)[:, : settings.GAP_NEIGHBOURS]

    patterns, pattern_of = np.unique(table.gaps[rows] & needed.any(axis=0), axis=1, return_inverse=True)
    counts = patterns.sum(axis=0)
    lacking = np.zeros(count, bool)
    tried = [k for k in np.argsort(-counts, kind="stable")[:_MAX_PATTERNS] if counts[k] > 1]
    for k, gaps in enumerate(patterns.T):
        missing = gaps[nearest].all(axis=1)
        if k in tried and signature.partial:
            missing |= beyond_boundary(inputs, gaps, draws, len(tried))
        lacking |= (missing.reshape(count, -1) & needed[:, pattern_of.ravel() == k].any(axis=1)).any(axis=1)
    return lacking
