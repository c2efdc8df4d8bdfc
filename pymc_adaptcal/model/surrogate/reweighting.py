"""The importance weights that take a result's draws to the true posterior, by the model's own likelihood."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model.graph.form import inputs_of
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.conditional import Postprocessor
from pymc_adaptcal.model.surrogate.groups import Group, Moments
from pymc_adaptcal.posterior.region import Barrier

_MIN_PAIRS, _MAX_PAIRS, _PRECISE = 4, 256, 0.1
"""In the latent form, the likelihood is averaged over pairs of opposite errors until it has this relative error."""


class Reweighting:
    """For S draws: the model's free variables in `posterior`, their `theta` and their output's `components`.

    A stochastic simulator has no true output to put in, so it keeps the one that was drawn.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        suite: Suite,
        barrier: Barrier | None,
        posterior: Mapping[str, Array],
        theta: Array,
        components: Array,
    ) -> None:
        self._suite = suite
        self._barrier = barrier
        self._theta = theta
        self._components = components
        self._processor = Postprocessor(snapshot, suite)
        likelihood = self._processor.form.likelihood
        self._densities = self._processor.densities(likelihood)
        needed = snapshot.parents(v for entry in likelihood for v in inputs_of(entry))
        needed |= {entry.variable for entry in likelihood}
        free = snapshot.of_kind("free")
        if absent := [entry.name for entry in free if entry.variable in needed and entry.name not in posterior]:
            raise ValueError(
                f"The likelihood depends on {absent}, which the result's posterior lacks. Sample again without "
                "var_names, which costs no run, and verify that result."
            )
        self._values = [posterior.get(entry.name, np.zeros(len(theta))) for entry in free]

    def log_weights(self, draw: int, errors: Array, rng: np.random.Generator) -> Array:
        """log(true likelihood / sampled one) at a draw, for each row of `errors`: the real output less the mean."""
        values = [column[draw] for column in self._values]
        moments = {group: self._moments(group, draw) for group in self._processor.groups}
        mean = self._output(moments, [np.zeros(np.prod(group.shape)) for group in moments])
        if self._processor.form.marginal:
            sampled = self._log_likelihood(values, mean) + self._processor.allowance(values, moments)
        else:
            sampled = self._log_average(values, moments, mean, draw, rng)
        if self._barrier:
            sampled += self._barrier.log_factor(self._suite.moments(self._theta[[draw]], full=False)[1][0])
        return np.array([self._log_likelihood(values, mean + error) for error in errors]) - sampled

    def _moments(self, group: Group, draw: int) -> Moments:
        (moments,) = group.moments(self._theta[draw, None, group.block.columns])
        if not group.block.emulator.run_scatter:
            return moments
        drawn = self._components[draw, group.block.components, group.calls]
        return Moments(drawn, 0.0 * moments.sds, moments.root, None)

    def _output(self, moments: dict[Group, Moments], noises: list[Array]) -> Array:
        return self._suite.expand(self._processor.components(moments, noises))

    def _log_likelihood(self, values: list[Array], output: Array) -> float:
        total = float(sum(density.sum() for density in self._densities(*values, output)))
        return -np.inf if np.isnan(total) else total

    def _log_average(
        self, values: list[Array], moments: dict[Group, Moments], mean: Array, draw: int, rng: np.random.Generator
    ) -> float:
        """The log of the likelihood's mean over the emulators' error, by Monte Carlo.

        One term is at the output that was drawn given the data. That keeps the mean above zero behind a hard limit,
        and makes its reciprocal unbiased, which is what a weight needs.
        """
        drawn = self._log_likelihood(values, self._suite.expand(self._components[draw]))
        pairs: list[float] = []
        while len(pairs) < _MAX_PAIRS:
            for _ in range(len(pairs) or _MIN_PAIRS):
                noises = [rng.standard_normal(np.prod(group.shape)) for group in moments]
                error = self._output(moments, noises) - mean
                pairs.append(np.logaddexp.reduce([self._log_likelihood(values, mean + e) for e in (error, -error)]))
            terms = np.array([*pairs, drawn + np.log(2.0)])
            terms = np.exp(terms - terms.max())
            if terms.std() < _PRECISE * terms.mean() * np.sqrt(len(pairs)):
                break
        return float(logsumexp([*pairs, drawn]) - np.log(2 * len(pairs) + 1))
