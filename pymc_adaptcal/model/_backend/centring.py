"""Partial centring: coordinates in which the members of a hierarchy keep their width as its spread changes.

A non-centred member is mean + b·v, for a standard normal offset v. Data that give the member the precision κ give v
the precision 1 + κ·b², so the posterior is a funnel in the spread b. The stretched offset v·√(1 + κ·b²) has one width
for every b. It is v where the data are weak, and follows the member itself where they are strong, as in
Papaspiliopoulos, Roberts and Sköld (2007). Any κ gives the same posterior.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Mul
from pytensor.tensor.shape import Shape, Shape_i

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, constant_value, substitute
from pymc_adaptcal.model._backend.formula_op import FormulaOp

Point = Mapping[str, Array]


class Centring:
    """Of a model's offsets. Until it is fitted, every κ is zero and nothing is stretched."""

    def __init__(self, model: Any, point: Point) -> None:
        spreads = _spreads(model)
        self._variables = model.value_vars
        values = Evaluator(self._variables, list(spreads.values()))(*(point[v.name] for v in self._variables))
        self._spreads = {
            offset: spread
            for (offset, spread), value in zip(spreads.items(), values, strict=True)
            if np.broadcast(value, point[offset.name]).shape == point[offset.name].shape
        }
        self._evaluate = Evaluator(self._variables, list(self._spreads.values()))
        zeros = {offset.name: np.zeros(point[offset.name].shape) for offset in self._spreads}
        self._precisions = {name: pytensor.shared(own, shape=own.shape) for name, own in zeros.items()}
        self.offsets = list(zeros)

    def stretched(self, logp: Any) -> Any:
        """The log density in which each offset's variable stands for the stretched offset."""
        plain = {}
        log_jacobian = 0.0
        for offset, spread in self._spreads.items():
            squared = 1.0 + self._precisions[offset.name] * spread**2
            plain[offset] = offset.type.filter_variable((offset / pt.sqrt(squared)).astype(offset.dtype))
            log_jacobian -= 0.5 * pt.log(squared).sum()
        return substitute([logp], plain)[0] + log_jacobian if plain else logp

    def fit(self, points: Sequence[Point], curvatures: Point) -> None:
        """From each offset's precision around some points, given all the other entries."""
        spreads = [self._spreads_at(point) for point in points]
        for name in self.offsets:
            with np.errstate(all="ignore"):
                precision = np.maximum(curvatures[name] - 1.0, 0.0) / np.mean([b[name] ** 2 for b in spreads], axis=0)
            self._precisions[name].set_value(np.where(np.isfinite(precision), precision, 0.0))

    def stretches(self, point: Point) -> dict[str, Array]:
        """√(1 + κ·b²) for each offset. No b depends on an offset, so the point's may be stretched or not."""
        spreads = self._spreads_at(point)
        return {name: np.sqrt(1.0 + self._precisions[name].get_value() * b**2) for name, b in spreads.items()}

    def _spreads_at(self, point: Point) -> dict[str, Array]:
        values = self._evaluate(*(point[v.name] for v in self._variables)) if self.offsets else []
        return dict(zip(self.offsets, values, strict=True))


def _spreads(model: Any) -> dict[Any, Any]:
    """For each standard normal variable that is only multiplied by a function of other variables, that function."""
    uses = defaultdict(list)
    for node in toposort([*model.basic_RVs, *model.potentials]):
        for variable in node.inputs if not isinstance(node.op, Shape | Shape_i) else ():
            uses[variable].append(node)
    found = {}
    for rv in model.free_RVs:
        if len(uses[rv]) == 1 and _is_product(node := uses[rv][0]) and _is_standard(model, rv):
            (spread,) = model.replace_rvs_by_values([pt.mul(*(factor for factor in node.inputs if factor is not rv))])
            sources = set(ancestors([spread]))
            emulated = any(v.owner and isinstance(v.owner.op, FormulaOp) for v in sources)
            if not sources.isdisjoint(model.value_vars) and not emulated:
                found[model.rvs_to_values[rv]] = spread
    return {offset: spread for offset, spread in found.items() if found.keys().isdisjoint(ancestors([spread]))}


def _is_product(node: Any) -> bool:
    return isinstance(getattr(node.op, "scalar_op", None), Mul)


def _is_standard(model: Any, rv: Any) -> bool:
    if not isinstance(rv.owner.op, pm.Normal) or model.rvs_to_transforms[rv]:
        return False
    sd = constant_value(rv.owner.op.dist_params(rv.owner)[1])
    return sd is not None and bool(np.all(sd == 1))
