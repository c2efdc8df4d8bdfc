"""Patterns in the residuals, series by series.

Under a right model the whitened residuals are standard normal in every direction that the fit has not used. Model
error is smooth, so it gathers in a series' slowest cosines, and an F test compares those with the faster ones. The
parameters' effects are smooth too, so the mean square in the slow cosines is about the factor by which their
posterior variance is too small.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.emulator.linalg import pivoted_root
from pymc_adaptcal.spec.signature import Signature

_MIN_POINTS, _MAX_COSINES = 4, 128
_MAX_ROWS, _MAX_NUMBERS = 2000, 20_000_000


class ObservedSeries(NamedTuple):
    """The observed `places` of the model's flat output, in order, and the `variable` that they are part of.

    The order is the output's own, unless they are `sorted` by x.
    """

    variable: str
    label: str
    places: Array
    sorted: bool


class Pattern(NamedTuple):
    """The `series` that show it, worst first, and about how many `times` too narrow it makes the intervals."""

    series: list[ObservedSeries]
    times: float


def find_pattern(fit: Fit, exempt: Sequence[Array] = ()) -> Pattern | None:
    """In the series that are in none of the `exempt` masks of the flat output."""
    budget = int(np.clip(_MAX_NUMBERS // max(fit.suite.layout.size, len(fit.observation.data)), 16, _MAX_ROWS))
    series = [own for own in _all_series(fit) if not any(mask[own.places].all() for mask in exempt)]
    if not series:
        return None
    cosines = int(np.clip(budget // len(series), 8, _MAX_COSINES))
    series = series[:: 1 + sum(min(len(own.places), cosines) for own in series) // (budget + 1)]
    residuals, used = _residuals(fit, min(budget, len(fit.reported_theta)))
    sums = np.array([_sums_of_squares(fit, own.places, cosines, residuals, used) for own in series])

    # Each series is tried alone, and those of a variable together, since short ones show little alone.
    alike: dict[tuple[str, bool], list[int]] = {}
    for row, own in enumerate(series):
        alike.setdefault((own.variable, own.sorted), []).append(row)
    pools = [np.array(rows) for rows in alike.values() if len(rows) > 1]
    found: list[tuple[float, Array]] = []
    for groups in filter(None, [list(np.arange(len(series))[:, None]), pools]):
        level = settings.PATTERN_LEVEL / (1 + bool(pools))
        mean_squares = _significant(np.array([sums[rows].sum(axis=0) for rows in groups]), level)
        found += [(mean_squares[i], groups[i]) for i in np.flatnonzero(mean_squares > settings.MATERIAL_PATTERN)]
    if not found:
        return None
    found.sort(key=lambda pair: -pair[0])
    worst_first = {series[row].label: series[row] for _, rows in found for row in rows}
    return Pattern(list(worst_first.values()), float(np.sqrt(found[0][0])))


def _significant(sums: Array, level: float) -> Array:
    """For each group's `_sums_of_squares`, the largest mean square of slow cosines that is significant, or zero."""
    squares = sums[:, 0, 1:]
    degrees = sums[:, 1, 1:]
    other_squares = sums[:, 0, :1] - squares
    other_degrees = sums[:, 1, :1] - degrees
    valid = (degrees > 0) & (other_degrees > 0) & (np.diff(sums[:, 1]) < 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = squares / degrees / (np.maximum(other_squares, 0.0) / other_degrees)
        significant = valid & (stats.f.sf(ratios, degrees, other_degrees) < level / max(valid.sum(), 1))
        return np.where(significant, squares / degrees, 0.0).max(axis=1)


def _sums_of_squares(fit: Fit, places: Array, cosines: int, residuals: Array, used: Array) -> Array:
    """The residuals' sum of squares and its degrees of freedom, (2, 1 + scales): in all the cosines that are tried,
    and then in ever fewer slow ones. Of a long series, the slowest and the fastest are tried."""
    n = len(places)
    count = min(n, cosines)
    frequencies = np.r_[: count // 2, n - (count + 1) // 2 : n]
    rows = np.zeros((count, fit.suite.layout.size))
    rows[:, places] = np.cos(np.pi * np.outer(frequencies, np.arange(n) + 0.5) / n)
    rows = fit.observation.whiten(rows)
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    rows = rows - rows @ used.T @ used
    gram = rows @ rows.T
    scores = rows @ residuals
    sums = np.zeros((2, 1 + settings.PATTERN_SCALES))
    for scale in range(1 + settings.PATTERN_SCALES):
        if (k := count >> scale) >= 2:
            sizes, axes = np.linalg.eigh(gram[:k, :k])
            kept = sizes > 1e-9
            sums[:, scale] = np.sum((scores[:k] @ axes[:, kept]) ** 2 / sizes[kept]), kept.sum()
    return sums


def _residuals(fit: Fit, count: int) -> tuple[Array, Array]:
    """Whitened, at the main mode, and orthonormal rows that span what the parameters or the emulator's error can move.

    Both are found from `count` draws.
    """
    suite = fit.suite
    observation = fit.observation
    mode = fit.modes[0].theta[None]
    (mean,), (relative,) = suite.moments(mode)
    residuals = observation.residuals(suite.expand(mean[None]), mode)
    theta = fit.reported_theta[:count]
    root = pivoted_root(relative)
    errors = np.sqrt(suite.variances) * (fit.rng(7).standard_normal((count, len(mean), root.shape[1])) @ root.T)
    at_draws = observation.residuals(suite.expand(suite.mean(theta)), theta)
    with_errors = observation.residuals(suite.expand(mean + errors), mode)
    moves = np.vstack([at_draws, with_errors]) - residuals
    sizes, axes = np.linalg.eigh(moves @ moves.T)
    kept = sizes > settings.USED_DIRECTION * count
    return residuals[0], (axes[:, kept] / np.sqrt(sizes[kept])).T @ moves


def _all_series(fit: Fit) -> Iterator[ObservedSeries]:
    """A realisation's own scatter is smooth too, so a simulator that gives one has no series here."""
    for block, signature in zip(fit.suite, fit.problem.layout.signatures, strict=True):
        if block.emulator.scatter:
            continue
        for key, places in signature.split(block.outputs.start + np.arange(signature.size)).items():
            if not places.ndim:
                continue
            name = signature.variable(key)
            axis, orders = _along(signature, places.shape)
            lines = np.moveaxis(places, axis, -1)
            for (by_x, order), index in product(orders.items(), np.ndindex(lines.shape[:-1])):
                line = lines[index][order]
                seen = line[fit.observation.precision[line] > 0]
                where = [*map(str, index[:axis]), ":", *map(str, index[axis:])]
                if len(seen) >= _MIN_POINTS:
                    yield ObservedSeries(name, f"{name}[{', '.join(where)}]" if index else name, seen, by_x)


def _along(signature: Signature, shape: tuple[int, ...]) -> tuple[int, dict[bool, Array]]:
    """The axis of an output that its series run along, and the orders to try on it, by whether they sort `x`.

    An x that is out of order may be shuffled times or places. It may also be a forcing, such as the weather, and then
    the output's own order is that of time.
    """
    axes = range(1 if signature.members and len(shape) > 1 else 0, len(shape))
    x = signature.members.sites if signature.members and len(shape) == 1 else signature.x
    known = isinstance(x, np.ndarray) and x.ndim > 0 and x.size > 0 and x.dtype.kind in "iufMm"
    axis = next((a for a in axes if known and shape[a] == len(x)), None)
    if axis is None:
        axis = max(axes, key=lambda a: shape[a])
        return axis, {False: np.arange(shape[axis])}
    # The coordinate with the fewest values, such as a well's number, parts the series.
    columns = sorted(x.reshape(len(x), -1).T, key=lambda column: -len(np.unique(column)))
    order = np.lexsort(columns)
    # Several sorted series that are laid end to end stay so.
    shuffled = np.mean(np.diff(np.argsort(order)) < 0) > 0.25
    return axis, {False: np.arange(len(x))} | ({True: order} if shuffled else {})
