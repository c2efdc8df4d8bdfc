"""Which form the rebuilt model takes: whether the emulator's error can be integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, constant_value, substitute
from pymc_adaptcal.model.discrepancy.term import Correlated, DiscrepancyRV, stacked
from pymc_adaptcal.model.graph.arguments import shape_of
from pymc_adaptcal.model.graph.placeholder import placeholders_in
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.graph.terms import Independent, Multivariate, Term

# How a variable depends on the emulated output: not at all, affinely, as the exponential of that, or otherwise.
FREE, AFFINE, EXPONENTIAL, OTHER = range(4)

# Ops go by name, since their modules differ between PyTensor's versions.
_REARRANGING = {
    *("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Repeat", "Split", "ExtractDiag"),
    *(
        "Subtensor",
        "AdvancedSubtensor",
        "AdvancedSubtensor1",
        "Identity",
        "ViewOp",
        "Assert",
        "CheckAndRaise",
    ),
}
_ADDING = {
    "Add",
    "Sub",
    "Neg",
    "Sum",
    "Join",
    "MakeVector",
    "IncSubtensor",
    "AdvancedIncSubtensor",
    "AdvancedIncSubtensor1",
}
_MULTIPLYING = {"Mul", "Dot", "Einsum", "Convolve1d", "StructuredDot"}
_GAUSSIAN = NormalRV | MvNormalRV | DiscrepancyRV
_SOLVING = {"Solve", "SolveTriangular", "CholeskySolve"}


class Form:
    """`dependent` are the densities that the output enters, and `outputs` the deterministics that it reaches.

    The densities are the `likelihood`, and `missing` values: unobserved variables that nothing rests on. If
    `marginal`, the likelihood is made of `terms`, and the missing values are Normal.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._random = [entry.variable for entry in snapshot.entries if entry.random]
        parts = [part for signature in snapshot.signatures for part in signature.parts.values()]
        kinds = [EXPONENTIAL if part.transform == "log" else AFFINE for part in parts]
        self._start = dict(zip(snapshot.outputs, kinds, strict=True))
        densities = snapshot.of_kind("free", "observed", "potential")
        self.dependent = [entry for entry in densities if any(self._dependence(inputs_of(entry)))]
        seen = set(ancestors(entry.variable for entry in snapshot.of_kind("observed", "potential")))
        for simulator in snapshot.simulators:
            if seen.isdisjoint(simulator.outputs):
                raise ValueError(
                    f"No observed variable or Potential depends on Simulator {simulator.signature.name!r}, so there "
                    "is nothing to calibrate it against."
                )
        used = snapshot.parents(variable for entry in densities for variable in inputs_of(entry))
        gaussian = [entry for entry in self.dependent if entry.variable not in used and self._is_gaussian(entry)]
        # The missing part of a multivariate variable shares its density with the observed part.
        used |= {v for entry in snapshot.of_kind("observed") for v in entry.variable.owner.outputs}
        self.missing = [e for e in self.dependent if e.kind == "free" and e.variable not in used]
        self.likelihood = [entry for entry in self.dependent if entry not in self.missing]
        terms = [_term(entry) for entry in gaussian if entry.kind == "observed"]
        self.marginal = len(gaussian) == len(self.dependent) and len(terms) == len(self.likelihood)
        self.terms = terms if self.marginal else []
        self.outputs = [e for e in snapshot.of_kind("deterministic") if placeholders_in([e.variable])]

    def owners(self, calls: Array) -> list[Array] | None:
        """For each term, the one call that each whitened datum depends on, given each output's call.

        None if some datum may mix calls, for any value of the other variables.
        """
        if not calls.any():
            return [np.zeros(term.data.size, int) for term in self.terms]
        means = [term.mean for term in self.terms]
        outputs = self._snapshot.outputs
        known = self._kinds(means)
        factors: dict[Any, Any] = {}
        for node in toposort(means, blockers=[*outputs, *self._random]):
            for variable in node.inputs if known[node.outputs[0]] else ():
                if known.get(variable) or self._snapshot.parents([variable]).isdisjoint(self._random):
                    continue
                if op_name(node) == "Switch" and variable is node.inputs[0]:
                    return None
                if variable.dtype.startswith("float"):
                    factors[variable] = None
                elif "Subtensor" in op_name(node):
                    return None
        # NaN marks whatever it reaches, however small the coefficient. Each bit of a call's number takes two tries.
        memo = {v: pt.zeros(shape_of(v), v.dtype) for v in self._snapshot.parents(means)}
        shapes = Evaluator([], substitute(factors, dict(memo)))()
        flat = pt.tensor(dtype="float64", shape=calls.shape)
        memo |= {v: pt.ones(value.shape, v.dtype) for v, value in zip(factors, shapes, strict=True)}
        probe = Evaluator([flat], substitute(means, memo | self._snapshot.filled(flat)))
        owners = [np.zeros(term.data.shape, int) for term in self.terms]
        for bit in 2 ** np.arange(int(calls.max()).bit_length()):
            tries = [probe(np.where((calls & bit) == value, np.nan, 1.0)) for value in (bit, 0)]
            for term, own, *results in zip(self.terms, owners, *tries, strict=True):
                hits = term.coupled(np.array([np.broadcast_to(np.isnan(result), own.shape) for result in results]))
                if hits.all(axis=0).any():
                    return None
                own += bit * hits[0]
        return [own.ravel() for own in owners]

    def may_shift(self, entries: Sequence[Entry]) -> list[bool]:
        """Whether each of these variables may move the output that fits best. A Gaussian's scale does not."""
        inputs: list[Variable] = []
        for entry in self.likelihood:
            node = entry.variable.owner
            inputs += node.op.dist_params(node)[:1] if isinstance(node.op, _GAUSSIAN) else inputs_of(entry)
        reached = set(ancestors(inputs))
        return [entry.variable in reached for entry in entries]

    def exponentiated(self) -> Array:
        """The flat outputs that are emulated as logarithms, while a Gaussian's mean is affine in their own values."""
        snapshot = self._snapshot
        nodes = [entry.variable.owner for entry in self.likelihood]
        means = [node.op.dist_params(node)[0] for node in nodes if isinstance(node.op, _GAUSSIAN)]
        kinds = self._kinds(means, dict.fromkeys(snapshot.outputs, AFFINE))
        used = snapshot.parents(mean for mean in means if kinds.get(mean) == AFFINE)
        mask = np.zeros(snapshot.layout.size, bool)
        for simulator, rows in zip(snapshot.simulators, snapshot.layout.outputs, strict=True):
            places = simulator.signature.split(np.arange(rows.start, rows.stop)).values()
            for output, own in zip(simulator.outputs, places, strict=True):
                mask[own] = output in used and self._start[output] == EXPONENTIAL
        return mask

    def _is_gaussian(self, entry: Entry) -> bool:
        if not entry.random or not isinstance(op := entry.variable.owner.op, _GAUSSIAN):
            return False
        mean, *scales = op.dist_params(entry.variable.owner)
        shared = not isinstance(op, MvNormalRV) or all(scales[0].type.broadcastable[:-2])
        affine = self._dependence([mean]) == [AFFINE] and not any(self._dependence(scales))
        return shared and affine and entry.transform is None

    def _dependence(self, variables: Sequence[Variable]) -> list[int]:
        known = self._kinds(variables)
        return [known.get(variable, FREE) for variable in variables]

    def _kinds(self, variables: Sequence[Variable], start: dict[Variable, int] | None = None) -> dict[Variable, int]:
        known = dict(start or self._start)
        for node in toposort(variables, blockers=[*known, *self._random]):
            kinds = [known.get(variable, FREE) for variable in node.inputs]
            known.update(dict.fromkeys(node.outputs, _propagate(node, kinds) if any(kinds) else FREE))
        return known


