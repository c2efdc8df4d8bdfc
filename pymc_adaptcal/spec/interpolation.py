"""Values on a solver's own grid, at the places that the model wants."""

from collections.abc import Callable

import numpy as np

from pymc_adaptcal.arrays import Array

Interpolant = Callable[[Array, Array, Array], Array]
"""From a rising grid (n,) and finite values (n, k), the values at places (m,) within it."""


def monotone_cubic(grid: Array, values: Array, places: Array) -> Array:
    """PCHIP, which neither overshoots a front nor makes a positive output negative."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(grid, values)(places)


def limited_spline(grid: Array, values: Array, places: Array) -> Array:
    """A second interpolant, whose distance from `monotone_cubic` estimates the error of that.

    A cubic spline is the more accurate on a smooth curve, but rings beside a jump. So it may stray from the monotone
    cubic only as far as a straight line does.
    """
    from scipy.interpolate import CubicSpline, make_interp_spline

    monotone = monotone_cubic(grid, values, places)
    limit = abs(make_interp_spline(grid, values, k=1)(places) - monotone)
    return CubicSpline(grid, values)(places).clip(monotone - limit, monotone + limit)


def resampled(grid: Array, columns: Array, places: Array, interpolant: Interpolant) -> Array:
    """The columns at `places`, with NaN beyond the grid.

    It does not bridge NaN. A column with infinity, from a solver that diverged, is infinite where it has no value.
    """
    result = np.full((len(places), columns.shape[1]), np.nan)
    for finite, chosen in equal_columns(np.isfinite(columns)):
        for start, stop in np.flatnonzero(np.diff(finite, prepend=False, append=False)).reshape(-1, 2):
            inside = (grid[start] <= places) & (places <= grid[stop - 1])
            stretch = columns[start:stop, chosen]
            if stop - start > 1:
                stretch = interpolant(grid[start:stop], stretch, places[inside])
            result[np.ix_(inside, chosen)] = stretch
    diverged = np.isnan(result) & np.isinf(columns).any(axis=0) & ((grid[0] <= places) & (places <= grid[-1]))[:, None]
    return np.where(diverged, np.inf, result)


def equal_columns(masks: Array) -> list[tuple[Array, Array]]:
    """Each distinct column, and the places of those that equal it."""
    patterns, index = np.unique(masks, axis=1, return_inverse=True)
    return [(pattern, np.flatnonzero(index.ravel() == number)) for number, pattern in enumerate(patterns.T)]
