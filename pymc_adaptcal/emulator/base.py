"""The interface of an emulator: anything that gives a joint Gaussian over runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.coordinates import Coordinates
from pymc_adaptcal.emulator.findings import Findings
from pymc_adaptcal.emulator.gaps import Filled, fill, roughly_filled
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature


class Reader(Protocol):
    def from_arrays(self, signature: Signature, arrays: Mapping[str, Any]) -> "Emulator": ...


KINDS: dict[str, Reader] = {}
"""What reads a saved emulator back, by its `kind`: each subclass, and the readers of earlier releases' layouts."""


class LeftOut(NamedTuple):
    """Each run's components (M, J) as `predicted` from the other runs, and their `errors`.

    `relative` is the errors' covariance (M, M), or its diagonal. It includes any `widths` (M,) by which the emulator
    stretches its error bars away from the posterior.
    """

    predicted: Array
    errors: Array
    relative: Array
    widths: Array | None = None


class Scatter(Protocol):
    """How one realisation of a stochastic simulator departs from its mean: by F·ε in the components, for standard
    normal ε of length `rank`. No run can remove it, and each run or call has its own ε."""

    @property
    def rank(self) -> int: ...

    @property
    def middle(self) -> Array:
        """One run's θ, amid the runs that it was fitted to."""

    def root(self, query: Query) -> Array:
        """F (C, J, rank)."""

    def linearize(self, query: Query) -> tuple[Array, Callable[[Array], Array]]:
        """F, and the pullback of its cotangent to the query's θ (C, p)."""

    def expression(self, theta: Any, sites: Array, xp: Any) -> Any:
        """F at the fine level, from the plain array operations of the module `xp`."""

    def plausible(self, rng: np.random.Generator) -> "Scatter":
        """Another scatter that the runs allow as well."""


class Toolkit(Protocol):
    """What an emulator needs to write itself into a probabilistic model, without importing one."""

    xp: Any

    def normal(self, name: str, shape: tuple[int, ...]) -> Any: ...

    def lognormal(self, name: str, sd: float, shape: tuple[int, ...]) -> Any: ...

    def potential(self, name: str, log_density: Any) -> None: ...

    def cholesky(self, matrix: Any) -> Any: ...

    def solve_lower(self, factor: Any, right: Any) -> Any: ...


