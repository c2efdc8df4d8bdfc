"""Runs that move one parameter away from a good run, to see whether the output comes back.

A lost sign, a reciprocal, an alias and the far side of an optimum are all modes on such a line.
"""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_END = 0.5
"""The bulk of a scaled parameter's prior is within this of zero."""


class Stretch(NamedTuple):
    """A scaled value to run, and the `reach` of the gap that it lies in."""

    reach: float
    place: float


class Line(NamedTuple):
    """Runs that differ in one parameter, by its scaled value. The good run is at `origin`, where the output has this
    `speed`. `distances` are those of the whitened outputs from its own, and NaN where a run has none."""

    origin: float
    speed: float
    places: Array
    distances: Array

    def gaps(self) -> list[Stretch]:
        """Those in which the output could return to the origin's, after Piyavskii (1972) and Shubert (1972).

        Between runs at distances a and b, it would have to travel a + b. At its speed at the origin, it travels
        reach × (a + b) there.
        """
        places, distances = self._with_origin()
        known = np.isfinite(distances)
        distances = np.interp(places, places[known], distances[known])
        widths = np.diff(places)
        # Beside the origin, the output must first leave, and turn, and then return.
        left = np.where(places[:-1] == self.origin, 2.0 * distances[1:], distances[:-1])
        right = np.where(places[1:] == self.origin, 2.0 * distances[:-1], distances[1:])
        sums = np.maximum(left + right, 1e-300)
        splits = places[:-1] + widths * np.clip(left / sums, 0.3, 0.7)
        # A gap waits for the runs at its ends, unless it is wide.
        wide = widths > settings.SWEEP_GAP * np.where(known[:-1] & known[1:], 1, 3)
        reaches = self.speed * widths / sums
        rows = np.flatnonzero(wide & (reaches > settings.SWEEP_REACH) & (left > 0) & (right > 0))
        return [Stretch(reaches[row], splits[row]) for row in rows]

    def ends(self, usual: float) -> list[Stretch]:
        """Those of the prior's bulk that have no run, as if the output there were the `usual` distance away."""
        places = np.r_[self.origin, self.places]
        widths = _END + places.min(), _END - places.max()
        return [
            Stretch(max(self.speed * width / (2.0 * usual), settings.SWEEP_REACH), end)
            for end, width in zip((-_END, _END), widths, strict=True)
            if width > 2.0 * settings.SWEEP_GAP
        ]

    def dips(self) -> Array:
        """The rows whose output is nearer to the origin's than that of the runs beside them."""
        rows = np.flatnonzero(np.isfinite(self.distances))
        order = np.argsort(np.r_[self.places[rows], self.origin])
        distances = np.r_[np.inf, np.r_[self.distances[rows], 0.0][order], np.inf]
        lowest = order[distances[1:-1] < settings.DIP * np.minimum(distances[:-2], distances[2:])]
        return rows[lowest[lowest < len(rows)]]

    def _with_origin(self) -> tuple[Array, Array]:
        places = np.r_[self.origin, self.places]
        order = np.argsort(places)
        return places[order], np.r_[0.0, self.distances][order]
