"""Fitting a hierarchy's coordinates to how much the data say of each member."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling.frames import Frame
from pymc_adaptcal.posterior.region import Basin

_PROBES = 200
"""So many random gradients give each curvature to a tenth."""


def may_centre(density: Density, basins: Sequence[Basin]) -> bool:
    """Hops and Laplace's approximation are in the model's own coordinates, and a rounded entry has no curvature."""
    own = any(basin.hops or basin.laplace for basin in basins)
    return bool(density.centring.offsets) and not own and not density.rounded.any()


def centre(density: Density, basins: Sequence[Basin], frame: Frame, rng: np.random.Generator) -> list[Basin]:
    """Centre the density in place, as far as the first basin's `frame` asks. Gives the basins in its coordinates."""
    curvatures = np.zeros(len(frame.center))
    curvatures[: density.size] = np.mean(frame.root.push(rng.standard_normal((_PROBES, density.size))) ** 2, axis=0)
    if curvatures[density.mask(density.centring.offsets)].max() < settings.CENTRED_CURVATURE:
        return list(basins)
    vectors = [[density.place(point, frame.center) for point in basin.points] for basin in basins]
    points = [[density.unflatten(vector) for vector in own] for own in vectors]
    density.centre(vectors[0], curvatures)
    return [
        replace(basin, points=np.array([density.flatten(point)[: basin.points.shape[1]] for point in own]))
        for basin, own in zip(basins, points, strict=True)
    ]
