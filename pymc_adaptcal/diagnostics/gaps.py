"""Whether the posterior rests on values that a partial simulator does not produce there."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt

_NEIGHBOURS = 3
"""A value is missing at a draw if so many of the nearest runs all lack it. One run may lack it by chance."""


def gap_doubts(fit: Fit) -> Iterator[Doubt]:
    for table, block in zip(fit.tables, fit.suite, strict=True):
        if not table.gaps.any():
            continue
        signature, count = table.signature, len(fit.reported_theta)
        # Only what is observed of a call counts for it.
        needed = np.zeros((len(signature.calls), signature.run_size), bool)
        observed = fit.observation.precision[block.outputs].reshape(-1, signature.run_size) > 0
        np.logical_or.at(needed, signature.site_index, observed)
        draws = table.domain.scaled(signature.calls.query(fit.reported_theta[:, block.columns]))
        # Near is measured along the posterior's own axes, since the runs that matter lie within it.
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        whiten = axes / np.sqrt(np.maximum(sizes, 1e-6 * sizes[-1] + 1e-30))
        nearest = cdist(draws @ whiten, table.domain.scaled(table.inputs) @ whiten).argsort(axis=1)[:, :_NEIGHBOURS]
        lacking = np.array([table.gaps[rows].all(axis=0) for rows in nearest]).reshape(count, *needed.shape) & needed
        if (share := lacking.any(axis=(1, 2)).mean()) > 0.1:
            yield Doubt(
                "missing_outputs",
                f"{share:.0%} of the posterior needs an observed value that runs of {signature.name!r} there leave "
                "out, so it rests on the emulator's guess.",
                "Leave the last data before the ending out, or let the solver run on past it. If you measured when it "
                "ends, return that as an output.",
            )
