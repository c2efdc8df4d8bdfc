"""A case's prior: a Gaussian within the bounds, in log₁₀ where the parameter is log-transformed."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.programs.pest.case import Case, allowed_range
from pymc_adaptcal.programs.pest.covariance import Covariance, linked_sets, read_covariance, root_of
from pymc_adaptcal.programs.pest.files import some
from pymc_adaptcal.spec.limits import MAX_PARAMETERS

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_TERM = re.compile(rf"\s*([+-]?)\s*({_NUMBER})\s*\*\s*(?:log\s*\(\s*([^\s)]+)\s*\)|(\S+))")
_MAX_COUPLED = 4000
"""Equations may join so many parameters into one dense block."""
_FARTHEST = 4.0
"""Sds that the Gaussian's centre may lie outside the bounds. Beyond, what is left of it drowns in rounding."""


@dataclass(frozen=True, eq=False)
class Equations:
    """Prior information. Row e says that Σₖ factors[e, k] · v[places[e, k]] lies from `low` to `high`, within `sd`.

    v is the adjustable parameters in their own units, followed by their logarithms to base 10.
    """

    places: Array
    factors: Array
    low: Array
    high: Array
    sd: Array

    def __len__(self) -> int:
        return len(self.sd)

    def __getitem__(self, rows: Array) -> "Equations":
        return Equations(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class PestPrior:
    """`low` and `high` are in the parameters' own units, and `mean` and `sd` are transformed.

    `roots` has, for each block of correlated parameters, their places and a root of their correlations. The Gaussian
    holds what it can of the prior information. The rest is in `equations`, which multiply it.
    """

    logged: Array
    low: Array
    high: Array
    mean: Array
    sd: Array
    roots: list[tuple[Array, Array]]
    equations: Equations


def transformed(values: Array, logged: Array) -> Array:
    return np.log10(values, out=np.array(values, float), where=logged)


def prior_of(case: Case, parcov: Any) -> PestPrior:
    """`parcov` is a source for `read_covariance`, or None."""
    table = case.adjustable
    logged = (table["partrans"] == "log").to_numpy()
    low, high = _bounds(case, logged)
    if parcov is None:
        spread = (transformed(high, logged) - transformed(low, logged)) / _sigma_range(case)
        stated = table["standard_deviation"].to_numpy()
        covariance = Covariance(np.where(stated > 0, stated, spread), [])
    else:
        covariance = read_covariance(parcov, table.index, case.ties.names, case.folder)
    initial = table["parval1"].to_numpy()
    if (outside := (initial < low) | (initial > high)).any():
        case.warn(f"{some(table.index[outside])} starts outside its bounds. Its prior is centred on the nearer one.")
    mean = transformed(np.clip(initial, low, high), logged)
    if case.flag("enforce_tied_bounds"):
        low, high = _within_tied_bounds(case, low, high)

    equations = _equations(case, low)
    direct = _foldable(equations, logged, covariance)
    mean, covariance = _informed(mean, covariance, equations[direct])
    reach = _FARTHEST * covariance.sd
    centre = np.clip(mean, transformed(low, logged) - reach, transformed(high, logged) + reach)
    if (centre != mean).any():
        case.warn(
            f"The prior of {some(table.index[centre != mean])} lies far outside its bounds, so it is held at one."
        )
    roots = [(places, root_of(correlation)) for places, correlation in covariance.blocks]
    return PestPrior(logged, low, high, centre, covariance.sd, roots, equations[~direct])


def _sigma_range(case: Case) -> float:
    value = pd.to_numeric(given := case.option("par_sigma_range") or 4, errors="coerce")
    if not 0 < value < np.inf:
        raise case.fault(f"par_sigma_range must be a positive number, not {given!r}.")
    return float(value)


def _bounds(case: Case, logged: Array) -> tuple[Array, Array]:
    names = case.adjustable.index
    given = case.adjustable[["parlbnd", "parubnd"]].to_numpy().T
    if (blank := np.isnan(given).any(axis=0)).any():
        raise case.fault(f"parlbnd or parubnd is missing for {some(names[blank])}.")
    low, high = np.sort(given, axis=0)
    if (negative := logged & (low <= 0)).any():
        raise case.fault(f"{some(names[negative])} is log-transformed, so its bounds must be positive.")
    if (swapped := given[0] > given[1]).any():
        case.warn(f"The lower bound of {some(names[swapped])} is above the upper. They are taken the other way round.")
    if (low == high).any():
        case.warn(f"The bounds of {some(names[low == high])} are equal, so it cannot move.")
    return low, high


def _within_tied_bounds(case: Case, low: Array, high: Array) -> tuple[Array, Array]:
    ties = case.ties
    rows = (ties.source >= 0) & (ties.factor != 0)
    ends = np.sort(case.control.parameters[["parlbnd", "parubnd"]].to_numpy()[rows] / ties.factor[rows, None])
    low = low.copy()
    high = high.copy()
    np.fmax.at(low, ties.source[rows], ends[:, 0])
    np.fmin.at(high, ties.source[rows], ends[:, 1])
    if (low > high).any():
        raise case.fault(f"No value of {some(case.adjustable.index[low > high])} keeps its tied parameters in bounds.")
    return low, high


def _equations(case: Case, low: Array) -> Equations:
    table = case.control.equations.query("weight != 0")
    columns = {name: column for column, name in enumerate(case.adjustable.index)}
    known = set(case.ties.names)
    rows = {}
    for number, (label, text) in enumerate(table["equation"].items()):
        left, _, right = (part.strip() for part in text.partition("="))
        if not left or _TERM.sub("", left) or not re.fullmatch(_NUMBER, right):
            raise case.fault(f"The prior information {label} must read like 1.0 * a - 2.0 * log(b) = 3.0, not {text}.")
        terms = [
            (logged or plain, bool(logged), float(f"{sign}1") * float(factor))
            for sign, factor, logged, plain in _TERM.findall(left)
        ]
        if unknown := [name for name, _, _ in terms if name not in known]:
            raise case.fault(f"The prior information {label} names {some(unknown)}, which is no parameter.")
        if not all(name in columns for name, _, _ in terms):
            continue
        if any(logged and low[columns[name]] <= 0 for name, logged, _ in terms):
            raise case.fault(f"The prior information {label} takes the log of a parameter that may not be positive.")
        entries = [(columns[name] + logged * len(columns), factor) for name, logged, factor in terms if factor]
        rows[number] = entries, float(right)
    if dropped := [label for number, label in enumerate(table.index) if number not in rows]:
        case.warn(f"The prior information {some(dropped)} names fixed or tied parameters, and is left out.")
    places = np.zeros((len(rows), max([1, *(len(entries) for entries, _ in rows.values())])), int)
    factors = np.zeros(places.shape)
    for row, (entries, _) in enumerate(rows.values()):
        for term, (place, factor) in enumerate(entries):
            places[row, term] = place
            factors[row, term] = factor
    table = table.iloc[list(rows)]
    ends = allowed_range(table["obgnme"], np.array([value for _, value in rows.values()]))
    return Equations(places, factors, *ends, 1 / np.abs(table["weight"].to_numpy(float)))


def _foldable(equations: Equations, logged: Array, covariance: Covariance) -> Array:
    """Which equations go into the Gaussian. They must be equalities, and linear in the transformed parameters.

    One between several parameters is more exact as a factor of its own, since the bounds then do not bend it. But a
    field's prior can have only a few such factors.
    """
    count = len(logged)
    linear = ((equations.places >= count) == logged[equations.places % count]) | (equations.factors == 0)
    linear = linear.all(axis=1) & (equations.low == equations.high)
    single = np.count_nonzero(equations.factors, axis=1) <= 1
    if count <= MAX_PARAMETERS:
        return linear & single
    crowded = np.zeros(count, bool)
    for places in _coupled(covariance, _matrix(equations[linear], count)):
        crowded[places] = len(places) > _MAX_COUPLED
    return linear & (single | ~crowded[equations.places[:, 0] % count])


def _matrix(equations: Equations, count: int) -> csr_array:
    """The factors of linear equations over their sds, with a column for each parameter."""
    rows = np.repeat(np.arange(len(equations)), equations.places.shape[1])
    values = (equations.factors / equations.sd[:, None]).ravel()
    return csr_array((values, (rows, equations.places.ravel() % count)), shape=(len(equations), count))


def _coupled(covariance: Covariance, matrix: csr_array) -> list[Array]:
    """The sets of parameters that blocks or equations join."""
    links = abs(matrix).T @ abs(matrix)
    for places, _ in covariance.blocks:
        links = links + csr_array((np.ones(len(places)), (places, np.roll(places, 1))), shape=links.shape)
    return linked_sets(links != 0)


def _informed(mean: Array, covariance: Covariance, equations: Equations) -> tuple[Array, Covariance]:
    """The Gaussian, given linear equations.

    In units of its sds, with correlations C, and the equations' slopes S and misses r at the mean, both over their own
    sds: C′ = (I + C·SᵀS)⁻¹·C, and the mean moves by C′·Sᵀr.
    """
    if not len(equations):
        return mean, covariance
    matrix = _matrix(equations, len(mean))
    slopes = csr_array(matrix * covariance.sd)
    precision = csr_array(slopes.T @ slopes)
    pull = slopes.T @ (equations.low / equations.sd - matrix @ mean)
    variance = 1 / (1 + precision.diagonal())
    move = variance * pull
    blocks = []
    for places in _coupled(covariance, matrix):
        correlation = np.eye(len(places))
        for own, block in covariance.blocks:
            if own[0] in places:
                rows = np.searchsorted(places, own)
                correlation[np.ix_(rows, rows)] = block
        updated = np.linalg.solve(np.eye(len(places)) + correlation @ precision[places][:, places], correlation)
        variance[places] = updated.diagonal()
        move[places] = updated @ pull[places]
        blocks.append((places, updated / np.sqrt(np.outer(variance[places], variance[places]))))
    return mean + covariance.sd * move, Covariance(covariance.sd * np.sqrt(variance), blocks)
