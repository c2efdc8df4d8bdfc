"""Whether a posterior can be trusted, what to do next, and what it says of each parameter."""

import textwrap
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.diagnostics import findings
from pymc_adaptcal.diagnostics.codes import Doubt, in_order
from pymc_adaptcal.diagnostics.parameters import parameter_remarks
from pymc_adaptcal.report.catalogue import fit_table, forecast_table
from pymc_adaptcal.report.directions import has_field
from pymc_adaptcal.report.figures import figure_rows, result_figures, run_figures
from pymc_adaptcal.report.groups import read_progress
from pymc_adaptcal.report.parameters import effects, parameter_table, restated
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.report.spending import all_runs
from pymc_adaptcal.report.tables import HEADER, fit_rows, forecast_rows, table_rows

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
_COLOURS = {"doubted": "#d1342f", "qualified": "#e0a010", "trusted": "#2a9d5c"}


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
    def _grade(self) -> str:
        return "doubted" if self.doubts else "qualified" if self._pattern or self._caveats else "trusted"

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
        return (
            # Without these classes, a notebook would typeset whatever stands between two dollar signs.
            f'<div class="tex2jax_ignore mathjax_ignore" style="border-left:4px solid {_COLOURS[self._grade]};'
            f'padding-left:1em;max-width:55em"><p><strong>{self.verdict}</strong></p>{tables}</div>'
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
        return [block for block in (advice, list(figure_rows(self.figures)), remarks) if block]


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
    figures = run_figures(runs)
    failures = runs["message"].values[np.isin(runs["status"], ["failed", "timeout"])]
    remarks = list(findings.failure_remarks(list(map(str, failures))))
    if not isinstance(result, Result):
        return Summary((findings.no_emulator(len(failures), figures["runs"]["pending"]),), tuple(remarks), figures)
    figures |= result_figures(result)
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
    if result.verification and (settled := result.verification.settled):
        # The runs have put the emulator's claims to the test.
        remarks = [remark for remark in remarks if remark.code not in (*settled, "overconfident")]
    return in_order(doubts), remarks
