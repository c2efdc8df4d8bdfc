"""An emulator's error at every call of every posterior draw, as a few real runs there reveal it.

The error is a Gaussian process. Its kernel is the emulator's own covariance, plus terms for what the emulator may
have overlooked. The runs choose the terms' shares, and set the error's size and its direction in the output. So the
emulator says only *where* its errors are alike, and only as far as the runs agree.
"""

from itertools import product

import numpy as np
from scipy.special import softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.linalg import inverse_cholesky

_ANCHORS = 200
"""The emulator's covariance is approximated from its values at so many places, by Nyström's method."""


class ErrorField:
    """At the simulator's θ (S, width). A *place* is a draw and a call, numbered draw · N + call.

    `precision` (N, m) is that of the data at each call's outputs.
    """

    def __init__(self, emulator: Emulator, theta: Array, precision: Array, rng: np.random.Generator) -> None:
        self.query = query = emulator.signature.calls.query(theta)
        self.precision = precision
        self.n_calls = len(precision)
        anchors = query[rng.permutation(len(query))[:_ANCHORS]]
        sizes, axes = np.linalg.eigh(emulator.cross_cov(anchors, anchors))
        kept = sizes > max(1e-9 * sizes[-1], -10.0 * sizes[0], 0.0)
        features = emulator.cross_cov(query, anchors) @ (axes[:, kept] / np.sqrt(sizes[kept]))
        explained = (features**2).sum(axis=1)
        remainder = np.maximum(emulator.variance(query) - explained, 0.0) + emulator.nugget
        unit = np.mean(explained + remainder)
        self._features = features / np.sqrt(unit)
        # The sd that the features leave out. A nugget mostly hides detail that is smooth within each call's posterior.
        self._remainder = np.sqrt(remainder / unit)

        own = query.theta.reshape(len(theta), self.n_calls, -1)
        deviations = (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300)
        slopes = settings.OTHER_ERROR_SLOPE * deviations.reshape(len(query), -1) / np.sqrt(own.shape[2])
        self._linear = np.column_stack([np.ones(len(query)), slopes])

        # An error moves the posterior most at the calls whose outputs tell the draws apart.
        means = emulator.mean(query).reshape(len(theta), self.n_calls, -1)
        telling = np.vecdot(means.var(axis=0), precision @ emulator.basis.vectors.T**2)
        self._influence = precision.sum(axis=1) * (telling + telling.mean() + 1e-12)
        self._influence = self._influence / self._influence.max() if self._influence.any() else np.ones(self.n_calls)

    def choose_calls(self, draws: Array) -> list[int]:
        """For each of these draws in turn, the call whose run would tell most of the error that matters."""
        count = len(self.query) // self.n_calls
        features = np.split(self._features, count)
        metric = (self._features.T * np.tile(self._influence, count) / count) @ self._features
        cov = np.eye(len(metric))
        overlooked = np.full(self.n_calls, settings.OVERLOOKED)
        calls = []
        for draw in draws:
            # A run removes (covariance with it)² / (its variance) from the variance at each place.
            moves = features[draw] @ cov
            claimed = np.vecdot(moves, features[draw])
            squares = np.vecdot(moves @ metric, moves) + self._influence * overlooked * (2 * claimed + overlooked)
            call = int(np.where(self._influence > 0, squares / (claimed + overlooked), -1.0).argmax())
            cov -= np.outer(moves[call], moves[call]) / (claimed + overlooked)[call]
            overlooked[call] = 1.0 / (1.0 / overlooked[call] + 4.0 / settings.OVERLOOKED)
            calls.append(call)
        return calls

    def mixtures(self, places: Array, errors: Array, count: int, rng: np.random.Generator) -> Array:
        """`count` plausible fields, given the `errors` (n, m) at n `places`.

        Each is a matrix (S·N, n) that mixes those errors into the error at every place. With K = LLᵀ the kernel at
        the runs, the outputs' covariance is estimated as EᵀK⁻¹E / n. So a field is k·K⁻¹·E + Z·L⁻¹·E / √n, where
        the n columns of Z are draws of the process given that it is zero at the runs.
        """
        n = len(places)
        terms = self._covariances(places)
        whitened = errors * np.sqrt(self.precision.mean(axis=0))
        gram = whitened @ whitened.T
        shares = np.array([(1.0, *others) for others in product(settings.OTHER_ERRORS, repeat=3)])
        inverses = [inverse_cholesky(np.tensordot(own, terms[:, places], 1)) for own in shares]
        # The evidence, with the size at its best. A run's outputs may move as one, so they count as one.
        evidence = [np.log(f.diagonal()).sum() - 0.5 * n * np.log(np.sum(f @ gram * f) + 1e-300) for f in inverses]
        priors = np.log(list(product(settings.OTHER_ERRORS.values(), repeat=3))).sum(axis=1)
        fields = np.empty((count, len(self.query), n))
        for field, index in zip(fields, rng.choice(len(shares), count, p=softmax(priors + evidence)), strict=True):
            inverse = inverses[index]
            field[:] = np.tensordot(shares[index], terms, 1) @ inverse.T @ inverse
            paths = np.tensordot(np.sqrt(shares[index]), self._paths(n, rng), 1)
            field += (paths - field @ paths[places]) @ inverse / np.sqrt(n)
        return fields

    def _covariances(self, places: Array) -> Array:
        """Each term's between all places and these, (4, S·N, n): the emulator's own, a smooth error that the calls
        share, one of each call's own, and roughness."""
        everywhere = np.arange(len(self.query))[:, None]
        same_place = everywhere == places
        same_call = everywhere % self.n_calls == places % self.n_calls
        smooth = self._linear @ self._linear[places].T
        claimed = self._features @ self._features[places].T
        claimed += np.outer(self._remainder, self._remainder[places]) * smooth * same_call
        return np.array([claimed, smooth, smooth * same_call, same_place])

    def _paths(self, count: int, rng: np.random.Generator) -> Array:
        """Draws (4, S·N, count) of those terms."""
        size, width = self._linear.shape
        by_call = self._linear.reshape(-1, self.n_calls, width).swapaxes(0, 1)
        own = (by_call @ rng.standard_normal((2, self.n_calls, width, count))).swapaxes(1, 2).reshape(2, size, count)
        claimed = self._features @ rng.standard_normal((self._features.shape[1], count))
        claimed += self._remainder[:, None] * own[0]
        shared = self._linear @ rng.standard_normal((width, count))
        return np.array([claimed, shared, own[1], rng.standard_normal((size, count))])
