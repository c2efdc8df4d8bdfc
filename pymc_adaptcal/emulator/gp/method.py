"""`GP`: the default way to emulate a simulator."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.findings import CoarseDropped, FaultyJacobian, Findings
from pymc_adaptcal.emulator.gaps import with_gaps
from pymc_adaptcal.emulator.gp.fitting import fit
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.process import Updater
from pymc_adaptcal.emulator.gradients.method import fit_gradients
from pymc_adaptcal.emulator.levels.method import fit_levels, why_dropped
from pymc_adaptcal.emulator.stochastic.fitting import fit_stochastic, is_quiet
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
        interpolated. A pointwise run has no misfit of its own, so there it changes nothing.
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
        emulator, found = self._fit(runs, start, optimize, cache)
        dropped, faults = None, []
        if found.get("dropped"):
            pairs, percent = map(int, re.findall(r"\d+", found["dropped"][0]))
            dropped = CoarseDropped(pairs, percent / 100, found["dropped"][1])
        if found.get("fault"):
            first, second, percent = map(int, re.findall(r"\d+", found["fault"])[:3])
            faults = [FaultyJacobian("fine", first, second, percent / 100, found["fault"].partition("%. ")[2])]
        vars(emulator)["findings"] = findings = Findings(dropped, tuple(faults))
        return emulator, found | {"findings": findings.to_json()}

    def _fit(
        self, runs: Training, start: Hyperparameters | None, optimize: bool, cache: dict[str, Any] | None
    ) -> tuple[Emulator, Hyperparameters]:
        if runs.signature.stochastic and not is_quiet(runs, start):
            return fit_stochastic(self, runs, start, optimize=optimize)
        start = None if start and "mean" in start else start
        if runs.signature.coarse or why_dropped(start):
            plain = replace(self, trend="constant", plain=False)
            return fit_levels(partial(plain._fit_outputs, optimize=optimize, cache=cache), runs, start, optimize)
        if runs.jacobians is not None:
            return fit_gradients(
                self, partial(self._fit_outputs, optimize=optimize, cache=cache), runs, start, optimize
            )
        return self._fit_outputs(runs, start, optimize=optimize, cache=cache)

    def _fit_outputs(
        self, runs: Training, start: Hyperparameters | None, *, optimize: bool, cache: dict[str, Any] | None
    ) -> tuple[Emulator, Hyperparameters]:
        updater = None if cache is None else cache.setdefault("updater", Updater())
        emulator, found = fit(self, runs, start, optimize=optimize, updater=updater)
        return replace(emulator, basis=with_gaps(emulator.basis, runs)), found