class Emulator(ABC):
    """What stands in for a simulator. It never changes once made.

    `Calibration.emulator` gives the current one, and `predict` is its public method.
    """

    # A run's output is J components in `basis`. They are independent, and component j has `variances[j]` times
    # the *relative* covariance that `cross_cov` gives. `nugget` is the relative variance of the solver's own noise.
    # A subclass supplies these attributes and the abstract methods. The rest it may override for speed.
    kind: ClassVar[str]
    signature: Signature
    scale: Scale
    basis: Basis
    variances: Array
    nugget: float
    ids: Array
    inputs: Query
    findings: Findings = Findings()

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __repr__(self) -> str:
        return f"<Emulator of {self.signature.name!r}: {len(self.inputs)} runs, {len(self.variances)} components>"

    @abstractmethod
    def mean(self, query: Query) -> Array:
        """The components' mean, (C, J)."""

    @abstractmethod
    def cross_cov(self, query: Query, others: Query) -> Array:
        """The relative covariance between the emulator's errors at two lists of runs."""

    @abstractmethod
    def fantasize(self, query: Query) -> Self:
        """The emulator as it would be if these runs came out as predicted."""

    @abstractmethod
    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        """In the order of `ids`."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """All but the signature, as plain arrays. Their names are part of the result's format."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self: ...

    @property
    def scatter(self) -> Scatter | None:
        """Only if the model's tensor is one realisation."""
        return None

    @property
    def run_scatter(self) -> Scatter | None:
        """That of the runs, also where the model's tensor is their mean. `LeftOut.relative` leaves it out."""
        return None

    @property
    def uses_jacobians(self) -> bool:
        return False

    @property
    def coordinates(self) -> Coordinates | None:
        """For a field, the few combinations of its cells that the mean depends on."""
        return None

    @property
    def typical_runs(self) -> Array | None:
        """If its error is the same at every θ, as a large field's is, the ids of the runs that measured it."""
        return None

    def for_likelihood(self) -> Self:
        """The same at the observed outputs. It may lack the last components, if they move only other outputs."""
        return self

    @property
    def is_full(self) -> bool:
        """Whether another run would only take the place of an earlier one."""
        return False

    def corrected(self, query: Query, outputs: Array) -> Array:
        """What the fine simulator would give, where the coarse one gave these flat outputs."""
        return outputs

    def counterpart(self, query: Query) -> Query:
        """The coarse runs that say most about the fine level at these inputs."""
        return Query(query.theta, query.sites, np.ones(len(query), bool))

    def filled(self, ids: Array, outputs: Array, jacobians: Array | None = None) -> Filled:
        """The runs `ids`, whose outputs (M, m) have NaN in their gaps, with those at their conditional means.

        This emulator is of the same runs, with anything in the gaps: only its correlations matter.
        """
        order = np.argsort(self.places_in(ids))
        relative = self.leave_one_out(full=True).relative
        precision = (relative / np.outer(relative.diagonal(), relative.diagonal()))[np.ix_(order, order)]
        result = roughly_filled(outputs)
        assert result.variances is not None
        sizes = self.variances @ self.basis.vectors**2
        fill(precision.__getitem__, result.outputs, np.isnan(outputs), sizes, result.variances)
        return result._replace(jacobians=jacobians)

    def places_in(self, ids: Array) -> Array:
        """Where each of its own runs is among `ids`."""
        order = np.argsort(ids)
        return order[np.searchsorted(ids, self.ids, sorter=order)]

    def variance(self, query: Query) -> Array:
        """The diagonal of `cross_cov`."""
        parts = [query[start : start + 128] for start in range(0, len(query), 128)]
        return np.maximum(np.concatenate([self.cross_cov(part, part).diagonal() for part in parts]), JITTER)

    def at(self, calls: Calls) -> Predictor:
        return Predictor(self, calls)

    def at_sites(self, sites: Array) -> Self | None:
        """For a pointwise simulator, the emulator of one that has these sorted sites as its `x`, if it can be made."""
        return None

    def site_correlation(self, sites: Array) -> Array:
        """How alike the simulator is taken to be at these sites, before any run."""
        return (sites[:, None] == sites).all(axis=2).astype(float)

    def joint(self, theta: Any, toolkit: Toolkit) -> tuple[Any, Any, Any]:
        """`field.expression`, and the variances, with the hyperparameters as random variables."""
        raise ValueError(f"joint=True does not work with the emulator of {self.signature.name!r}.")

    @cached_property
    def field(self) -> Predictor:
        """At the calls that the model makes."""
        return self.at(self.signature.calls)

    def predict(self, params: Any, x: Any = None, *, full_cov: bool = False) -> tuple[Array, Array]:
        """The emulator's mean and uncertainty, in the user's units. With `stochastic=True`, one realisation's.

        Parameters
        ----------
        params : mapping
            S values for each of the simulator's parameters. With `each`, they are one run's, known inputs too.
        x : array, optional
            Other sites than the field sites, for a pointwise simulator.
        full_cov : bool
            Whether to return covariances between the outputs, and not only variances.

        Returns
        -------
        mean : array (S, n)
            The output is flattened in C order, and named outputs are laid end to end. With `each`, it is one
            member's.
        variance : array (S, n), or (S, n, n) with `full_cov`
        """
        signature = self.signature
        theta = self.signature.pack(params)
        if not np.isfinite(theta).all():
            raise ValueError("params holds NaN or infinity.")
        sites = None if x is None else signature.as_sites(x)
        if signature.members:
            known = signature.pack_known(params)
            count = max(len(theta), len(known))
            query = Query.fine(*(np.broadcast_to(a, (count, a.shape[1])) for a in (theta, known)))
            relative = self.variance(query)[:, None, None] if full_cov else self.variance(query)[:, None]
            rows = np.zeros(1, int)
            mean, cov = self._in_outputs(self.mean(query)[..., None], relative, rows)
        else:
            query = (signature.calls if sites is None else signature.calls.at(sites)).query(theta)
            rows = signature.site_index if sites is None else np.arange(len(sites))
            mean, cov = self.outputs(theta, sites, full_cov=full_cov)
        if self.scatter:
            roots = self.scatter.root(query).mT @ self.basis.vectors
            roots = roots.reshape(len(mean), -1, *roots.shape[1:])[:, rows]
            own = np.einsum("siab,ij->siajb", roots.mT @ roots, np.eye(len(rows))) if full_cov else (roots**2).sum(2)
            cov = cov + own.reshape(cov.shape)
        logged = np.resize(signature.logged, mean.shape[1])
        if not logged.any():
            return mean, cov
        mean = signature.natural(mean + 0.5 * logged * (np.einsum("snn->sn", cov) if full_cov else cov))
        factors = np.where(logged, mean, 1.0)
        cov = np.expm1(cov, out=cov, where=logged & logged[:, None] if full_cov else logged)
        return mean, cov * (factors[:, :, None] * factors[:, None, :] if full_cov else factors**2)

    def outputs(self, theta: Array, sites: Array | None = None, *, full_cov: bool = False) -> tuple[Array, Array]:
        """The whole output's moments on the emulated scale, for the simulator's θ (S, width)."""
        predictor = self.field if sites is None else self.at(self.signature.calls.at(sites))
        rows = self.signature.site_index if sites is None else np.arange(len(sites))
        return self._in_outputs(*predictor.moments(theta, full=full_cov), rows)

    def expand(self, components: Any) -> Any:
        """The flat output (..., n) from components (..., J, n_calls), which may be symbolic."""
        rows = components.swapaxes(-1, -2)[..., self.signature.site_index, :] @ self.basis.vectors + self.basis.offset
        return rows.reshape((*tuple(components.shape)[:-2], self.signature.size))

    def _in_outputs(self, components: Array, relative: Array, rows: Array) -> tuple[Array, Array]:
        basis = self.basis
        mean = (components.swapaxes(1, 2)[:, rows] @ basis.vectors + basis.offset).reshape(len(components), -1)
        if relative.ndim == 2:
            variance = relative[:, rows, None] * (self.variances @ basis.vectors**2) + basis.leftover
            return mean, variance.reshape(mean.shape)
        within = (basis.vectors.T * self.variances) @ basis.vectors
        cov = np.einsum("sij,ab->siajb", relative[:, rows[:, None], rows], within).reshape(*mean.shape, -1)
        return mean, cov + np.kron(rows[:, None] == rows, np.diag(basis.leftover))