def inputs_of(entry: Entry) -> list[Variable]:
    """What a density is computed from."""
    return list(entry.variable.owner.inputs) if entry.random else [entry.variable]


def _term(entry: Entry) -> Term:
    node = entry.variable.owner
    mean, scale, *more = node.op.dist_params(node)
    data = np.asarray(constant_value(entry.data), float)
    if isinstance(node.op, DiscrepancyRV):
        return Correlated(entry, data, mean, stacked(scale, *more))
    if isinstance(node.op, MvNormalRV):
        return Multivariate(entry, data, mean, scale[(0,) * (scale.ndim - 2)] if scale.ndim > 2 else scale)
    return Independent(entry, data, mean, scale)


def op_name(node: Any) -> str:
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


def _propagate(node: Any, kinds: list[int]) -> int:
    op = getattr(node.op, "core_op", node.op)
    name = op_name(node)
    only_first = not any(kinds[1:])
    kind = max(kinds)
    if name in ("Shape", "Shape_i"):
        return FREE
    if name == "Second":
        return kinds[1]
    if only_first and (
        name in _REARRANGING or name == "TrueDiv" or (name == "Cast" and node.outputs[0].dtype == "float64")
    ):
        return kind
    if name == "Log":
        return AFFINE if kind == EXPONENTIAL else OTHER
    if name == "Mul" and np.count_nonzero(kinds) == 1:
        return kind
    linear = (
        name in _ADDING
        or (name == "CumOp" and op.mode == "add")
        or (name in _MULTIPLYING and np.count_nonzero(kinds) == 1)
        or (name in {"Switch", *_SOLVING} and not kinds[0])
    )
    return AFFINE if linear and kind == AFFINE else OTHER
