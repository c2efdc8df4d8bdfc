"""Whether a posterior can be trusted, and what to do next."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from pymc_adaptcal.diagnostics.doubts import UNRESOLVED, Doubt
from pymc_adaptcal.report import _single as groups
from pymc_adaptcal.report.remarks import parameter_remarks
from pymc_adaptcal.report.validation import validate

_WIDTH = 100
_MUCH_STRAY = 0.2
_STATUSES = {"ok": "ok", "failed": "failed", "timeout": "timed out", "pending": "pending", "cancelled": "cancelled"}


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` finds. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    doubts : tuple
        Reasons not to trust the posterior, the first to act on first. Each has a `code`, a `cause` and a `remedy`.
    remarks : tuple
        In the same form, what is worth knowing but does not make the posterior wrong.
    figures : dict
        The numbers behind the verdict.
    """

    doubts: tuple[Doubt, ...]
    remarks: tuple[Doubt, ...]
    figures: dict[str, Any]

    @property
    def trusted(self) -> bool:
        return not self.doubts

    @property
    def verdict(self) -> str:
        return "This posterior can be used: no check failed." if self.trusted else "Do not trust this posterior yet."

    @property
    def next_step(self) -> str:
        if self.doubts:
            return self.doubts[0].remedy
        more = any(remark.code in ("stray_mass", "overconfident") for remark in self.remarks)
        runs = "See the remarks on whether to make more runs." if more else "No more runs are needed."
        return f"{runs} Look at ac.plot_fit for patterns that the model misses."

    def __repr__(self) -> str:
        def line(label: str, text: str) -> str:
            return textwrap.fill(text, _WIDTH, initial_indent=f"{label:<13}", subsequent_indent=" " * 13)

        return "\n\n".join([self.verdict, *("\n".join(line(*row) for row in block) for block in self._blocks())])

    def _repr_html_(self) -> str:
        style = 'style="text-align:left;vertical-align:top"'
        rows = [
            f"<tr><th {style}>{escape(label)}</th><td {style}>{escape(text)}</td></tr>"
            for block in self._blocks()
            for label, text in block
        ]
        return (
            f'<div style="border-left:4px solid {"#2a9d5c" if self.trusted else "#d1342f"};padding-left:1em;'
            f'max-width:55em"><p><strong>{self.verdict}</strong></p><table>{"".join(rows)}</table></div>'
        )

    def _blocks(self) -> list[list[tuple[str, str]]]:
        advice = [("Cause", doubt.cause) for doubt in self.doubts[:1]] + [("Next step", self.next_step)]
        said = {self.next_step}
        for doubt in self.doubts[1:]:
            advice.append(("Also", doubt.cause if doubt.remedy in said else doubt.message))
            said.add(doubt.remedy)
        remarks = [("Remark", remark.message) for remark in self.remarks]
        return [block for block in (advice, list(_rows(self.figures)), remarks) if block]


def summary(idata: Any) -> Summary:
    """Whether this posterior can be trusted: a verdict, the figures behind it, and the next step.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`, also one loaded from a file.

    Returns
    -------
    Summary
        Print it, or read `trusted`, `verdict`, `next_step`, `doubts`, `remarks` and `figures`.

    Examples
    --------
    >>> print(ac.summary(idata))
    >>> assert ac.summary(idata).trusted
    """
    facts, design = groups.read_facts(idata), groups.read_group(idata, "design")
    near = validate(idata).sel(region="posterior")
    statuses = Counter(design["status"].values.tolist())
    figures = {
        "runs": {status: statuses[status] for status in _STATUSES},
        "kl_estimate": facts["kl_estimate"],
        "stray_mass": facts["stray_mass"],
        "confirmed_basins": int(np.sum(facts["basin_confirmed"])),
        "confirmed_only": groups.read_barrier(idata) is not None,
        "validation_runs": near["runs"].item(),
        **{name: near[name].item() for name in ("error_to_noise", "error_to_claim", "coverage")},
        "n_data": facts["n_data"],
        "residual_to_noise": float(np.sqrt(facts["best_fit"] / facts["n_data"])),
        "fixed_noise": facts["fixed_noise"],
        "r_hat": float(np.max(facts["r_hat"])),
        "ess": float(np.min(facts["ess"])),
        "divergences": float(np.max(facts["divergences"])),
    }
    doubts = [*facts["doubts"], *_of_sampler(figures, r_hat=1.05, ess=100, divergences=0.01)]
    remarks = [*_of_runs(design), *_of_emulator(figures)]
    codes = {doubt.code for doubt in doubts}
    remarks += facts["remarks"]
    if "sampler" not in codes:
        remarks += _of_sampler(figures, r_hat=1.01, ess=400, divergences=0.0, unchecked=True)
    if figures["confirmed_basins"]:  # Otherwise a wide posterior shows only that runs are lacking.
        remarks += parameter_remarks(idata)
    return Summary(tuple(doubts), tuple(remarks), figures)


