"""What the paper's strategies have in common."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.policy import Policy
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.query import Query


class PaperPolicy(Policy):
    """They minimise one deterministic simulator's sum of squares over one θ."""

    def check(self, layout: Layout) -> None:
        signature = layout.signatures[0]
        if len(layout.signatures) > 1 or layout.has_members or signature.coarse or signature.stochastic:
            raise ValueError(
                "The paper's strategies need one simulator at one θ: not several, parameters in `each`, `coarse` or "
                "`stochastic`. Use strategy='kl'."
            )


def feasibility(table: Table, theta: Array) -> Array:
    """The probability of success at each θ, judged at the middle of the sites."""
    return table.feasibility(Query.fine(theta, np.tile(table.signature.sites.mean(axis=0), (len(theta), 1))))
