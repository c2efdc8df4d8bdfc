"""The Gaussian process as an `Emulator`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut, Toolkit
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.joint import joint_moments
from pymc_adaptcal.emulator.gp.kernels import Correlation
from pymc_adaptcal.emulator.gp.members import MemberPredictor
from pymc_adaptcal.emulator.gp.predictor import SitePredictor
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False, repr=False)
class GPEmulator(Emulator):
    """`process` works on inputs that `scale` and `site_scale` have freed of their units."""

    kind = "gp"

    signature: Signature
    scale: Scale
    site_scale: Scale
    basis: Basis
    process: ConditionedGP
    nugget: float
    ids: Array

    @cached_property
    def variances(self) -> Array:  # type: ignore[override]
        return self.process.variances

    @cached_property
    def inputs(self) -> Query:  # type: ignore[override]
        return Query.fine(self.scale.inverse(self.process.u), self.site_scale.inverse(self.process.sites))

    def scaled(self, query: Query) -> tuple[Array, Array]:
        return self.scale(query.theta), self.site_scale(query.sites)

    def mean(self, query: Query) -> Array:
        return self.process.mean(*self.scaled(query))

    def variance(self, query: Query) -> Array:
        whitened = self.process.whitened(*self.scaled(query))
        return np.maximum(1.0 + self.process.correlation.constant - np.vecdot(whitened, whitened), JITTER)

    def cross_cov(self, query: Query, others: Query) -> Array:
        ours, theirs = self.scaled(query), self.scaled(others)
        return self.process.prior(*ours, *theirs) - self.process.whitened(*ours) @ self.process.whitened(*theirs).T

    def fantasize(self, query: Query) -> Self:
        return replace(self, process=self.process.condition(*self.scaled(query), self.nugget)) if len(query) else self

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        errors, variances = self.process.leave_one_out()
        if full:
            columns = self.process.inverse_factor * variances
            variances = columns.T @ columns
        return LeftOut(self.process.values - errors, errors, variances)

    def at(self, calls: Calls) -> Predictor:
        kind = SitePredictor if calls.shared else MemberPredictor
        return kind(self, calls, self.process, self.site_scale)

    def site_correlation(self, sites: Array) -> Array:
        return self.process.correlation.between_sites(self.site_scale(sites), self.site_scale(sites))

    def joint(self, theta: Any, toolkit: Toolkit) -> tuple[Any, Any, Any]:
        calls = self.signature.calls
        u = self.scale(theta[None] if calls.shared else theta[calls.index], toolkit.xp)
        return joint_moments(self.signature.name, self.process, u, self.site_scale(calls.sites), toolkit)

    def to_arrays(self) -> dict[str, Array]:
        process, k = self.process, self.process.correlation
        arrays = {
            "process_u": process.u,
            "process_sites": process.sites,
            "process_values": process.values,
            "process_nuggets": process.nuggets,
            "process_coefficients": process.coefficients,
            "process_variances": process.variances,
            "correlation_kernel": k.kernel,
            "correlation_site_kernel": k.site_kernel,
            "correlation_metric": k.metric,
            "correlation_warp": k.warp,
            "correlation_site_scales": k.site_scales,
            "correlation_constant": k.constant,
            "correlation_floor": k.main_effect,
            "correlation_site_floor": k.site_main_effect,
            "nugget": self.nugget,
            "ids": self.ids,
            **self.scale.to_arrays("scale"),
            **self.site_scale.to_arrays("site_scale"),
            **self.basis.to_arrays(),
        }
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        correlation = Correlation(
            kernel=str(arrays["correlation_kernel"]),
            site_kernel=str(arrays["correlation_site_kernel"]),
            metric=arrays["correlation_metric"],
            warp=arrays["correlation_warp"],
            site_scales=arrays["correlation_site_scales"],
            constant=float(arrays["correlation_constant"]),
            main_effect=float(arrays["correlation_floor"]),
            site_main_effect=float(arrays["correlation_site_floor"]),
        )
        names = "u", "sites", "values", "nuggets", "coefficients", "variances"
        process = ConditionedGP(correlation, *(arrays[f"process_{name}"] for name in names))
        scales = Scale.from_arrays(arrays, "scale"), Scale.from_arrays(arrays, "site_scale")
        return cls(signature, *scales, Basis.from_arrays(arrays), process, float(arrays["nugget"]), arrays["ids"])
