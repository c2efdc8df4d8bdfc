"""What is drawn after NUTS: the simulator's output given θ and the data, and all that follows from it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from scipy.linalg import blas, lapack, solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute, without_checks
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Memo, Snapshot
from pymc_adaptcal.model.surrogate.build import error_name
from pymc_adaptcal.model.surrogate.marginal import linear_map, whitened_system
from pymc_adaptcal.model.surrogate.ops import error_root


@dataclass(frozen=True, eq=False)
class Draw:
    """The free variables' `values`, and the components (J, n_sites): their `mean`, a `root` of their relative
    covariance, and one draw of them given the data."""

    values: list[Array]
    theta: Array
    mean: Array
    root: Array
    components: Array


class Replay:
    """The user's graph as NumPy functions of one posterior draw."""

    def __init__(self, snapshot: Snapshot, emulator: Emulator) -> None:
        self.snapshot, self.emulator, self.form = snapshot, emulator, Form(snapshot)
        self._free = snapshot.of_kind("free")
        self._inputs = [entry.variable.type() for entry in self._free]
        self._given: Memo = {entry.variable: value for entry, value in zip(self._free, self._inputs, strict=True)}
        self._given |= {entry.variable: entry.data for entry in snapshot.of_kind("observed")}
        self._flat = pt.tensor(dtype="float64", shape=(snapshot.layout.size,))
        self._sds = np.sqrt(emulator.variances)[:, None]
        self._theta = Evaluator(self._inputs, substitute([snapshot.theta], dict(self._given)))
        if self.form.marginal:
            directions = Suite([emulator]).directions()
            systems = [whitened_system(snapshot, term, directions, self._given) for term in self.form.terms]
            self._system = Evaluator(self._inputs, [pt.concatenate([s[i] for s in systems]) for i in (0, 1)])
            nodes = [entry.variable.owner for entry in self.form.missing]
            self._missing = self._function([node.op.dist_params(node)[0] for node in nodes])

    def values(self, posterior: Mapping[str, Array], index: int) -> list[Array]:
        return [posterior[entry.name][index] for entry in self._free]

    def theta(self, values: list[Array]) -> Array:
        return self._theta(*values)[0]

    def draws(self, posterior: Mapping[str, Array], rng: np.random.Generator) -> Iterator[Draw]:
        """`posterior` holds each variable's draws along its first axis."""
        for index in range(len(posterior[self._free[0].name])):
            values = self.values(posterior, index)
            mean, relative, _ = self.emulator.field.linearize(theta := self.theta(values))
            root = error_root(self.emulator, relative, np)
            if self.form.marginal:
                data, design = self._system(*values)
                factor, upper = self._factorize(design, root)
                centre = blas.dtrsv(upper, (data - design @ mean.ravel()) @ factor, trans=1)
                noise = blas.dtrsv(upper, centre + rng.standard_normal(mean.size))
            else:
                noise = posterior[error_name(self.snapshot)][index]
            components = self.perturbed(mean, root, noise)
            if self.form.marginal and self.form.missing:
                values = self._move_missing(values, mean, components)
            yield Draw(values, theta, mean, root, components)

    def perturbed(self, mean: Array, root: Array, noise: Array) -> Array:
        """The components for a standard normal `noise`."""
        return mean + self._sds * (noise.reshape(mean.shape) @ root.T)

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

    def conditionals(self) -> "Conditionals":
        directions, parts = pt.as_tensor(Suite([self.emulator]).directions()), []
        for term in self.form.terms:
            offset, moved, scale = linear_map(self.snapshot, term, directions, self._given)
            whitener = (
                pt.broadcast_to(1.0 / scale, term.data.shape).ravel()
                if not term.multivariate
                else (
                    pt.linalg.solve_triangular(
                        cholesky(scale), pt.eye(term.data.shape[-1]), lower=True, check_finite=False
                    )
                )
            )
            parts += [
                term.whiten((term.data - offset - moved[0])[None], scale)[0],
                term.whiten(moved[1:], scale).T,
                whitener,
            ]
        return Conditionals(self, Evaluator(self._inputs, parts))

    def _function(self, variables: list[Any]) -> Evaluator:
        memo = self._given | self.snapshot.filled(self._flat)
        return Evaluator([*self._inputs, self._flat], substitute(variables, memo))

    def _factorize(self, design: Array, root: Array) -> tuple[Array, Array]:
        """F, which takes the standard normal error to the whitened data, and U with UᵀU = I + FᵀF."""
        size = design.shape[1]
        factor = (root.T @ design.T.reshape(-1, len(root), len(design)) * self._sds[..., None]).reshape(size, -1).T
        # By QR, since forming FᵀF would round the identity away where the emulator is very unsure.
        return factor, lapack.dtpqrt(0, min(size, 32), np.eye(size, order="F"), factor, overwrite_a=1)[0]

    def _move_missing(self, values: list[Array], mean: Array, components: Array) -> list[Array]:
        """Missing values were sampled around the emulator's mean, and belong around this draw of the output."""
        before, after = (self._missing(*values, self.emulator.expand(c)) for c in (mean, components))
        shifts = {entry: new - old for entry, old, new in zip(self.form.missing, before, after, strict=True)}
        return [
            value + shifts[entry] if entry in shifts else value for entry, value in zip(self._free, values, strict=True)
        ]


