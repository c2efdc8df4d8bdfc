"""Whether a posterior can be trusted, what to do next, and what it says of each parameter."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from html import escape
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.diagnostics import findings
from pymc_adaptcal.diagnostics.codes import UNRESOLVED, Doubt, in_order
from pymc_adaptcal.diagnostics.parameters import parameter_remarks
from pymc_adaptcal.report.catalogue import fit_table, forecast_table
from pymc_adaptcal.report.directions import has_field, informed_directions
from pymc_adaptcal.report.groups import read_progress
from pymc_adaptcal.report.parameters import effects, parameter_table, restated
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.report.spending import all_runs, spending
from pymc_adaptcal.report.tables import HEADER, fit_rows, forecast_rows, table_rows
from pymc_adaptcal.report.validation import leave_one_out
from pymc_adaptcal.wording import rounded

_WIDTH, _MIN_PARTICLES = 100, 100
_OF_MODEL = {"prior_conflict", "misfit"}
"""The doubts that are of the model, and not of the runs."""
_CAVEATS = {
    "ignored_seed": "the simulator seems to ignore its seed",
    "non_gaussian_scatter": "the simulator's randomness is skewed, which may have moved it",
    "stray_mass": "another mode is not ruled out",
    "unsearched": "the search for other modes is not finished",
    "overconfident": "its error may be larger than estimated",
    "field": "only for the intervals of cells and outputs, and not for single draws of the field",
    "wild_outputs": "not for the outputs that no data observe",
    "unobserved_error": "the outputs that no data observe are imprecise",
}
"""The remarks that the verdict must mention, the weightiest first."""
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
    parameters : pandas.DataFrame or None
        Each parameter's `median`, its 95% interval from `low` to `high`, and `width_ratio`: that interval's width
        over the prior's. None if a calibration under way cannot tell yet. A PEST case's have a `group` too.
    fits, forecasts : pandas.DataFrame or None
        For a PEST case: each observation group's number of `data` and its `residual_to_noise`, and each named
        forecast's `median`, `low` and `high`.
    """

    doubts: tuple[Doubt, ...]
    remarks: tuple[Doubt, ...]
    figures: dict[str, Any]
    parameters: Any = field(default=None, compare=False)
    _restated: tuple[str, ...] = field(default=(), compare=False)
    fits: Any = field(default=None, compare=False)
    forecasts: Any = field(default=None, compare=False)

    @property
    def trusted(self) -> bool:
        return not self.doubts

    @property
    def verdict(self) -> str:
        if self.doubts:
            if all(doubt.code in _OF_MODEL for doubt in self.doubts):
                return "Do not trust this posterior: there are enough runs, but the model does not fit the data."
            return f"Do not trust {'this posterior' if self._sampled else 'a posterior from these runs'} yet."
        if self._pattern:
            return "There are enough runs, but the model misses a pattern in the data, so the intervals are too narrow."
        usable = "This posterior can be used" if self._sampled else "The runs so far are enough for a posterior"
        return f"{usable}, but {self._caveats[0]}." if self._caveats else f"{usable}: no check failed."

    @property
    def next_step(self) -> str:
        if first := next(iter(self.doubts), self._pattern):
            return first.remedy
        runs = "Read the remarks below." if self._caveats else "No more runs are needed."
        then = "Look at ac.plot_fit for patterns that the model misses." if self._sampled else "Call `sample`."
        return f"{runs} {then}"

    @property
    def _pattern(self) -> Doubt | None:
        return next((remark for remark in self.remarks if remark.code == "pattern"), None)

    @property
    def _caveats(self) -> list[str]:
        codes = {remark.code for remark in self.remarks}
        return [caveat for code, caveat in _CAVEATS.items() if code in codes]

    @property
    def _sampled(self) -> bool:
        return "r_hat" in self.figures

    def __str__(self) -> str:
        return system.for_stdout(repr(self))

    def __repr__(self) -> str:
        def line(label: str, text: str) -> str:
            return textwrap.fill(text, _WIDTH, initial_indent=f"{label:<13}", subsequent_indent=" " * 13)

        blocks = ["\n".join(line(*row) for row in block) for block in self._blocks()]
        for rows in reversed(self._tables().values()):
            widths = [max(12, *(len(cell) + 1 for cell in column)) for column in zip(*rows, strict=True)]
            blocks.insert(2, "\n".join(" ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
        return "\n\n".join([textwrap.fill(self.verdict, _WIDTH), *blocks])

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: Any) -> str:
            return "".join(f'<{tag} style="text-align:left;vertical-align:top">{escape(t)}</{tag}>' for t in texts)

        rows = [cells("th", [label]) + cells("td", [text]) for block in self._blocks() for label, text in block]
        others = [[cells("td" if n else "th", row) for n, row in enumerate(own)] for own in self._tables().values()]
        tables = "".join(f"<table><tr>{'</tr><tr>'.join(part)}</tr></table>" for part in (rows, *others) if part)
        colour = "#d1342f" if self.doubts else "#e0a010" if self._pattern or self._caveats else "#2a9d5c"
        return (
            f'<div style="border-left:4px solid {colour};padding-left:1em;'
            f'max-width:55em"><p><strong>{self.verdict}</strong></p>{tables}</div>'
        )

    def _tables(self) -> dict[str, list[tuple[str, ...]]]:
        """Those that there are, by their heading."""
        tables: dict[str, list[tuple[str, ...]]] = {}
        if self.parameters is not None:
            tables["Parameters"] = [HEADER, *table_rows(self.parameters.drop(list(self._restated)))]
        if self.forecasts is not None:
            tables["Forecasts"] = forecast_rows(self.forecasts)
        if self.fits is not None:
            tables["Observation groups"] = fit_rows(self.fits)
        return tables

    def _blocks(self) -> list[list[tuple[str, str]]]:
        first = next(iter(self.doubts), self._pattern)
        advice = [*([("Cause", first.cause)] if first else []), ("Next step", self.next_step)]
        said = {self.next_step}
        for doubt in self.doubts[1:]:
            advice.append(("Also", doubt.cause if doubt.remedy in said else doubt.message))
            said.add(doubt.remedy)
        remarks = [("Remark", remark.message) for remark in self.remarks if remark is not first]
        return [block for block in (advice, list(_rows(self.figures)), remarks) if block]


def summary(idata: Any) -> Summary:
    """Whether this posterior can be trusted: a verdict, the next step, the figures behind them, and the parameters.

    Parameters
    ----------
    idata : InferenceData, DataTree or Calibration
        A result of `calibrate`, also one loaded from a file. Or a calibration under way, whose parameters are
        then the design's approximation.

    Returns
    -------
    Summary
        Print it, or read `trusted`, `verdict`, `next_step`, `doubts`, `remarks`, `figures` and `parameters`.

    Examples
    --------
    >>> print(ac.summary(idata))
    >>> assert ac.summary(idata).trusted
    """
    result = read_progress(idata)
    runs = all_runs(result)
    statuses = Counter(runs["status"].values.tolist())
    figures = {"runs": {status: statuses[status] for status in _STATUSES}, "spent": list(map(asdict, spending(runs)))}
    failures = runs["message"].values[np.isin(runs["status"], ["failed", "timeout"])]
    remarks = list(findings.failure_remarks(list(map(str, failures))))
    if not isinstance(result, Result):
        return Summary((findings.no_emulator(len(failures), statuses["pending"]),), tuple(remarks), figures)
    figures |= _figures(result)
    doubts, others = _findings(result, figures)
    if not _has_draws(result):
        return Summary(tuple(doubts), (*remarks, *others), figures)
    table = parameter_table(result).to_dataframe()
    return Summary(
        tuple(doubts), (*remarks, *others), figures, table, restated(result), fit_table(result), forecast_table(result)
    )


def _has_draws(result: Result) -> bool:
    """Before sampling, a few particles may stand for the whole posterior, and then say nothing of its width."""
    return bool(result.assessment.chains) or len(np.unique(result.parameters.draws, axis=0)) >= _MIN_PARTICLES


def _figures(result: Result) -> dict[str, Any]:
    known = result.assessment
    verified = result.verification
    emulators = {}
    for name, own in result.simulators.items():
        near = leave_one_out(own, result.designs[name]).sel(region="posterior")
        names = [name for name in ("error_to_noise", "error_to_claim", "coverage", "scatter_to_claim") if name in near]
        emulators[name] = {"validation_runs": near["runs"].item()} | {name: near[name].item() for name in names}
    figures = {
        "kl_estimate": known.kl_estimate,
        "kl_limit": known.kl_limit,
        "worst_error": known.worst_error,
        "stray_mass": known.stray_mass,
        "confirmed_basins": int(known.basin_confirmed.sum()),
        "confirmed_only": known.barrier is not None,
        "emulators": emulators,
        **max(emulators.values(), key=lambda own: own["error_to_noise"]),
        "n_data": known.n_data,
        "residual_to_noise": float(np.sqrt(known.best_misfit / known.n_data)),
        "fixed_noise": known.fixed_noise,
    }
    if has_field(result):
        figures |= {"informed_directions": informed_directions(result), "n_parameters": len(result.parameters.labels)}
        figures["marginals_only"] = len(known.direction_widths) > 0
    if verified:
        figures |= {
            "kl_measured": verified.kl,
            "kl_measured_high": verified.kl_high,
            "scatter_measured": verified.scatter_ratio,
            "verification_runs": verified.runs,
        }
    if known.chains:
        figures |= dict(zip(("r_hat", "ess", "divergences"), known.chains.worst, strict=True))
    return figures


def _findings(result: Result, figures: dict[str, Any]) -> tuple[list[Doubt], list[Doubt]]:
    doubts = result.doubts
    remarks = list(result.assessment.remarks)
    confirmed = figures["confirmed_basins"]
    several = len(result.simulators) > 1
    remarks += findings.stray_remarks(figures["stray_mass"]) if confirmed else []
    for name, own in figures["emulators"].items():
        remarks += findings.validation_remarks(own["error_to_claim"], own["error_to_noise"], name if several else None)
    if chains := result.assessment.chains:
        doubts += (faults := list(findings.sampler_doubts(*chains.worst)))
        remarks += [] if faults else findings.sampler_remarks(*chains.worst)
    # Otherwise a wide posterior shows only that runs are lacking. Most of a field's cells keep their prior.
    if confirmed and _has_draws(result) and not has_field(result):
        own = result.parameters
        conflict = any(found.code in ("prior_conflict", "prior_tail") for found in doubts + remarks)
        remarks += parameter_remarks(own.labels, own.draws, own.prior, partial(effects, result), conflict=conflict)
    if verified := result.verification:
        # The runs have put the emulator's claims to the test.
        settled = (*verified.settled, "overconfident") if verified.settled else ()
        remarks = [remark for remark in remarks if remark.code not in settled] + list(verified.remarks)
    return in_order(doubts), remarks


def _rows(f: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Runs", ", ".join(f"{count} {_STATUSES[status]}" for status, count in f["runs"].items() if count) or "none"
    for number, own in enumerate(f["spent"] if len(f["spent"]) > 1 else []):
        time = f", {_duration(own['seconds'])}" if own["seconds"] >= 1 else ""
        yield "Spent" * (not number), f"{own['label']}: {own['runs']} runs, cost {own['cost']:.6g}{time}"
    if "kl_estimate" not in f:
        return
    if "kl_measured" in f:
        yield "Verified", _verified(f)
    if "informed_directions" in f:
        yield "Field", f"the data inform {f['informed_directions']} directions among {f['n_parameters']:,} values"
    yield "Accuracy", _accuracy(f)
    if f["confirmed_basins"] and not f.get("marginals_only") and not np.isnan(f["worst_error"]):
        yield "", f"the worst parameter or combination is off by about {f['worst_error']:.2f} sds (worst_error)"
    yield "Modes", _modes(f)
    for name, own in f["emulators"].items():
        yield (
            "Emulator",
            f"{name}: "
            * (len(f["emulators"]) > 1)
            + f"misses the {own['validation_runs']} runs nearest the posterior by {rounded(own['error_to_noise'])} "
            f"times the noise when each is left out; {own['coverage']:.0%} of their outputs lie in its 95% intervals",
        )
        if "scatter_to_claim" in own:
            times = rounded(own["scatter_to_claim"])
            yield "Scatter", f"runs vary by seed {times} times as much as the emulator expects (about 1 is good)"
    noise = "stated noise (about 1 is good)" if f["fixed_noise"] else "estimated noise"
    yield "Fit", f"the {f['n_data']} residuals are {rounded(f['residual_to_noise'])} times the {noise}"
    if "r_hat" in f:
        mixing = "r_hat could not be computed" if np.isnan(f["r_hat"]) else f"r_hat {f['r_hat']:.3f}"
        size = "" if np.isnan(f["ess"]) else f", effective sample size {f['ess']:.0f}"
        yield "Sampler", f"{mixing}{size}, {f['divergences']:.1%} divergent"


def _accuracy(f: dict[str, Any]) -> str:
    if f.get("marginals_only"):
        good = f"below {np.sqrt(2 * f['kl_limit']):.2g} is good"
        return f"a typical cell's mean is off by about {f['worst_error']:.2f} sds, as estimated (worst_error; {good})"
    nats = f"{rounded(f['kl_estimate'])} nats from the true posterior, as estimated"
    if "kl_measured" in f:
        return f"{nats} before those runs (kl_estimate)"
    meaning = f"below {f['kl_limit']:.2g} is good" if f["confirmed_basins"] else "unreliable until runs confirm a mode"
    return f"{nats} (kl_estimate; {meaning})"


def _modes(f: dict[str, Any]) -> str:
    confirmed = f"{f['confirmed_basins'] or 'none'} confirmed by runs"
    if np.isnan(f["stray_mass"]):
        return f"{confirmed}; the room left for others is not measured (stray_mass)"
    kept = "left out" if f["confirmed_only"] else "sampled too"
    return f"{confirmed}; {f['stray_mass']:.1%} lies where no run has checked, and is {kept} (stray_mass)"


def _verified(f: dict[str, Any]) -> str:
    kl = f["kl_measured"]
    high = f["kl_measured_high"]
    scatter = f["scatter_measured"]
    runs = f["verification_runs"]
    found = []
    if not np.isnan(kl):
        doubtful = f", though it may be {rounded(high)}" if kl <= f["kl_limit"] < high else ""
        spread_out = f", or {f['kl_limit']:.2g} if no one parameter is far off" * (f["kl_limit"] > UNRESOLVED)
        whose = "" if np.isnan(scatter) else " as far as the deterministic simulators go"
        found.append(
            f"{rounded(kl)} nats from the true posterior{whose}, measured by {runs} runs{doubtful} "
            f"(below {UNRESOLVED} is good{spread_out})"
        )
    if not np.isnan(scatter):
        found.append(f"fresh runs scatter {rounded(scatter)} times as widely as the emulator claims (about 1 is good)")
    return "; ".join(found) or f"{runs} runs were made, but they measured nothing"


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / size:.0f} {unit}"
