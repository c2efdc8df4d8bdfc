"""The reparameterisation that NUTS sees: every part of the posterior whitened, and all laid on top of each other.

Frame k maps z to x = T_k(z), and has the share r_k(x) of the density π there. The shares sum to one, so

    q(z) = Σ_k π(T_k z)·r_k(T_k z)·|T_k|

has the same integral as π. Draw z from q, then k in proportion to its term, and T_k(z) is a draw of π, however poor the
frames are. Good frames make q one round hill, so that NUTS crosses between modes without knowing of them. This is the
Warp-U transformation of Wang, Jones and Meng (2022). With one frame, it is just a mass matrix.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling.frames import Frame
from pymc_adaptcal.model.sampling.roots import stacked

_AWAY = 6.0
"""What a discrete variable takes from a frame's log share when it is not at the frame's value."""
_REACH = 10.0
"""No sound leapfrog step is longer than this in each coordinate, so a density of zero further away is an overflow."""


class Terms(NamedTuple):
    """By frame: the log of its term of q, the gradient of that in x, its vector T_k(z), and log π there."""

    values: Array
    gradients: Array
    vectors: Array
    log_densities: Array


class Fold:
    """log q and its gradient, as a function of z. Only the entries `moving` of the density's vector depend on z.

    The others keep their distance from each frame's centre. With `only`, q is that one frame's term.
    """

    def __init__(self, density: Density, frames: Sequence[Frame], moving: Array, only: int | None = None) -> None:
        self.density = density
        self.frames = frames
        self.moving = moving
        self.size = len(moving)
        self._summed = np.arange(len(frames)) if only is None else np.array([only])
        self._all_roots = stacked([frame.root for frame in frames])
        self._roots = self._all_roots if only is None else stacked([frames[only].root])
        self._own = self._summed, np.arange(len(self._summed))
        volumes = np.array([frame.root.log_volume - frames[0].root.log_volume for frame in frames])
        self._volumes = volumes[self._summed]
        self._levels = (np.array([frame.log_weight for frame in frames]) - volumes)[:, None]
        self._centers = np.array([frame.center for frame in frames])
        self._means = self._centers[:, None, moving]
        self._origins = self._centers[self._summed]
        self._entries = slice(self.size) if self.size == density.size else moving  # A slice is faster.
        self._inside = np.zeros(self.size)
        self._outside: Array | None = None

    def __call__(self, z: Array) -> tuple[float, Array]:
        if len(self.frames) == 1:
            value, gradient = self.density(self.vectors(z)[0])
            gradient = self._roots.pull(gradient[self._entries])
        else:
            value, gradient = self._sum(self._terms(z))
        self._outside = z.copy() if value == -math.inf else None
        if value > -math.inf:
            self._inside = z.copy()
        return value, gradient

    @property
    def at_wall(self) -> bool:
        """Whether the last call stepped over a hard limit."""
        return self._outside is not None and bool(np.mean((self._outside - self._inside) ** 2) < _REACH**2)

    def enter(self, vector: Array, rng: np.random.Generator) -> Array:
        """The z of a vector, in a frame drawn by its share there. The entries that do not move stay as they are."""
        k = self._summed[_pick(self.log_shares(vector[None])[0][self._summed, 0], rng)]
        offset = vector - self._centers[k]
        self._inside = self.frames[k].root.whiten(offset[self.moving])
        offset[self.moving] = 0.0
        self._origins = self._centers[self._summed] + offset
        return self._inside

    def leave(self, z: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """The vector of a term at z, drawn by its size, and its log density."""
        terms = self._terms(z)
        k = _pick(terms.values, rng)
        return terms.vectors[k], terms.log_densities[k]

    def vectors(self, z: Array) -> Array:
        """T_k(z), for each term."""
        steps = self._roots.color(z[None]).reshape(-1, self.size)
        if self.size == self._origins.shape[1]:
            return self._origins + steps
        vectors = self._origins.copy()
        vectors[:, self._entries] += steps
        return vectors

    def log_shares(self, vectors: Array) -> tuple[Array, Array]:
        """log r (K, S) at each vector, and its gradient (K, S, size).

        The shares are those of Student t densities, whose heavy tails make them change gently.
        """
        degrees = 4.0 + self.size
        z = self._all_roots.whiten(vectors[:, self._entries] - self._means)
        spread = degrees + np.vecdot(z, z)
        slopes = self._all_roots.push(z * (-(degrees + self.size) / spread)[..., None])
        logs = self._levels - 0.5 * (degrees + self.size) * np.log(spread)
        if vectors.shape[1] > (size := self.density.size):
            logs -= _AWAY * (vectors[:, size:] != self._centers[:, None, size:]).sum(axis=2)
        logs -= np.logaddexp.reduce(logs)
        return logs, slopes - np.add.reduce(np.exp(logs)[..., None] * slopes)

    def _terms(self, z: Array) -> Terms:
        vectors = self.vectors(z)
        log_densities, gradients = map(np.array, zip(*map(self.density, vectors), strict=True))
        shares, slopes = self.log_shares(vectors)
        values = log_densities + shares[self._own] + self._volumes
        gradients = gradients[:, self._entries] + slopes[self._own]
        if not math.isfinite(np.add.reduce(values)):  # One frame may lead outside the support while others do not.
            outside = ~np.isfinite(values)
            values[outside] = -np.inf
            gradients[outside] = 0.0
        return Terms(values, gradients, vectors, log_densities)

    def _sum(self, terms: Terms) -> tuple[float, Array]:
        value = float(np.logaddexp.reduce(terms.values))
        gradients = self._roots.pull(terms.gradients[:, None]).reshape(-1, self.size)
        gradient = np.exp(terms.values - value) @ gradients
        if value == -math.inf and not np.isneginf(terms.log_densities).all():
            return math.nan, gradient  # The arithmetic failed, which is a divergence and not a wall.
        return value, gradient


def _pick(log_weights: Array, rng: np.random.Generator) -> int:
    return int((log_weights + rng.gumbel(size=len(log_weights))).argmax())
