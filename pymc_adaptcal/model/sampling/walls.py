"""Guards for the latent form. Its runs are chosen for a smooth stand-in, which knows nothing of hard limits on y."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.posterior.region import Basin

_SMOOTH = (
    "Runs are chosen by the likelihood's slope in y, so replace a hard limit on y by a steep smooth penalty, and "
    'use transform="log" for an output that must be positive. add_runs keeps the runs so far.'
)
_PROBES = 40
"""If the likelihood allows so many particles of a basin, the rest are not tried."""


def within_walls(density: Density, basin: Basin, others: Array) -> Basin:
    """The basin with only the mass that the likelihood allows, and the particles that hold it.

    `others` is a vector that gives the entries which the particles lack.
    """

    def allows(points: Array) -> Array:
        return np.isfinite([density(density.place(point, others))[0] for point in points])

    if allows(basin.points[:_PROBES]).all():
        return basin
    allowed = allows(basin.points)
    return replace(basin, points=basin.points[allowed], log_mass=basin.log_mass + np.log(allowed.mean()))


def doubts_of_share(share: float) -> Iterator[Doubt]:
    """`share` is how much of the basins' mass the likelihood allows."""
    if not share:
        raise ValueError(f"The likelihood is zero wherever the runs fit the data best. {_SMOOTH}")
    if share < settings.MIN_ALLOWED:
        cause = f"The likelihood is zero on {1 - share:.1%} of the region that the runs were chosen for."
        yield Doubt("walls", cause, _SMOOTH)
