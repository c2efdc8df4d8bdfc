"""The measurements as the simulators' outputs see them, for reports that have no model."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.report.outputs import part_outputs, thinned
from pymc_adaptcal.report.schema import Field
from pymc_adaptcal.spec.layout import Layout

MAX_SHOWN = 600
"""More outputs than a plot can show."""
_MAX_NUMBERS, _CHUNK = 10_000_000, 2**20


def field_data(observation: Observation, layout: Layout, observer: Array, prediction: Array) -> list[Field]:
    """Each simulator's, for the model's flat output as predicted."""
    size = len(prediction)
    most = int(np.clip(_MAX_NUMBERS // max(size, len(observation.data)), 20, MAX_SHOWN))
    index = _chosen(layout, observation.precision > 0, observer, most)
    columns = np.empty((len(index), len(observation.data)))
    step = 1 + _CHUNK // size
    for first in range(0, len(index), step):
        columns[first : first + step] = observation.whiten(1.0 * (index[first : first + step, None] == np.arange(size)))
    lengths = np.sqrt(np.vecdot(columns, columns))
    index = index[lengths > 0]
    resolution = 1.0 / lengths[lengths > 0]
    columns = columns[lengths > 0]
    columns *= resolution[:, None]
    residuals = columns @ (observation.data - observation.whiten(prediction[None])[0])

    sizes, axes = np.linalg.eigh(columns @ columns.T)
    axes = axes[:, sizes > 1e-11]
    sizes = sizes[sizes > 1e-11]
    unit = np.where((axes**2).sum(axis=1) > 1.0 - 1e-6, resolution, np.nan)
    values = prediction[index] + unit * (axes @ (residuals @ axes / sizes))
    noise = unit * np.sqrt(axes**2 @ (1.0 / sizes))
    shares = [(own.start, (own.start <= index) & (index < own.stop)) for own in layout.outputs]
    return [Field(index[k] - start, values[k], noise[k], residuals[k], resolution[k]) for start, k in shares]


def _chosen(layout: Layout, seen: Array, observer: Array, most: int) -> Array:
    """About so many observed outputs. A long output or group crowds out no short one, and members are kept whole."""
    strata = []
    for signature, own in zip(layout.signatures, layout.outputs, strict=True):
        for places in part_outputs(signature).values():
            rows = own.start + places.reshape(len(places) if signature.members else 1, -1)
            kinds = observer[rows]
            if signature.catalogue:
                groups = np.array([signature.catalogue.output_groups])
                kinds = groups if len(set(groups[seen[rows]])) <= most else kinds
            for kind in np.unique(kinds[seen[rows]]):
                strata.append((rows, seen[rows] & (kinds == kind)))
    chosen = [np.empty(0, int)]
    for left, (rows, wanted) in enumerate(sorted(strata, key=lambda stratum: stratum[1].sum()), -len(strata)):
        share = max((most - sum(map(len, chosen))) // -left, 4)
        kept = thinned(np.flatnonzero(wanted.any(axis=1)), max(share // wanted.sum(axis=1).max(), 12))
        chosen.append(thinned(rows[kept][wanted[kept]], share))
    return np.sort(np.concatenate(chosen))
