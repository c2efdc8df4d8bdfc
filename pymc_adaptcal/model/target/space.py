"""The model's free variables as two flat, unconstrained vectors, and its densities as graphs of those."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute, without_checks
from pymc_adaptcal.model.graph.form import Form, inputs_of
from pymc_adaptcal.model.graph.snapshot import Entry, Memo, Snapshot


class VariableBlock:
    """Some free variables' values, laid end to end in `vector`. `start` is the model's initial point."""

    def __init__(self, entries: Sequence[Entry], values: Sequence[Variable], starts: Sequence[Array]) -> None:
        self.entries = entries
        self.values = values
        self._shapes = [np.shape(start) for start in starts]
        self.start = np.concatenate([np.empty(0), *map(np.ravel, starts)])
        whole = [not value.dtype.startswith("float") for value in values]
        self.discrete = np.repeat(np.array(whole, bool), np.array([np.size(start) for start in starts], int))
        """Which entries are. No gradient reaches them."""
        self.vector = pt.tensor(dtype="float64", shape=self.start.shape)

    def split(self, vector: Any) -> list[Any]:
        """Each variable's value, from an array or a tensor."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        pieces = zip(ends, ends[1:], self._shapes, strict=False)
        return [vector[low:high].reshape(shape) if shape else vector[low] for low, high, shape in pieces]


class Space:
    """`point` holds all that θ and its prior depend on, and `nuisance` the other variables.

    Graphs here are functions of those two vectors and of `output`, the flat output on the emulator's scale.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.form = Form(snapshot)
        self.output = pt.tensor(dtype="float64", shape=(snapshot.layout.size,))
        filled = snapshot.filled(self.output)
        self.model, self.memo = snapshot.rebuild(lambda simulator, theta: [filled[part] for part in simulator.outputs])
        free = snapshot.of_kind("free")
        self.prior_terms = self._prior_terms()
        _check_priors([entry for entry in free if entry in self.prior_terms])
        values = {entry: self.model.rvs_to_values[self.memo[entry.variable]] for entry in free}
        starts = dict(zip(free, self._initial_values(free), strict=True))

        def block(entries: list[Entry]) -> VariableBlock:
            return VariableBlock(entries, [values[entry] for entry in entries], [starts[entry] for entry in entries])

        others = [entry for entry in free if entry not in self.prior_terms]
        held = [entry for entry in others if entry in self.form.missing]
        self.point = block([entry for entry in free if entry in self.prior_terms])
        self.nuisance = block([entry for entry in others if entry not in held])
        self._flat: Memo = {values[entry]: pt.as_tensor(starts[entry]).astype(values[entry].dtype) for entry in held}
        for part in (self.point, self.nuisance):
            for value, piece in zip(part.values, part.split(part.vector), strict=True):
                whole = not value.dtype.startswith("float")
                self._flat[value] = pt.round(disconnected_grad(piece)).astype(value.dtype) if whole else piece

    def graph(self, variables: Sequence[Variable]) -> list[Variable]:
        """Variables of the snapshot, as functions of the flat vectors."""
        copies = substitute(variables, self.memo)
        return self._flatten(self.model.replace_rvs_by_values(copies))

    def log_density(self, entries: Sequence[Entry], *, constraints: bool = True) -> Any:
        """The sum of some densities, with their Jacobians. Without `constraints`, a Potential of −inf is zero."""
        if not entries:
            return pt.zeros(())
        terms = self.model.logp([self.model[entry.name] for entry in entries], sum=False)
        terms = [
            term if constraints or entry.random else pt.switch(pt.isinf(term), 0.0, term)
            for entry, term in zip(entries, self._flatten(without_checks(terms)), strict=True)
        ]
        return pt.add(*[term.sum().astype("float64") for term in terms])

    def log_prior(self) -> Any:
        density = self.log_density(self.prior_terms)
        (theta,) = self.graph([self.snapshot.theta])
        inside = pt.all((theta >= self.snapshot.low) & (theta <= self.snapshot.high))
        return pt.switch(inside, density, -np.inf) if self.snapshot.bounded else density

    def _flatten(self, variables: Sequence[Variable]) -> list[Variable]:
        return substitute(variables, self._flat)

    def _prior_terms(self) -> list[Entry]:
        """The densities of θ's ancestors, with the Potentials and other data that are tied to them."""
        snapshot = self.snapshot
        free = {entry.variable for entry in snapshot.of_kind("free")}
        evidence = [e for e in snapshot.of_kind("observed", "potential") if e not in self.form.dependent]
        reach = {e: free.intersection(ancestors(inputs_of(e), blockers=snapshot.outputs)) for e in evidence}
        tied = free.intersection(ancestors([snapshot.theta]))
        for _ in evidence:
            tied = tied.union(*(variables for variables in reach.values() if variables & tied))
        return [e for e in snapshot.entries if e.variable in tied or reach.get(e, set()) & tied]

    def _initial_values(self, free: Sequence[Entry]) -> list[Array]:
        model = self.model
        graphs = make_initial_point_expression(
            free_rvs=[self.memo[entry.variable] for entry in free],
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            jitter_rvs=set(),
            return_transformed=True,
        )
        inputs = [
            v for v in ancestors(graphs) if v.owner is None and not hasattr(v, "data") and not hasattr(v, "get_value")
        ]
        return Evaluator(inputs, graphs)(*[np.ones(v.type.shape) for v in inputs])


def _check_priors(entries: Sequence[Entry]) -> None:
    for entry in entries:
        if not entry.variable.dtype.startswith("float"):
            raise ValueError(
                f"The simulator's parameters depend on the discrete variable {entry.name!r}, but the emulator needs "
                "continuous ones. Give it a continuous prior, or calibrate once for each value and use az.compare."
            )
        if entry.improper:
            raise ValueError(
                f"{entry.name!r} has an improper prior, so there is no region to start the runs in. Give it a "
                "proper one, however wide, such as pm.Uniform or pm.LogNormal."
            )
