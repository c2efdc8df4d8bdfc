"""The fitted emulator, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.contraction import Pullback
from pymc_adaptcal.emulator.gp.kernels import Correlation
from pymc_adaptcal.emulator.gp.predictor import Slice
from pymc_adaptcal.emulator.gp.process import Process
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.signature import Signature

_CHUNK = 2**17
"""Numbers in the largest temporary array of a batched prediction, so that it stays in the cache."""


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """A Gaussian process that stands in for the simulator. It never changes once made.

    `Calibration.emulator` gives the current one, and `predict` is its public method.
    """

    signature: Signature
    scale: Scale
    site_scale: Scale
    basis: Basis
    process: Process
    nugget: float
    """The solver's noise, as a share of each component's variance."""

    def __repr__(self) -> str:
        runs, components = self.process.values.shape
        return f"<Emulator of {self.signature.name!r}: {runs} runs, {components} components>"

    def predict(self, params: Any, x: Any = None, *, full_cov: bool = False) -> tuple[Array, Array]:
        """The emulator's mean and uncertainty, in the user's units.

        Parameters
        ----------
        params : mapping
            S values for each of the simulator's parameters.
        x : array, optional
            Other sites than the field sites, for a pointwise simulator.
        full_cov : bool
            Whether to return covariances between the outputs, and not only variances.

        Returns
        -------
        mean : array (S, n)
            The output is flattened in C order.
        variance : array (S, n), or (S, n, n) with `full_cov`
        """
        theta = self.signature.pack(params)
        if not np.isfinite(theta).all():
            raise ValueError("params holds NaN or infinity.")
        sites = None if x is None else self.signature.as_sites(x)
        mean, cov = self.outputs(theta, sites, full_cov=full_cov)
        if self.signature.transform == "log":
            mean = np.exp(mean + 0.5 * (np.einsum("snn->sn", cov) if full_cov else cov))
            cov = np.expm1(cov) * (mean[:, :, None] * mean[:, None, :] if full_cov else mean**2)
        return mean, cov

    def outputs(self, theta: Array, sites: Array | None = None, *, full_cov: bool = False) -> tuple[Array, Array]:
        """As `predict`, for θ as (S, p) and on the emulated scale."""
        rows = self.signature.site_index if sites is None else np.arange(len(sites))
        components, relative = self.relative_moments(theta, sites, full=full_cov)
        basis, variances = self.basis, self.process.variances
        mean = (components.swapaxes(1, 2)[:, rows] @ basis.vectors + basis.offset).reshape(len(theta), -1)
        if not full_cov:
            variance = relative[:, rows, None] * (variances @ basis.vectors**2) + basis.leftover
            return mean, variance.reshape(mean.shape)
        within = (basis.vectors.T * variances) @ basis.vectors
        cov = np.einsum("sij,ab->siajb", relative[:, rows[:, None], rows], within).reshape(*mean.shape, -1)
        return mean, cov + np.kron(rows[:, None] == rows, np.diag(basis.leftover))

    @cached_property
    def field(self) -> Slice:
        """The process at the distinct field sites."""
        return self.at(self.signature.sites)

    def at(self, sites: Array) -> Slice:
        return Slice(self.process, self.site_scale(sites))

    def relative_moments(self, theta: Array, sites: Array | None = None, *, full: bool = True) -> tuple[Array, Array]:
        """The components' mean (S, J, n_sites), and the covariance that they share up to a factor each."""
        at = self.field if sites is None else self.at(sites)
        u, step = self.scale(theta), max(1, _CHUNK // at.to_runs.size)
        if len(u) <= step:
            return at.moments(u, full=full)
        means, covs = zip(*(at.moments(u[i : i + step], full=full) for i in range(0, len(u), step)), strict=True)
        return np.concatenate(means), np.concatenate(covs)

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        """`relative_moments` at one θ, up to rounding of `tolerance`, and their `Pullback` to θ."""
        mean, relative, inner = self.field.linearize(self.scale(theta), tolerance)
        return mean, relative, lambda d_mean, d_relative: inner(d_mean, d_relative) * self.scale.slope(theta)

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        """`relative_moments` at one θ, from the plain array operations of the module `xp`."""
        return self.field.expression(self.scale(theta, xp), xp)

    def expand(self, components: Any) -> Any:
        """The flat output (..., n) from components (..., J, n_sites), which may be symbolic."""
        rows = components.swapaxes(-1, -2)[..., self.signature.site_index, :] @ self.basis.vectors + self.basis.offset
        return rows.reshape((*tuple(components.shape)[:-2], self.signature.size))

    def directions(self) -> Array:
        """The flat output's offset, then how it moves with each component at each site: (1 + J·n_sites, n)."""
        index, (n_components, size) = self.signature.site_index, self.basis.vectors.shape
        rows = np.zeros((1 + n_components * len(self.signature.sites), len(index), size))
        rows[0] = self.basis.offset
        rows[1:].reshape(n_components, -1, len(index), size)[:, index, np.arange(len(index))] = self.basis.vectors[
            :, None
        ]
        return rows.reshape(len(rows), -1)

    def anticipate(self, theta: Array, sites: Array) -> "Emulator":
        """The emulator as it would be if runs at θ (k, p) and sites (k, d) came out as predicted."""
        if not len(theta):
            return self
        return replace(self, process=self.process.condition(self.scale(theta), self.site_scale(sites), self.nugget))

    def to_arrays(self) -> dict[str, Array]:
        """All but the signature, as plain arrays."""
        parts = {
            "scale": self.scale,
            "site_scale": self.site_scale,
            "basis": self.basis,
            "process": self.process,
            "correlation": self.process.correlation,
        }
        arrays = {
            f"{prefix}_{field.name}": np.asarray(getattr(part, field.name))
            for prefix, part in parts.items()
            for field in fields(part)  # type: ignore[arg-type]
            if field.name != "correlation"
        }
        return arrays | {"nugget": np.asarray(self.nugget)}

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Array]) -> "Emulator":
        def load(kind: Any, prefix: str, **given: Any) -> Any:
            stored = {f.name: np.asarray(arrays[f"{prefix}_{f.name}"]) for f in fields(kind) if f.name not in given}
            return kind(**{name: v.item() if v.ndim == 0 else v for name, v in stored.items()}, **given)

        process = load(Process, "process", correlation=load(Correlation, "correlation"))
        scales = load(Scale, "scale"), load(Scale, "site_scale")
        return cls(signature, *scales, load(Basis, "basis"), process, float(arrays["nugget"]))