def at_new_sites(emulator: Emulator, theta: Array, components: Array, sites: Array, rng: np.random.Generator) -> Array:
    """The output (S, len(sites), m) on the emulated scale, given draws of θ and of the field sites' components."""
    field = emulator.signature.sites
    rows = {site.tobytes(): row for row, site in enumerate(field + 0.0)}
    index = [rows.setdefault(site.tobytes(), len(rows)) for site in sites + 0.0]
    at, n = emulator.at(emulator.signature.calls.at(np.array([np.frombuffer(key) for key in rows]))), len(field)
    sds, results = np.sqrt(emulator.variances)[:, None], []
    for own, known in zip(theta, components, strict=True):
        mean, relative, _ = at.linearize(own)
        root = error_root(emulator, relative[:n, :n], np)
        cross = solve_triangular(root, relative[:n, n:], lower=True, check_finite=False)
        new = mean[:, n:] + solve_triangular(root, (known - mean[:, :n]).T, lower=True, check_finite=False).T @ cross
        values, vectors = np.linalg.eigh(relative[n:, n:] - cross.T @ cross)
        new += sds * (rng.standard_normal(new.shape) * np.sqrt(np.maximum(values, 0.0)) @ vectors.T)
        results.append(np.hstack([known, new]).T[index] @ emulator.basis.vectors + emulator.basis.offset)
    return np.array(results)


@dataclass(frozen=True, eq=False)
class Conditionals:
    """In the marginal form, each observation's density given all the others: what leave-one-out needs."""

    replay: Replay
    parts: Evaluator

    def __call__(self, draw: Draw) -> list[Array]:
        parts = self.parts(*draw.values)
        data, design = np.concatenate(parts[0::3]), np.vstack(parts[1::3])
        factor, upper = self.replay._factorize(design, draw.root)
        # The whitened data have precision I − ZZᵀ.
        z = blas.dtrsm(1.0, upper, factor, side=1, overwrite_b=1).T
        residuals = data - design @ draw.mean.ravel()
        rows, end, densities = np.vstack([residuals - (z @ residuals) @ z, z]), 0, []
        for term, whitener in zip(self.replay.form.terms, parts[2::3], strict=True):
            piece = rows[:, end : (end := end + term.data.size)]
            if term.multivariate:
                piece = (piece.reshape(-1, len(whitener)) @ whitener).reshape(piece.shape)
                own = np.resize((whitener**2).sum(axis=0), term.data.size)
            else:
                piece, own = whitener * piece, whitener**2
            precision = np.maximum(own - np.einsum("kn,kn->n", piece[1:], piece[1:]), 1e-16 * own)
            density = 0.5 * (np.log(precision / (2 * np.pi)) - piece[0] ** 2 / precision)
            densities.append(density.reshape(term.data.shape))
        return densities
