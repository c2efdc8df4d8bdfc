"""The emulators' error as real runs at posterior draws measure it.

With w the true likelihood over the surrogate one, KL(true ‖ surrogate) is about half the variance of log w over the
posterior. A run gives one call's term of log w, and the calls' terms are taken as independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.stats import chi2

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import UNRESOLVED, Doubt
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.spec.query import Query

_ESTIMATED = ("unresolved", "latent_error", "outside_runs")
"""The doubts that only estimate what a verification measures."""
_LEVEL = 0.005


class Probe(NamedTuple):
    """A run to make: of which `simulator`, for which of its calls, at which of the draws."""

    simulator: int
    call: int
    draw: int


@dataclass(frozen=True)
class Measurement:
    """`kl` is in nats, and NaN if no deterministic call was run twice. Of a stochastic simulator's `scatter_runs`,
    `scatter_ratio` is the departure from the emulator's mean over that claimed."""

    runs: int
    failed: int
    kl: float
    scatter_runs: int = 0
    scatter_ratio: float = math.nan

    @property
    def settled(self) -> tuple[str, ...]:
        """The codes of the doubts that `kl` replaces, if it covers every simulator. It cannot see a missed mode."""
        return () if math.isnan(self.kl) or self.scatter_runs else _ESTIMATED

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        found = []
        again = "Sample again: the runs of the check are kept, and improve the emulator. Or raise the budget."
        if self.failed > 0.1 * self.runs:
            cause = f"{self.failed} of {self.runs} real runs at posterior draws failed."
            found.append(Doubt("verification", cause, "Read their messages, then repair the solver or set `bounds`."))
        if self.kl > UNRESOLVED:
            cause = f"Real runs put the posterior {self.kl:.2g} nats from the true one; below {UNRESOLVED} is good."
            found.append(Doubt("verification", cause, again))
        # A run's outputs may move as one, so each run counts for a single degree of freedom.
        if (n := self.scatter_runs) and not _LEVEL < chi2.cdf(n * self.scatter_ratio**2, n) < 1.0 - _LEVEL:
            cause = f"Real runs scatter {self.scatter_ratio:.2g} times as widely as the emulator claims."
            found.append(Doubt("verification", cause, again))
        return tuple(found)


def choose_probes(likelihood: Likelihood, theta: Array, runs: int, rng: np.random.Generator) -> list[Probe]:
    """`runs` shared evenly among the simulators, with at least two for each call that is tried."""
    suite, probes = likelihood.suite, []
    if runs < 2 * len(suite.blocks):
        raise ValueError(f"runs must be at least {2 * len(suite.blocks)}, two for each simulator, not {runs}.")
    for simulator, share in enumerate(map(len, np.array_split(np.arange(runs), len(suite.blocks)))):
        calls = rng.permutation(_observed_calls(likelihood, simulator))[: share // 2]
        block = suite.blocks[simulator]
        for call, count in zip(calls, map(len, np.array_split(np.arange(share), len(calls))), strict=True):
            own = theta[:, block.columns][:, block.emulator.signature.calls.index[call]]
            probes += [Probe(simulator, int(call), int(draw)) for draw in _stratified(own, count, rng)]
    return probes


def measure(
    likelihood: Likelihood, theta: Array, probes: Sequence[Probe], outputs: Sequence[Array | None]
) -> tuple[Measurement, Array]:
    """From each probe's output, or None if it failed: the verdict, and each probe's term of log w."""
    terms, standardized = np.full(len(probes), np.nan), []
    for row, (probe, output) in enumerate(zip(probes, outputs, strict=True)):
        if output is not None:
            at, emulator = theta[[probe.draw]], likelihood.suite.blocks[probe.simulator].emulator
            real = emulator.signature.emulated(np.ravel(output))
            if emulator.signature.stochastic:
                standardized.append(_standardized(likelihood, at, probe, real))
            else:
                terms[row] = _log_ratio(likelihood, at, probe, real)
    totals = []
    for simulator in range(len(likelihood.suite.blocks)):
        calls = np.array([probe.call if probe.simulator == simulator else -1 for probe in probes])
        groups = [terms[(calls == call) & ~np.isnan(terms)] for call in np.unique(calls[calls >= 0])]
        if not likelihood.suite.blocks[simulator].emulator.signature.stochastic:
            variances = [group.var(ddof=1) for group in groups if len(group) > 1]
            totals.append(np.mean(variances) * len(_observed_calls(likelihood, simulator)) if variances else np.nan)
    ratios = [ratio for ratio in standardized if not math.isnan(ratio)]
    kl, ratio = 0.5 * sum(totals) if totals else math.nan, math.sqrt(np.mean(ratios)) if ratios else math.nan
    return Measurement(len(probes), sum(o is None for o in outputs), float(kl), len(ratios), ratio), terms


def _observed_calls(likelihood: Likelihood, simulator: int) -> list[int]:
    return np.flatnonzero(likelihood.suite.blocks[simulator].own(likelihood.precision).any(axis=0)).tolist() or [0]


def _stratified(theta: Array, count: int, rng: np.random.Generator) -> Array:
    """One random draw from each of `count` parts of the posterior, so that no part goes unchecked by chance."""
    if count < 5 or len(np.unique(theta, axis=0)) < 10 * count:
        return rng.choice(len(theta), count, replace=count > len(theta))
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov((theta / np.maximum(theta.std(axis=0), 1e-300)).T)))
    whitened = theta / np.maximum(theta.std(axis=0), 1e-300) @ axes / np.sqrt(np.maximum(sizes, 1e-12))
    labels = vq(whitened, kmeans2(whitened, count, minit="++", rng=rng)[0])[0]
    # Systematic sampling along the parts keeps every draw equally likely, whatever their sizes.
    order = np.lexsort([rng.random(len(theta)), labels])
    return order[((rng.random() + np.arange(count)) / count * len(theta)).astype(int)]


def _log_ratio(likelihood: Likelihood, theta: Array, probe: Probe, real: Array) -> float:
    """The change in the log likelihood when one call's real output takes the emulator's place."""
    suite, observation = likelihood.suite, likelihood.observation
    both = suite.expand(suite.mean(theta)).repeat(2, axis=0)
    entries = suite.layout.owners == suite.blocks[probe.simulator].calls.start + probe.call
    real = np.resize(real, entries.sum())
    both[1, entries] = np.where(np.isnan(real), both[0, entries], real)
    emulated, actual = -0.5 * observation.misfit(both, theta.repeat(2, axis=0))
    # The surrogate likelihood allows for the emulator's error, and each call takes its share of that.
    allowance = likelihood.log_density(theta)[0][0] + 0.5 * (likelihood.residuals(theta) ** 2).sum()
    return float(actual - emulated - allowance / suite.shape[1])


def _standardized(likelihood: Likelihood, theta: Array, probe: Probe, real: Array) -> float:
    """The mean square of a realisation's observed outputs about the mean, over their claimed variance."""
    block = likelihood.suite.blocks[probe.simulator]
    emulator, query = block.emulator, Query.fine(theta[:, block.columns])
    (mean,), (variance,) = emulator.outputs(query.theta)
    if emulator.scatter:
        variance = variance + ((emulator.scatter.root(query.theta)[0].T @ emulator.basis.vectors) ** 2).sum(axis=0)
    else:
        variance = variance + emulator.nugget * (emulator.variances @ emulator.basis.vectors**2)
    # Scatter that is lost in the noise does not matter, and a simulator may have none.
    seen = variance * likelihood.observation.precision[block.outputs] > 1e-2
    return float(np.mean((real - mean)[seen] ** 2 / variance[seen])) if seen.any() else math.nan
