"""Which stored run to repeat, and whether the repeat gives the same outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.run import Run

# Rounding, as in a table with six digits, is small both beside the value and beside its change from run to run.
_OF_VALUE, _OF_SPREAD = 1e-5, 1e-3
# What another machine's arithmetic may do to a value, and to one that is zero but for round-off.
_ARITHMETIC, _ROUND_OFF = 1e-9, 1e-14
_MOST_NOISE = 0.5
"""The share of the change from run to run up to which a difference may be the solver's own noise."""
_TIMES_NOISE = 4


@dataclass(frozen=True, eq=False)
class Reference:
    """A stored run. For each of its outputs, `spread` is the median distance of the other runs' from it."""

    run: Run
    output: Array
    spread: Array

    @classmethod
    def among(cls, runs: Sequence[Run]) -> "Reference":
        """The run with the most typical output. Runs gather at the posterior, where a change matters most."""
        outputs = np.array([np.ravel(run.output) for run in runs])  # type: ignore[arg-type]
        masked = np.ma.masked_invalid(outputs)
        distances = abs(masked - np.ma.median(masked, axis=0))
        scale = np.ma.median(distances, axis=0).filled(0)
        remoteness = (distances / np.where(scale > 0, scale, np.inf)).filled(0).sum(axis=1)
        best = np.lexsort([remoteness, np.isnan(outputs).sum(axis=1)])[0]
        others = np.delete(masked, best, axis=0) if len(runs) > 1 else masked
        return cls(runs[best], outputs[best], np.ma.median(abs(others - masked[best]), axis=0).filled(0))

    def gaps(self, repeat: Array, other: Array | None = None) -> Array:
        """How far each value lies from the stored one, or from `other`. Rounding counts as 0, as do missing values."""
        size = abs(np.nan_to_num(self.output))
        rounding = np.minimum(_OF_VALUE * size, _OF_SPREAD * np.where(self.spread > 0, self.spread, np.inf))
        gaps = abs(repeat.ravel() - (self.output if other is None else other.ravel()))
        return np.where(gaps > rounding + _ARITHMETIC * size + _ROUND_OFF * size.max(), gaps, 0.0)

    def may_be_noise(self, repeat: Array) -> bool:
        return self._in_spreads(self.gaps(repeat)) < _MOST_NOISE

    def is_noise(self, repeat: Array, second: Array) -> bool:
        """Whether two repeats differ from each other about as much as from the stored run."""
        nearer = min(self._in_spreads(self.gaps(output)) for output in (repeat, second))
        return nearer <= _TIMES_NOISE * self._in_spreads(self.gaps(repeat, second))

    def _in_spreads(self, gaps: Array) -> float:
        """The largest gap, in units of its output's spread."""
        if (self.spread[gaps > 0] == 0).any():
            return np.inf
        return float(np.max(gaps / np.where(self.spread > 0, self.spread, 1)))
