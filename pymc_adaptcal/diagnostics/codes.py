"""Every doubt and remark that a result can carry. The manual's tables are tested against these."""

from collections.abc import Iterable
from dataclasses import dataclass

KEEP_RUNS = "To keep the runs so far, use the same `store`, or call `add_runs(idata)` on the new Calibration."
MORE_RUNS = f"Raise the budget, and lower `tol` if that stopped the runs. {KEEP_RUNS}"

DOUBTS = {
    "changed_simulator": "The simulator has changed since some of the runs were made",
    "jacobian": "The Jacobians disagree with the differences between runs",
    "undeclared_stochastic": "The same parameters gave different outputs",
    "ignored_seed": "A stochastic simulator gives the same output for every seed",
    "non_gaussian_scatter": "A stochastic simulator's scatter is far from Gaussian near the posterior",
    "lost_scatter": "A long stochastic output scatters in more ways than are modelled",
    "discontinuity": "The output jumps at or beside the posterior",
    "solver_noise": "The solver's numerical noise rivals the data's noise",
    "interpolation": "The solver reports too seldom: the error of `interpolate=True` rivals the data's noise",
    "failures": "Over a tenth of the posterior lies where runs fail",
    "missing_outputs": "Over a tenth of the posterior needs an observed value that runs there leave out",
    "walls": "The likelihood is zero on most of the region that the runs were chosen for",
    "prior_conflict": "The data pull a parameter far past the end of its prior",
    "misfit": "The residuals are too large for the noise that the likelihood allows",
    "flat": "All runs fit the data alike",
    "uncovered": "Over a third of a parameter's prior lies well beyond all runs",
    "outside_runs": "The posterior lies outside the range of the runs",
    "unconfirmed": "No mode is confirmed: the emulator is too inaccurate wherever the data might be fitted",
    "verification": "Real runs at posterior draws measured too large an error",
    "unresolved": "The posterior's estimated error, `kl_estimate`, is too high or has only just fallen",
    "latent_error": "The emulator's error changes a likelihood that is not Gaussian too much",
    "descending": "The emulator predicts a clearly better fit than any run has shown, and `kl_estimate` is not small",
    "rival": "The emulator predicts another mode that no run has confirmed",
    "unobserved_error": "The draws of an output that no data observe are off by about their own spread, or more",
    "sampler": "The chains have not mixed, have diverged, or could not be checked",
}
"""Each makes a posterior untrusted. They are in the order to act on: more runs do not settle the first ones."""

REMARKS = {
    "field": "The marginals of a field's cells and outputs can be used, but a single draw would not fit the data",
    "foreign_runs": "Some runs were made at fields that the model's variables cannot give, and were left out",
    "no_effect": "A parameter does not move the observed outputs, so its posterior is its prior",
    "unidentified": "A parameter keeps its prior's width, because its effect is small or others offset it",
    "prior_tail": "The posterior leans on an end of a prior",
    "pattern": "The residuals have a pattern that the model lacks, so the intervals are too narrow",
    "wild_outputs": "Some runs returned values far beyond all others, such as a code for no data",
    "failed_runs": "Some runs failed; the commonest reason is quoted",
    "stray_mass": "Over a fifth of the mass lies where no run has checked, so another mode is not ruled out",
    "unsearched": "The runs ended before the search for other modes did",
    "overconfident": "Near the posterior, the emulator's errors are well above what it claims",
    "ignored_seed": "A stochastic simulator hardly scatters, or not at all while the stated noise explains the data",
    "non_gaussian_scatter": "A stochastic simulator's scatter is somewhat skewed",
    "unobserved_error": "An unobserved output is mostly the emulator's error, or is off in a PEST case but no forecast",
    "coarse_dropped": "The coarse model did not help, and was left alone",
    "discontinuity": "The output jumps, away from the posterior",
    "sampler": "The sampler's diagnostics are between good and doubtful",
}
"""Worth knowing, but no reason for distrust."""


@dataclass(frozen=True)
class Doubt:
    """A doubt or a remark: its `code`, its `cause` in this result, and the `remedy`."""

    code: str
    cause: str
    remedy: str

    def __post_init__(self) -> None:
        if self.code not in DOUBTS and self.code not in REMARKS:
            raise ValueError(f"{self.code!r} is in neither table of codes.")

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}"


def in_order(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The first to act on comes first."""
    return sorted(doubts, key=lambda doubt: list(DOUBTS).index(doubt.code))
