"""`GP`: the default way to emulate a simulator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.field.fitting import fit_field
from pymc_adaptcal.emulator.findings import CoarseDropped, Findings
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.fitting import fit
from pymc_adaptcal.emulator.gp.gaps import WithGaps
from pymc_adaptcal.emulator.gp.memory import Memory
from pymc_adaptcal.emulator.gp.noisy import fit_noisy, is_quiet
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.preparation import paired, prepared
from pymc_adaptcal.emulator.gp.solvers import Updater
from pymc_adaptcal.emulator.jacobians import find_faults
from pymc_adaptcal.emulator.training import Hyperparameters, Method, Training


@dataclass(frozen=True, kw_only=True)
class GP(Options, Method):
    """Options for the Gaussian-process emulator. The defaults need no tuning and ignore units.

    Parameters
    ----------
    kernel : {"auto", "matern52", "matern32", "squared_exponential"}
        The correlation function. "auto" picks by evidence, for θ and for the sites apart.
    trend : {"constant", "linear"}
        The mean function, in θ and the sites.
    nugget : "auto" or float
        The variance of the solver's own noise, as a share of the process variance. "auto" learns it.
    focus : bool
        Fit for accuracy near the data: runs that miss them by far steer the emulator, but are not
        interpolated. A run of one site or member has no misfit of its own, so there it only widens the
        error bars far from the posterior.
    plain : bool
        Plain maximum likelihood on the prior's scale: no prior on the length scales, no learned warp
        or rotation of θ, and no allowance for error in the trend.
    """

    @classmethod
    def paper(cls) -> "GP":
        """The emulator of Damblin et al. (2018): constant mean, Matérn 5/2, plain maximum likelihood."""
        return cls(kernel="matern52", nugget=0.0, focus=False, plain=True)

    def fit(
        self,
        runs: Training,
        start: Hyperparameters | None = None,
        *,
        optimize: bool = True,
        cache: dict[str, Any] | None = None,
    ) -> tuple[Emulator, Hyperparameters]:
        known = Findings.recalled(start)
        faults = find_faults(runs) if optimize else known.faults
        if runs.geometry:
            of_field = fit_field(runs, runs.geometry, faults, known)
            return of_field, {"findings": of_field.findings.to_json()}
        last = Memory.from_json(start["memory"]) if start else None
        if runs.signature.stochastic and not is_quiet(runs, last):
            emulator, memory = fit_noisy(self, runs, last, optimize=optimize)
        else:
            usable = prepared(replace(runs, excess=runs.excess * self.focus), faults)
            updater = None if cache is None else cache.setdefault("updater", Updater())
            emulator, memory = fit(self, usable, int(runs.first_level.sum()), last, optimize=optimize, updater=updater)
            emulator = _with_unknown_values(emulator, runs)
        # A simulator whose coarse model was dropped comes without one.
        dropped = _dropped(runs, emulator) if runs.signature.coarse else known.dropped
        terms = len(emulator.shift)
        findings = Findings(dropped, faults, leverage=terms / max(np.sum(~runs.inputs.coarse), 2 * terms, 1))
        emulator = replace(emulator, basis=_with_gaps(emulator.basis, runs), findings=findings)
        return emulator, {"memory": memory.to_json(), "findings": findings.to_json()}


def _with_unknown_values(emulator: GPEmulator, runs: Training) -> GPEmulator:
    """With the error that filled values leave, so that the gain and `kl_estimate` ask for runs that give them."""
    process = emulator.process
    if runs.unknown is None or not (unknown := runs.unknown[emulator.places_in(runs.ids)]).any():
        return emulator
    # An output counts by its error beside the noise. Few runs understate that error, so half counts evenly.
    observed = np.isfinite(runs.noise)
    errors = emulator.variances @ (emulator.basis.vectors / runs.noise) ** 2 + 1e-300 * observed
    shares = (errors / errors.sum() + observed / observed.sum()) / 2
    lacked = unknown.any(axis=0)
    patterns, index = np.unique(unknown[:, lacked].T, axis=0, return_inverse=True)
    solver = WithGaps(process.solver, patterns[:, process.centres.owners], np.bincount(index.ravel(), shares[lacked]))
    return replace(emulator, process=replace(process, solver=solver))


def _with_gaps(basis: Basis, runs: Training) -> Basis:
    """An output that most of the best runs lack stays as uncertain as it is in their gaps.

    All sites and members share that variance, so it is zero if the best runs of one of them have the output.
    """
    if runs.gap_variances is None:
        return basis
    # Where no run is known to be better than another, the latest are nearest to the posterior.
    best = np.lexsort((-runs.ids, runs.excess))[: 2 * runs.signature.n_params + 2]
    sites = np.unique(runs.inputs.sites[best], axis=0, return_inverse=True)[1].ravel()
    by_site = [np.median(runs.gap_variances[best[sites == site]], axis=0) for site in np.unique(sites)]
    return replace(basis, leftover=basis.leftover + np.min(by_site, axis=0))


def _dropped(runs: Training, emulator: GPEmulator) -> CoarseDropped | None:
    """The finding that the coarse model does not help, once enough runs at both levels show it."""
    correction = emulator.process.kernel.correction
    coarse = runs.inputs.coarse
    if not correction or correction.unexplained <= settings.MAX_UNEXPLAINED:
        return None
    if emulator.chain:  # Two noisy runs cannot be compared, so each level needs enough to fix its own mean.
        pairs = int(min(coarse.sum(), (~coarse).sum()))
        needed = 2 * settings.MIN_FINE_RUNS * (runs.signature.n_params + 1)
    else:
        pairs = int(np.sum(~coarse & (paired(runs) | bool(len(emulator.shift)))))
        needed = settings.MIN_FINE_RUNS
    needed *= 2 if runs.inputs.sites.size else 1
    return CoarseDropped(pairs, 1.0 - correction.unexplained, int(runs.ids[coarse].min())) if pairs >= needed else None
