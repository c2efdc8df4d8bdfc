"""What is drawn after NUTS: the simulator's output given θ and the data, and all that follows from it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute, without_checks
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Memo, Snapshot
from pymc_adaptcal.model.graph.terms import Term
from pymc_adaptcal.model.surrogate.build import latent_names, noise_of
from pymc_adaptcal.model.surrogate.groups import Factor, Group, Moments, groups_of
from pymc_adaptcal.model.surrogate.marginal import Whitened
from pymc_adaptcal.posterior.gaussian import ErrorsGivenData, low_rank_density

_CHUNK = 2**22
"""About how many numbers the moments of the draws that are taken together may hold."""
_MAX_KEPT = 2**25
"""The most numbers that the moments of all kept draws may hold."""


@dataclass(frozen=True, eq=False)
class Draw:
    """The free variables' `values`, each group's `moments`, and one draw given the data of its `noises`."""

    values: list[Array]
    theta: Array
    moments: dict[Group, Moments]
    noises: list[Array]
    components: Array

    def with_moments(self, groups: Iterable[Group]) -> dict[Group, Moments]:
        """Computed again if they were not kept."""
        return self.moments or {group: group.moments(self.theta[None, group.block.columns])[0] for group in groups}


def kept(draws: Iterable[Draw]) -> list[Draw]:
    """The later ones lack their moments, if those are large. Each holds a matrix over the calls."""
    result = []
    held = 0
    for draw in draws:
        held += sum(part.size for moments in draw.moments.values() for part in moments if part is not None)
        result.append(draw if held <= _MAX_KEPT else replace(draw, moments={}))
    return result


class Postprocessor:
    """The user's graph as NumPy functions of one posterior draw."""

    def __init__(self, snapshot: Snapshot, suite: Suite) -> None:
        self.snapshot = snapshot
        self.suite = suite
        self.form = Form(snapshot)
        self.groups = groups_of(suite)
        self._free = snapshot.of_kind("free")
        self._inputs = [entry.variable.type() for entry in self._free]
        self._given: Memo = {entry.variable: value for entry, value in zip(self._free, self._inputs, strict=True)}
        self._given |= {entry.variable: entry.data for entry in snapshot.of_kind("observed")}
        self._flat = pt.tensor(dtype="float64", shape=(snapshot.layout.size,))
        self._theta = Evaluator(self._inputs, substitute([snapshot.theta], dict(self._given)))
        if self.form.marginal:
            whitened = Whitened(snapshot, self.form, suite, self.groups, self._given)
            self._factors = whitened.factors
            self._system = Evaluator(self._inputs, [whitened.data, whitened.design])
            nodes = [entry.variable.owner for entry in self.form.missing]
            self._missing = self._function([node.op.dist_params(node)[0] for node in nodes])

    def draws(self, posterior: Mapping[str, Array], rng: np.random.Generator) -> Iterator[Draw]:
        """`posterior` holds each variable's draws along its first axis."""
        for index, (values, theta, moments) in enumerate(self._emulated(posterior)):
            if self.form.marginal:
                noises = self._given_data(values, moments, rng)
            else:
                noises = []
                for group in self.groups:
                    error, scatter = latent_names(group.block.emulator.signature.name)
                    noises.append(
                        noise_of(group, posterior[error][index], group.scatter and posterior[scatter][index], np)
                    )
            components = self.components(moments, noises)
            if self.form.marginal and self.form.missing:
                values = self._move_missing(values, moments, components)
            yield Draw(values, theta, moments, noises, components)

    def _emulated(self, posterior: Mapping[str, Array]) -> Iterator[tuple[list[Array], Array, dict[Group, Moments]]]:
        """Each draw's values, θ and moments. The emulators take many draws at a time."""
        rows = [list(row) for row in zip(*(posterior[entry.name] for entry in self._free), strict=True)]
        size = max(1, _CHUNK // sum(group.n_errors**2 for group in self.groups))
        for start in range(0, len(rows), size):
            chunk = rows[start : start + size]
            theta = np.array([self._theta(*values)[0] for values in chunk])
            by_group = [group.moments(theta[:, group.block.columns]) for group in self.groups]
            for values, own, *moments in zip(chunk, theta, *by_group, strict=True):
                yield values, own, dict(zip(self.groups, moments, strict=True))

    def components(self, moments: dict[Group, Moments], noises: list[Array]) -> Array:
        """For each group's standard normal noise."""
        components = np.zeros(self.suite.shape)
        for group, noise in zip(self.groups, noises, strict=True):
            components[group.block.components, group.calls] = moments[group].components(noise, group.shape)
        return components

    def with_other_error(self, draw: Draw, rng: np.random.Generator) -> Array:
        """The draw's components with the emulators' error drawn anew, and the scatter as it was."""
        noises = [noise.copy() for noise in draw.noises]
        for group, noise in zip(self.groups, noises, strict=True):
            rng.standard_normal(out=noise[: group.shape[0] * group.shape[1]])
        return self.components(draw.with_moments(self.groups), noises)

    def allowance(self, values: list[Array], moments: dict[Group, Moments]) -> float:
        """In the marginal form, what the emulators' error adds to the log likelihood of their mean.

        That is log N(r; 0, I + FFᵀ) − log N(r; 0, I), for whitened residuals r that the error moves by F.
        """
        data, design = self._system(*values)
        total = 0.0
        for factor in self._factors:
            if factor.size:
                residuals, loadings = factor.standardized(data, design, [moments[g] for g in factor.groups], np)
                total += low_rank_density(residuals, loadings)[0] + 0.5 * (residuals @ residuals)
        return float(total)

    def deterministics(self, entries: list[Any]) -> Evaluator:
        """From a draw's values and flat output, the values of these entries."""
        return self._function([entry.variable for entry in entries])

    def densities(self, entries: list[Any]) -> Evaluator:
        """Likewise, their log densities, element by element."""
        memo = self._given | self.snapshot.filled(self._flat)
        densities = []
        for entry in entries:
            if not entry.random:
                densities += substitute([entry.variable], memo)
                continue
            # A multivariate variable with missing values has two parts, and one density.
            node = entry.variable.owner
            copies = node.clone_with_new_inputs(substitute(node.inputs, memo)).outputs
            values = {new: memo[old] for old, new in zip(node.outputs, copies, strict=True) if old in self._given}
            densities.append(conditional_logp(values, warn_rvs=False)[memo[entry.variable]])
        return Evaluator([*self._inputs, self._flat], without_checks(densities))

    def leave_one_out(self) -> "LeaveOneOut":
        whitened = Whitened(self.snapshot, self.form, self.suite, self.groups, self._given, reduced=False)
        terms = self.form.terms
        rows = pt.dmatrix()
        ends = pairwise(accumulate((term.data.size for term in terms), initial=0))
        pieces = [
            (term.whiten_transposed(rows[:, low:high], scale), term.precision(scale))
            for term, scale, (low, high) in zip(terms, whitened.scales, ends, strict=True)
        ]
        return LeaveOneOut(
            terms,
            [factor for factor in whitened.factors if factor.size],
            Evaluator(self._inputs, [whitened.data, whitened.design]),
            Evaluator([*self._inputs, rows], [part for piece in pieces for part in piece]),
        )

    def _function(self, variables: list[Any]) -> Evaluator:
        memo = self._given | self.snapshot.filled(self._flat)
        return Evaluator([*self._inputs, self._flat], substitute(variables, memo))

    def _given_data(self, values: list[Array], moments: dict[Group, Moments], rng: np.random.Generator) -> list[Array]:
        """A draw of each group's noise."""
        data, design = self._system(*values)
        noises = []
        for factor in self._factors:
            ends = list(accumulate((group.n_errors for group in factor.groups), initial=0))
            noise = rng.standard_normal(ends[-1])
            if factor.size:
                residuals, loadings = factor.standardized(data, design, [moments[g] for g in factor.groups], np)
                noise = ErrorsGivenData(residuals, loadings).draw(noise)
            noises += [noise[low:high] for low, high in pairwise(ends)]
        return noises

    def _move_missing(self, values: list[Array], moments: dict[Group, Moments], components: Array) -> list[Array]:
        """Missing values were sampled around the emulator's mean, and belong around this draw of the output."""
        mean = self.components(moments, [np.zeros(group.n_errors) for group in self.groups])
        before, after = (self._missing(*values, self.suite.expand(c)) for c in (mean, components))
        shifts = {entry: new - old for entry, old, new in zip(self.form.missing, before, after, strict=True)}
        return [
            value + shifts[entry] if entry in shifts else value for entry, value in zip(self._free, values, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """In the marginal form, each observation's density given all the others: what leave-one-out needs."""

    terms: list[Term]
    factors: list[Factor]
    system: Evaluator
    solves: Evaluator
    """From a draw's values and whitened rows, for each term in turn, Wᵀ·rows and the diagonal of Σ⁻¹."""

    def __call__(self, draw: Draw) -> list[Array]:
        data, design = self.system(*draw.values)
        moments = draw.with_moments(group for factor in self.factors for group in factor.groups)
        # A factor's whitened data have precision I − ZᵀZ. No row of an MvNormal is in two, so they can share rows.
        rows = np.zeros((1 + max(sum(g.n_errors for g in factor.groups) for factor in self.factors), len(data)))
        for factor in self.factors:
            residuals, loadings = factor.standardized(data, design, [moments[g] for g in factor.groups], np)
            weights, z = ErrorsGivenData(residuals, loadings).data_precision()
            rows[0, factor.rows] = weights
            rows[1 : 1 + len(z), factor.rows] = z
        solved = self.solves(*draw.values, rows)
        densities = []
        for term, piece, own in zip(self.terms, solved[::2], solved[1::2], strict=True):
            precision = np.maximum(own - np.einsum("kn,kn->n", piece[1:], piece[1:]), 1e-16 * own)
            density = 0.5 * (np.log(precision / (2 * np.pi)) - piece[0] ** 2 / precision)
            densities.append(density.reshape(term.data.shape))
        return densities
