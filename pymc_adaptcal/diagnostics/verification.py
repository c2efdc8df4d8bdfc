"""A posterior's distance from the true one, as real runs at its draws measure it.

The runs show the emulators' error at a few calls of a few draws. `ErrorField` carries it to all of them, in several
plausible ways. Each way gives every draw a weight w, the true likelihood over the sampled one, scaled to a mean of 1.
Then KL(true ‖ sampled) is the mean of w·log w.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.special import softmax, xlogy
from scipy.stats import chi2

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.error_field import ErrorField
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.wording import rounded

_ESTIMATED = ("unresolved", "latent_error", "outside_runs")
"""The doubts that only estimate what a verification measures."""
_MIN_DRAWS, _MAX_DRAWS = 32, 500
_MAX_PLACES, _MAX_NUMBERS = 16_000, 10_000_000
"""Between those limits, the draws hold at most so many calls, and so many outputs."""

LogWeights = Callable[[int, Array, np.random.Generator], Array]
"""At a draw, the log weight for each row of errors in the flat output."""


class Probe(NamedTuple):
    """A run to make: of which `simulator`, for which of its calls, at which of the draws."""

    simulator: int
    call: int
    draw: int


@dataclass(frozen=True)
class MeasuredError:
    """`kl` is in nats, and likely below `kl_high`. It needs two good runs of each deterministic simulator.

    Of a stochastic simulator's `scatter_runs`, `scatter_ratio` is the departure from the emulator's mean over that
    claimed. A `kl` up to `limit` is good.
    """

    runs: int
    failed: int
    kl: float
    kl_high: float
    scatter_runs: int = 0
    scatter_ratio: float = math.nan
    limit: float = settings.UNRESOLVED

    @property
    def settled(self) -> tuple[str, ...]:
        """The codes of the doubts that `kl` replaces, if it covers every simulator. It cannot see a missed mode."""
        decided = self.kl > self.limit or self.kl_high < settings.UNLIKELY_DIVERGENCE * self.limit
        return _ESTIMATED if decided and not self.scatter_runs else ()

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        found = []
        again = "Sample again: the runs of the check are kept, and improve the emulator. Or raise the budget."
        if self.failed > settings.MUCH_FAILING * self.runs:
            cause = f"{self.failed} of {self.runs} real runs at posterior draws failed."
            found.append(Doubt("verification", cause, "Read their messages, then repair the solver or set `bounds`."))
        if self.kl > self.limit:
            cause = f"Real runs put the posterior {self.kl:.2g} nats from the true one; below {self.limit:.2g} is good."
            found.append(Doubt("verification", cause, again))
        # A run's outputs may move as one, so each run counts for a single degree of freedom.
        n = self.scatter_runs
        if n and not settings.SCATTER_LEVEL < chi2.cdf(n * self.scatter_ratio**2, n) < 1.0 - settings.SCATTER_LEVEL:
            cause = f"Real runs scatter {rounded(self.scatter_ratio)} times as widely as the emulator claims."
            found.append(Doubt("verification", cause, again))
        return tuple(found)


def choose_draws(suite: Suite, available: int, runs: int, rng: np.random.Generator) -> Array:
    """Which of a result's draws to weigh. A short result's are repeated."""
    if runs < 2 * len(suite.blocks):
        raise ValueError(f"runs must be at least {2 * len(suite.blocks)}, two for each simulator, not {runs}.")
    affordable = min(_MAX_PLACES // suite.shape[1], _MAX_NUMBERS // suite.layout.size, _MAX_DRAWS, available)
    needed = math.ceil(runs / min(len(signature.calls) for signature in suite.layout.signatures))
    return np.resize(rng.permutation(available), max(affordable, _MIN_DRAWS, needed))


class Check:
    """Of the emulators at draws `theta` (S, P). `precision` is that of the data at each flat output.

    A large problem's `limit` on the divergence is higher, and holds only if no one parameter has moved much.
    """

    def __init__(
        self, suite: Suite, theta: Array, precision: Array, rng: np.random.Generator, limit: float = settings.UNRESOLVED
    ) -> None:
        self.suite = suite
        self.theta = theta
        self.limit = limit
        self.fields = []
        for block in suite:
            signature = block.emulator.signature
            by_call = np.zeros((len(signature.calls), signature.run_size))
            np.add.at(by_call, signature.site_index, block.by_row(precision))
            self.fields.append(ErrorField(block.emulator, theta[:, block.columns], by_call, rng))

    def choose_probes(self, runs: int, rng: np.random.Generator) -> list[Probe]:
        """`runs` shared evenly among the simulators."""
        probes = []
        for simulator, share in enumerate(np.array_split(np.arange(runs), len(self.fields))):
            draws = _stratified(self.theta[:, self.suite.blocks[simulator].columns], len(share), rng)
            calls = self.fields[simulator].choose_calls(draws)
            probes += [Probe(simulator, call, int(draw)) for call, draw in zip(calls, draws, strict=True)]
        return probes

    def measure(
        self, probes: Sequence[Probe], outputs: Sequence[Array | None], weigh: LogWeights, rng: np.random.Generator
    ) -> tuple[MeasuredError, Array]:
        """From each probe's output, or None if it failed: the verdict, and each draw's log weight."""
        measured = {}
        squares = []
        for simulator, (block, field) in enumerate(zip(self.suite, self.fields, strict=True)):
            own = [(p, y) for p, y in zip(probes, outputs, strict=True) if p.simulator == simulator and y is not None]
            places = np.array([probe.draw * field.n_calls + probe.call for probe, _ in own], int)
            errors = self._errors(simulator, places, [output for _, output in own])
            if block.emulator.run_scatter or block.emulator.typical_runs is not None:
                squares += self._standardized(simulator, places, errors)
            else:
                measured[simulator] = places, np.nan_to_num(errors)  # A gap shows no error.
        kl = math.nan
        kl_high = math.nan
        log_weights = np.full(len(self.theta), np.nan)
        limit = settings.UNRESOLVED
        if measured and all(len(places) > 1 for places, _ in measured.values()):
            plausible = self._log_weights(measured, weigh, rng)
            divergences = [_divergence(own) for own in plausible.T]
            kl, kl_high = np.quantile(divergences, [0.5, settings.HIGH_QUANTILE], method="higher")
            log_weights = np.median(plausible, axis=1)
            if kl <= self.limit and self._largest_shift(plausible) <= settings.WORST_ERROR:
                limit = self.limit
        failed = sum(output is None for output in outputs)
        ratio = math.sqrt(np.mean(squares)) if squares else math.nan
        return MeasuredError(len(probes), failed, float(kl), float(kl_high), len(squares), ratio, limit), log_weights

    def _largest_shift(self, log_weights: Array) -> float:
        """How far the weights (S, fields) typically move the mean of the parameter that they move most, in its sds."""
        standardized = (self.theta - self.theta.mean(axis=0)) / np.maximum(self.theta.std(axis=0), 1e-300)
        shares = softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300, posinf=-1e300), axis=0)
        return float(np.median(np.abs(shares.T @ standardized), axis=0).max())

    def _errors(self, simulator: int, places: Array, outputs: Sequence[Array]) -> Array:
        """The real outputs less the emulator's mean, (n, m), on the emulated scale."""
        emulator = self.suite.blocks[simulator].emulator
        if not len(places):
            return np.empty((0, emulator.signature.run_size))
        mean = emulator.mean(self.fields[simulator].query[places]) @ emulator.basis.vectors + emulator.basis.offset
        return (emulator.signature.emulated(np.reshape(outputs, mean.shape)) - mean).clip(-1e60, 1e60)

    def _log_weights(
        self, measured: dict[int, tuple[Array, Array]], weigh: LogWeights, rng: np.random.Generator
    ) -> Array:
        """(S, fields), from each deterministic simulator's places and errors."""
        mixtures = {
            index: self.fields[index].mixtures(*runs, settings.ERROR_FIELDS, rng) for index, runs in measured.items()
        }
        log_weights = []
        for draw in range(len(self.theta)):
            errors = np.zeros((settings.ERROR_FIELDS, self.suite.layout.size))
            for index, mixture in mixtures.items():
                block = self.suite.blocks[index]
                places = draw * self.fields[index].n_calls + block.emulator.signature.site_index
                errors[:, block.outputs] = (mixture[:, places] @ measured[index][1]).reshape(settings.ERROR_FIELDS, -1)
            log_weights.append(weigh(draw, errors, rng))
        return np.array(log_weights)

    def _standardized(self, simulator: int, places: Array, errors: Array) -> list[float]:
        """For each realisation, the mean square of its observed outputs' errors over their claimed variance."""
        emulator = self.suite.blocks[simulator].emulator
        field = self.fields[simulator]
        signature = emulator.signature
        vectors = emulator.basis.vectors
        squares = []
        for place, error in zip(places, errors, strict=True):
            query = field.query[[place]]
            variance = emulator.variance(query) * (emulator.variances @ vectors**2) + emulator.basis.leftover
            if emulator.run_scatter:
                variance += ((emulator.run_scatter.root(query)[0].T @ vectors) ** 2).sum(axis=0)
            if signature.stochastic == "mean":  # The logarithm of a mean is fitted to the runs' relative errors.
                error = np.expm1(error, out=error.copy(), where=signature.logged)
            # Scatter that is lost in the noise does not matter.
            sizes = variance if emulator.run_scatter else np.maximum(variance, error**2)
            seen = (sizes * field.precision[place % field.n_calls] > 1e-2) & ~np.isnan(error)
            if seen.any():
                squares.append(float(np.mean(error[seen] ** 2 / variance[seen])))
        return squares


def _divergence(log_weights: Array) -> float:
    """The mean of w·log w. It is at most log S, which it also is if the true likelihood is zero at every draw."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    if np.isinf(log_weights).all():
        return math.log(len(log_weights))
    shares = softmax(log_weights)
    return max(float(xlogy(shares, len(shares) * shares).sum()), 0.0)


def _stratified(theta: Array, count: int, rng: np.random.Generator) -> Array:
    """One random draw from each of `count` parts of the posterior, so that no part goes unchecked by chance."""
    if len(np.unique(theta, axis=0)) < 5 * count:
        return np.resize(rng.permutation(len(theta)), count)
    standardized = (theta - theta.mean(axis=0)) / np.maximum(theta.std(axis=0), 1e-300)
    whitened = np.linalg.svd(standardized, full_matrices=False).U[:, :count]
    labels = vq(whitened, kmeans2(whitened, count, minit="++", rng=rng)[0])[0]
    # Systematic sampling along the parts keeps every draw equally likely, whatever their sizes.
    order = np.lexsort([rng.random(len(theta)), labels])
    return order[((rng.random() + np.arange(count)) / count * len(theta)).astype(int)]