def _rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    f, basins = figures, figures["confirmed_basins"]
    yield "Runs", ", ".join(f"{count} {_STATUSES[status]}" for status, count in f["runs"].items() if count)
    meaning = f"below {UNRESOLVED} is good" if basins else "unreliable until a basin is confirmed"
    yield "kl_estimate", f"{_rounded(f['kl_estimate'])} nats from the true posterior ({meaning})"
    confirmed = {0: "no basin is confirmed", 1: "1 basin is confirmed"}.get(basins, f"{basins} basins are confirmed")
    kept = "left out" if f["confirmed_only"] else "sampled too"
    yield "stray_mass", f"{f['stray_mass']:.1%} of the mass is unconfirmed by runs, and {kept}; {confirmed}"
    yield (
        "Emulator",
        f"error {_rounded(f['error_to_noise'])} times the noise, in the {f['validation_runs']} runs nearest the "
        f"posterior; {f['coverage']:.0%} within its 95% intervals",
    )
    noise = "stated noise (about 1 is good)" if f["fixed_noise"] else "noise as the model has it"
    yield "Fit", f"residuals {_rounded(f['residual_to_noise'])} times the {noise}, n = {f['n_data']}"
    mixing = "too few chains or draws for r_hat" if np.isnan(f["r_hat"]) else f"r_hat {f['r_hat']:.3f}"
    size = "" if np.isnan(f["ess"]) else f", effective sample size {f['ess']:.0f}"
    yield "Sampler", f"{mixing}{size}, {f['divergences']:.1%} divergent"


def _rounded(value: float) -> str:
    return "under 0.001" if value < 0.001 else f"{float(f'{value:.2g}'):g}"


def _of_sampler(
    figures: dict[str, Any], *, r_hat: float, ess: float, divergences: float, unchecked: bool = False
) -> Iterator[Doubt]:
    """The sampler's faults, if its worst basin is past these limits. With `unchecked`, a missing r_hat is one."""
    again = "Sample again, which costs no run,"
    faults, remedy = [], f"{again} with more draws and tuning."
    if np.isnan(figures["r_hat"]) and unchecked:
        faults.append("r_hat could not be computed")
        remedy = f"{again} with several chains."
    if figures["r_hat"] > r_hat:
        faults.append(f"r_hat is {figures['r_hat']:.3f}, above {r_hat}")
    if figures["ess"] < ess:
        faults.append(f"the effective sample size is {figures['ess']:.0f}, below {ess}")
    if figures["divergences"] > divergences:
        faults.append(f"{figures['divergences']:.1%} of the draws diverged")
        remedy = f"{again} with target_accept=0.95 and more tuning."
    if faults:
        yield Doubt("sampler", f"The draws may be imprecise: {'; '.join(faults)}.", remedy)


def _of_runs(design: Any) -> Iterator[Doubt]:
    failed = design.isel(run=np.isin(design["status"].values, ["failed", "timeout"]))
    if failed.sizes["run"]:
        reasons = [str(message).strip().partition("\n")[0] or "no reason" for message in failed["message"].values]
        reason, count = Counter(reasons).most_common(1)[0]
        yield Doubt(
            "failed_runs",
            f'The commonest failure ({count} of {len(reasons)}) is "{reason[:200]}".',
            "ac.plot_design shows where runs failed, and the design group holds every message.",
        )


def _of_emulator(figures: dict[str, Any]) -> Iterator[Doubt]:
    if figures["confirmed_basins"] and figures["stray_mass"] > _MUCH_STRAY:
        yield Doubt(
            "stray_mass",
            "The emulator is too unsure away from the runs to rule out another mode.",
            "If the simulator may fit the data in a second way, raise the budget: spare runs go to look for it.",
        )
    if figures["error_to_claim"] > 2.5 and figures["error_to_noise"] > 0.1:
        yield Doubt(
            "overconfident",
            f"Near the posterior, the emulator's errors are {_rounded(figures['error_to_claim'])} times as large as "
            "it claims.",
            "Make a few runs at posterior draws, and give them to ac.validate.",
        )
