"""The Gaussian process as an `Emulator`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut, Toolkit
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.findings import Findings
from pymc_adaptcal.emulator.gaps import Filled, fill, roughly_filled
from pymc_adaptcal.emulator.gp.gaps import WithGaps
from pymc_adaptcal.emulator.gp.joint import joint_moments
from pymc_adaptcal.emulator.gp.kernels import Correction, Kernel
from pymc_adaptcal.emulator.gp.predictor import GPPredictor
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points, Rows, listed, unlisted
from pymc_adaptcal.emulator.gp.solvers import Exact, Inducing, factorised
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.scatter import ChainScatter
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False, repr=False)
class GPEmulator(Emulator):
    """`process` works on inputs that `scale` and `site_scale` have freed of their units.

    `chain` is the scatter of a stochastic simulator's runs about their mean, and is white in the components.
    The process has a fine run at its inputs moved by `shift`.
    """

    kind = "gaussian_process"

    signature: Signature
    scale: Scale
    site_scale: Scale
    basis: Basis
    process: ConditionedGP
    variances: Array
    ids: Array
    inputs: Query
    chain: ChainScatter | None = None
    findings: Findings = field(default_factory=Findings)
    shift: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def nugget(self) -> float:  # type: ignore[override]
        return 1.0 if self.chain else self.process.least_nugget(coarse=False)

    @property
    def run_scatter(self) -> ChainScatter | None:
        return self.chain

    @property
    def scatter(self) -> ChainScatter | None:
        return self.chain if self.signature.stochastic is True else None

    @property
    def uses_jacobians(self) -> bool:
        return bool(self.process.rows.points.sloped.any())

    @property
    def is_full(self) -> bool:
        points = self.process.rows.points
        derivatives = len(points.with_slopes) * min(points.u.shape[1], len(points) + 1)
        return derivatives > settings.FULL * settings.MAX_SPAN_DERIVATIVES

    def points(self, query: Query) -> Points:
        return Points.scaled(query, self.scale, self.site_scale).shifted(self.shift)

    def counterpart(self, query: Query) -> Query:
        fine = Query.fine(query.theta, query.sites)
        theta = self.scale.inverse(self.points(fine).u) if len(self.shift) else query.theta
        return Query(theta, query.sites, ~fine.coarse)

    def mean(self, query: Query) -> Array:
        return self.process.mean(self.points(query))

    def variance(self, query: Query) -> Array:
        """At the coarse level it includes that solver's extra noise, which limits what a run there can teach."""
        size = max(1, 2**21 // len(self.process.centres.owners))
        parts = [self.points(query[start : start + size]) for start in range(0, max(len(query), 1), size)]
        return np.concatenate([self.process.variance(part) + self.process.coarse_noise(part) for part in parts])

    def cross_cov(self, query: Query, others: Query) -> Array:
        points = self.points(query)
        return self.process.covariance(points, points if others is query else self.points(others))

    def fantasize(self, query: Query) -> Self:
        if not len(query):
            return self
        process = self.process.with_predicted(self.points(query), self._noise(query))
        return replace(self, process=process, inputs=Query.joined([self.inputs, query]))

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        """The errors hold each run's own scatter, and `relative` does not."""
        errors, relative, widths = self.process.left_out(full)
        return LeftOut(self.process.rows.values - errors, errors, relative, widths)

    def corrected(self, query: Query, outputs: Array) -> Array:
        if not self.process.kernel.correction:
            return outputs
        factor = self.process.kernel.correction.factor
        offset = self.basis.offset
        fine, coarse = (self.mean(replace(query, coarse=np.full(len(query), level))) for level in (False, True))
        return offset + factor * (outputs - offset) + (fine - factor * coarse) @ self.basis.vectors

    def filled(self, ids: Array, outputs: Array, jacobians: Array | None = None) -> Filled:
        """A gap in a run's output is one in its derivative rows too, and all of them are filled together."""
        process = self.process
        points = self.process.rows.points
        kernel = process.kernel
        solver = process.solver
        if not isinstance(solver, Exact):
            kernel, solver = factorised(kernel, process.rows)
        runs = self.places_in(ids)
        result = roughly_filled(outputs, jacobians)
        assert result.variances is not None
        gaps = np.isnan(outputs)

        theta = self.inputs.theta[points.with_slopes]
        sloped = runs[points.sloped]
        u_slopes = np.broadcast_to(self.scale.slope(theta), theta.shape)[..., None]
        gradients = np.empty((0, theta.shape[1], outputs.shape[1]))
        if result.jacobians is not None:
            gradients = result.jacobians[sloped].mT / u_slopes
        rows = listed(kernel, points, result.outputs[runs], gradients)
        variances = result.variances[runs]

        def precision(chosen: Array) -> Array:
            return solver.transposed(solver.whiten(1.0 * (chosen[:, None] == np.arange(len(rows)))))

        sizes = self.variances @ self.basis.vectors**2
        fill(precision, rows, gaps[runs][points.owners], sizes, variances)
        if self.chain:  # The scatter is modelled apart.
            variances = np.maximum(variances - np.outer(process.rows.nuggets, sizes), 1e-6 * variances)
        result.variances[runs] = variances
        result.outputs[runs], gradients = unlisted(kernel, points, rows)
        if result.jacobians is not None:
            result.jacobians[gaps.any(axis=1)] = np.nan  # Those that this process does not use stay unfilled.
            result.jacobians[sloped] = (gradients * u_slopes).mT
        return result

    def at(self, calls: Calls) -> GPPredictor:
        return GPPredictor(self, calls, self.process, self.site_scale, self.shift)

    def at_sites(self, sites: Array) -> Self:
        return replace(self, signature=replace(self.signature, x=sites, shape=(len(sites), *self.signature.run_shape)))

    def site_correlation(self, sites: Array) -> Array:
        return self.process.kernel.between_sites(self.site_scale(sites), self.site_scale(sites))

    def joint(self, theta: Any, toolkit: Toolkit) -> tuple[Any, Any, Any]:
        return joint_moments(self.signature.name, self.at(self.signature.calls), theta, toolkit)

    def to_arrays(self) -> dict[str, Array]:
        """Without any fantasies."""
        process = self.process
        rows = self.process.rows
        arrays = {"ids": self.ids, "variances": self.variances, "theta": self.inputs.theta[: len(self.ids)]}
        arrays |= {"sites": self.inputs.sites[: len(self.ids)], "log_widths": process.widening.log_widths}
        arrays |= {"linear": np.array(process.linear), "coefficients": process.coefficients, "shift": self.shift}
        arrays |= _arrays_of(process.kernel, "kernel") | _arrays_of(rows, "rows") | _arrays_of(rows.points, "points")
        arrays |= self.scale.to_arrays("scale") | self.site_scale.to_arrays("site_scale") | self.basis.to_arrays()
        if isinstance(process.solver, WithGaps):
            arrays |= {"gap_patterns": process.solver.patterns.astype(np.int8), "gap_shares": process.solver.shares}
        if self.chain:
            arrays |= _arrays_of(process.solver, "solver") | _arrays_of(process.centres, "centres")
            arrays |= self.chain.to_arrays()
        return arrays

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        scale = Scale.from_arrays(arrays, "scale")
        site_scale = Scale.from_arrays(arrays, "site_scale")
        parts = _saved_fields(arrays, "kernel")
        if "correction" in parts:
            parts["correction"] = Correction(*parts["correction"].tolist())
        kernel = Kernel(**parts)
        points = Points(**_saved_fields(arrays, "points"))
        rows = Rows(points, **_saved_fields(arrays, "rows"))
        trend = (bool(arrays["linear"]), arrays["coefficients"])
        chain = None
        if "solver_factor" in arrays:
            solver = Inducing(**_saved_fields(arrays, "solver"))
            centres = Points(**_saved_fields(arrays, "centres"))
            process = ConditionedGP(kernel, rows, *trend, solver, centres)
            chain = ChainScatter.from_arrays(scale, site_scale, arrays)
        else:
            process = replace(ConditionedGP.exact(kernel, rows, *trend), widening=Widening(arrays["log_widths"]))
        if "gap_shares" in arrays:
            with_gaps = WithGaps(process.solver, arrays["gap_patterns"].astype(bool), arrays["gap_shares"])
            process = replace(process, solver=with_gaps)
        inputs = Query(arrays["theta"], arrays["sites"], points.coarse)
        basis = Basis.from_arrays(arrays)
        emulator = cls(signature, scale, site_scale, basis, process, arrays["variances"], arrays["ids"], inputs, chain)
        return replace(emulator, shift=arrays["shift"])

    def _noise(self, query: Query) -> Array:
        """The relative variance of a new run about the mean."""
        if self.chain:
            return self.chain.size(query)
        return np.where(query.coarse, self.process.least_nugget(coarse=True), self.nugget)


def _arrays_of(part: Any, prefix: str) -> dict[str, Array]:
    """A dataclass's fields that hold numbers or text."""
    values = {entry.name: getattr(part, entry.name) for entry in fields(part)}
    return {f"{prefix}_{k}": np.asarray(v) for k, v in values.items() if not isinstance(v, Points | None)}


def _saved_fields(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    own = {key.removeprefix(f"{prefix}_"): np.asarray(v) for key, v in arrays.items() if key.startswith(f"{prefix}_")}
    return {name: value if value.ndim else value.item() for name, value in own.items()}
