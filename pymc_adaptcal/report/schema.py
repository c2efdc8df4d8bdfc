"""What a result holds beside PyMC's groups, as typed data. `groups` writes and reads it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.errors import warn
from pymc_adaptcal.posterior.region import Barrier
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Field:
    """The data at some of a simulator's observed outputs, listed in `index`, on the emulated scale.

    `values` are the outputs that would match the data exactly, and `noise` their standard deviations. Both
    are NaN where the data do not fix an output alone, as when only a sum is observed. `residuals` hold what
    each output lacks of the data while the others stay as predicted, in units of `resolution`. So they are
    standard normal under a good fit, however the noise is correlated.
    """

    index: Array
    values: Array
    noise: Array
    residuals: Array
    resolution: Array


@dataclass(frozen=True, eq=False)
class Emulated:
    """One simulator's share of a result."""

    emulator: Emulator
    theta: Array
    """The posterior, (chain, draw, width)."""
    components: Array
    """The output at each draw, (chain, draw, J, calls)."""
    prior: Array
    """Draws of θ from the prior, (S, width). The rows of all simulators belong together."""
    scale: Scale
    """Takes the bulk of the prior of one run's θ to about [−½, ½]."""
    spread: Array
    """On that scale, or in a field's coordinates, the posterior covariance of one call's θ within a basin."""
    run_ids: Array
    misfits: Array
    """Each of these runs' whitened sum of squares."""
    precision: Array
    """Of the data at each flat output, and zero where nothing is observed."""
    observer: Array
    """For each flat output, the place in `Assessment.observed` of a variable that observes it, or −1."""
    field: Field

    @property
    def signature(self) -> Signature:
        return self.emulator.signature

    @property
    def draws(self) -> Array:
        """θ with the chains end to end."""
        return self.theta.reshape(-1, self.theta.shape[2])

    @property
    def component_draws(self) -> Array:
        return self.components.reshape(-1, *self.components.shape[2:])


@dataclass(frozen=True, eq=False)
class Chains:
    """The sampler's diagnostics in each basin that had chains of its own."""

    r_hat: Array
    ess: Array
    divergences: Array

    @property
    def worst(self) -> tuple[float, float, float]:
        return float(self.r_hat.max()), float(self.ess.min()), float(self.divergences.max())


@dataclass(frozen=True, eq=False)
class Assessment:
    """What was known of the whole posterior when it was sampled. A calibration under way has no `chains`."""

    doubts: tuple[Doubt, ...]
    remarks: tuple[Doubt, ...]
    kl_estimate: float
    stray_mass: float
    best_misfit: float
    n_data: int
    fixed_noise: bool
    basin_log_mass: Array
    basin_confirmed: Array
    barrier: Barrier | None
    chains: Chains | None
    free: tuple[str, ...]
    """The names of the model's free variables."""
    observed: tuple[str, ...]
    worst_error: float = np.nan
    kl_limit: float = settings.UNRESOLVED
    """The largest `kl_estimate` that is trusted. Results of formats 1 and 2 may lack these two."""
    direction_widths: Array = field(default_factory=lambda: np.empty(0))
    """For a field of many variables, the sds of the directions that the data reach, over the prior's, in order."""

    @property
    def marginals_only(self) -> bool:
        """Whether it is of a field of many variables. `kl_estimate` is then a typical cell's, and not the whole's."""
        return len(self.direction_widths) > 0


@dataclass(frozen=True)
class Verification:
    """What real runs at posterior draws found. `kl` is the distance from the true posterior that they measured.

    Its `doubts` join the assessment's, of which those with a code in `settled` are withdrawn.
    `kl_high` is the most that the runs make likely. Of stochastic simulators there is only a `scatter_ratio`.
    """

    runs: int
    kl: float
    doubts: tuple[Doubt, ...] = ()
    settled: tuple[str, ...] = ()
    kl_high: float = np.nan
    scatter_ratio: float = np.nan


@dataclass(frozen=True, eq=False)
class Record:
    """Each simulator's `design` group, and `design_stats`: all there is while runs are too few for an emulator."""

    designs: Mapping[str, xr.Dataset]
    steps: xr.Dataset


@dataclass(frozen=True, eq=False)
class Result(Record):
    """`simulators` are in the model's order. `posterior` and `observed_data` are PyMC's groups, or empty."""

    assessment: Assessment
    simulators: Mapping[str, Emulated]
    posterior: xr.Dataset
    observed_data: xr.Dataset
    verification: Verification | None = None

    @cached_property
    def suite(self) -> Suite:
        return Suite([own.emulator for own in self.simulators.values()])

    @property
    def doubts(self) -> list[Doubt]:
        """The assessment's, as the verification leaves them."""
        found = self.assessment.doubts
        verified = self.verification
        return [*(d for d in found if d.code not in verified.settled), *verified.doubts] if verified else list(found)

    def warn_of_doubts(self, what: str) -> None:
        """`what` is made from the posterior, as a forecast is."""
        if self.doubts:
            warn(f"The posterior is in doubt, and so is this {what}. {self.doubts[0].message}")

    def one(self, simulator: str | None) -> Emulated:
        """The simulator of this name, which may be left out if there is only one."""
        if simulator is None and len(self.simulators) == 1:
            return next(iter(self.simulators.values()))
        if simulator is None or simulator not in self.simulators:
            raise ValueError(f"simulator must be one of {list(self.simulators)}, not {simulator!r}.")
        return self.simulators[simulator]

    def some(self, simulator: str | None) -> list[Emulated]:
        """The simulator of this name, or all."""
        return list(self.simulators.values()) if simulator is None else [self.one(simulator)]

    @cached_property
    def parameters(self) -> "Parameters":
        """The simulators' parameters. One that they share is listed once, and namesakes get the simulator's name."""
        names: list[tuple[str, str]] = []
        columns: list[tuple[Array, Array]] = []
        namesakes: dict[str, list[int]] = {}
        of_column = []
        for name, own in self.simulators.items():
            for label, draws, prior in zip(own.signature.model_labels, own.draws.T, own.prior.T, strict=True):
                known = namesakes.setdefault(label, [])
                of_column.append(next((i for i in known if np.array_equal(columns[i][0], draws)), len(names)))
                if of_column[-1] == len(names):
                    names.append((name, label))
                    columns.append((draws, prior))
                    known.append(of_column[-1])
        draws, prior = map(np.column_stack, zip(*columns, strict=True))
        labels = [f"{name}.{label}" if namesakes[label][1:] else label for name, label in names]
        return Parameters(labels, draws, prior, np.array(of_column))


@dataclass(frozen=True, eq=False)
class Parameters:
    """`draws` from the posterior and from the `prior`, with a column for each label.

    `of_column` says which of them each entry of the model's θ is.
    """

    labels: list[str]
    draws: Array
    prior: Array
    of_column: Array
