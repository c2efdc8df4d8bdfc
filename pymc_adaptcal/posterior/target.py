"""All that the design knows of the user's model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_adaptcal.arrays import Array


class ZeroLikelihood(ValueError):
    """The likelihood is not finite where it was to be observed."""


@dataclass(frozen=True, eq=False)
class Observation:
    """The data as a Gaussian observation of the output: z − b ~ N(A·y, Σ), whitened by Σ.

    y is every simulator's whole output, flattened as `Layout` says, on the emulated scale.
    Unknown offsets and scale factors are linearised and integrated out into Σ.
    """

    data: Array
    """Σ^(−1/2)·(z − b), of shape (r,)."""
    whiten: Callable[[Array], Array]
    """Σ^(−1/2)·A applied to each row of a (k, n) array, giving (k, r)."""
    precision: Array
    """The diagonal of AᵀΣ⁻¹A, or a close upper bound, of shape (n,). Zero where nothing is observed."""
    log_weight: float = 0.0
    """The log density of the data and of the noise's own prior, apart from −misfit/2."""
    direct_jacobian: Array | None = None
    """If θ also enters the mean directly, the whitened mean gains θ times this (P, r), near this point."""
    stands_in: bool = False
    """Whether it holds only near this mode, since the likelihood is not Gaussian or has discrete variables."""
    nuisance: Array = field(default_factory=lambda: np.empty(0))
    """The nuisance parameters' unconstrained values. Those of the discrete ones are also in `discrete`."""
    discrete: tuple[int, ...] = ()

    def residuals(self, outputs: Array, theta: Array | None = None) -> Array:
        """Whitened, for each row of `outputs`. With a `direct_jacobian`, it needs their θ."""
        direct = 0.0 if self.direct_jacobian is None or theta is None else theta @ self.direct_jacobian
        return self.data - self.whiten(outputs) - direct

    def misfit(self, outputs: Array, theta: Array | None = None) -> Array:
        """Each row's sum of squared `residuals`."""
        squares = []
        for rows in np.array_split(np.arange(len(outputs)), min(len(outputs), 1 + outputs.size // 2**20)):
            squares.append((self.residuals(outputs[rows], None if theta is None else theta[rows]) ** 2).sum(axis=1))
        return np.concatenate(squares)

    def owners(self, calls: Array) -> Array | None:
        """The one call that each whitened datum depends on, given each output's. None if some datum mixes calls."""
        if not calls.any():
            return np.zeros(len(self.data), int)
        units = np.where(self.precision > 0, self.precision, 1.0) ** -0.5
        probes = np.random.default_rng(0).uniform(1.0, 2.0, (2, len(calls))) * units
        plain = self.whiten(probes)
        marked = self.whiten(probes * calls)
        owners = np.divide(marked[0], plain[0], out=np.zeros(len(self.data)), where=plain[0] != 0).round()
        return owners.astype(int) if np.allclose(marked, owners * plain, rtol=1e-7, atol=1e-9) else None


class Source(NamedTuple):
    """A free variable, and its `places` in a point, in its own shape."""

    name: str
    places: Array


class FieldTarget(Protocol):
    """What a `Target` tells, as its attribute `field`, of how many cells follow from the points."""

    in_likelihood: bool
    """Whether the points also reach the likelihood by another way than the simulators."""
    draw: Callable[[int, np.random.Generator], Array]
    """Valid points from the priors as they are written, without the weight of Potentials and other data."""

    @property
    def variables(self) -> list[slice]:
        """Each free variable's entries of a point."""

    def sources(self, simulator: int) -> list[Source]:
        """The variables that a simulator's θ is a function of."""

    def values(self, point: Array) -> Array:
        """The point with each variable on its own scale, where it has as many entries there."""

    def pullback(self, point: Array, gradients: Array) -> Array:
        """Gradients (k, p) in θ, as gradients (k, d) in the point."""

    def tie_gradient(self, point: Array) -> Array | None:
        """That of the log weight which `draw` leaves out, or None if there is none."""

    def roots(self, point: Array, scales: Array) -> list[tuple[slice, Array]]:
        """For each variable whose prior couples its entries: those, and a lower triangular root of their covariance."""


class Target(Protocol):
    """The user's model over NumPy arrays.

    A *point* holds the unconstrained values of the free variables that θ and its prior depend on.
    The other free variables, such as the noise, are nuisance parameters, which `observe` takes care of.
    """

    @property
    def fixed_observation(self) -> bool:
        """Whether `observe` gives the same answer for every argument, as it does for known noise."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Points from the prior, (n, d). All have a finite log prior."""

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log prior (S,) and θ (S, p) of each point.

        The log prior includes Jacobians, Potentials and data that do not depend on y. It is −inf, never
        NaN, where a point is invalid or θ is out of bounds.
        """

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        """The observation, with the nuisance parameters at their best for this point and output.

        `variance` (n,) is the emulator's error in `output`, which the noise then need not explain.
        """

    # Only a target whose observations stand in needs the rest.

    def starting_at(self, nuisance: Array) -> "Target":
        """The same, but `observe` climbs from these nuisance parameters, and holds the discrete ones."""

    def log_likelihood(self, point: Array, output: Array, nuisance: Array) -> float:
        """The real one, with the nuisance parameters' own prior."""

    def scattered(self, point: Array, nuisance: Array, rng: np.random.Generator) -> Array:
        """With the continuous nuisance parameters drawn from about their priors."""

    def neighbours(
        self, point: Array, nuisance: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, tuple[int, ...]]]:
        """In random order, with one discrete value changed by one: the `nuisance` and `discrete` of each."""
