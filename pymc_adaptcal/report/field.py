"""The field data as the simulator's outputs see them, for reports that have no model."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.target import Observation

MOST_SHOWN = 600
"""More outputs than a plot can show."""
_MOST_NUMBERS, _CHUNK = 10_000_000, 2**20


def thinned(items: Array, most: int) -> Array:
    """At most so many of the items, evenly spread."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def field_data(observation: Observation, prediction: Array) -> dict[str, Array]:
    """The data at some of the observed outputs, listed in `index`, on the emulator's scale.

    `values` are the outputs that would match the data exactly, and `noise` their standard deviations. Both
    are NaN where the data do not fix an output alone, as when only a sum is observed. `residuals` hold what
    each output lacks of the data while the others stay at `prediction`, in units of `resolution`. So they are
    standard normal under a good fit, however the noise is correlated.
    """
    size = len(prediction)
    most = int(np.clip(_MOST_NUMBERS // max(size, len(observation.data)), 20, MOST_SHOWN))
    index = thinned(np.flatnonzero(observation.precision > 0), most)
    columns = np.empty((len(index), len(observation.data)))
    step = 1 + _CHUNK // size
    for first in range(0, len(index), step):
        columns[first : first + step] = observation.whiten(1.0 * (index[first : first + step, None] == np.arange(size)))
    lengths = np.sqrt(np.vecdot(columns, columns))
    index, resolution = index[lengths > 0], 1.0 / lengths[lengths > 0]
    columns = columns[lengths > 0]
    columns *= resolution[:, None]
    residuals = columns @ (observation.data - observation.whiten(prediction[None])[0])

    sizes, axes = np.linalg.eigh(columns @ columns.T)
    sizes, axes = sizes[sizes > 1e-11], axes[:, sizes > 1e-11]
    unit = np.where((axes**2).sum(axis=1) > 1.0 - 1e-6, resolution, np.nan)
    return {
        "index": index,
        "values": prediction[index] + unit * (axes @ (residuals @ axes / sizes)),
        "noise": unit * np.sqrt(axes**2 @ (1.0 / sizes)),
        "residuals": residuals,
        "resolution": resolution,
    }
