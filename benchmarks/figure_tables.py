"""The tables that `make figures` writes: where each stands, and how each of its cells is measured.

A cell is a function that takes `trial` and gives text. `trial(study, *arguments)` runs a study's function once, and
keeps what it returns.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import evidence
import forecast
import numpy as np
import pattern
import runs_needed as runs
import sbc
import verify

SEEDS = range(3)
NOT_RANDOM = runs.dfols_stop, runs.dfols_loose_stop, runs.dfols_first
PARAMETERS = {"theis": 2, "misra1a": 2, "chwirut2": 3, "eckerle4": 3, "rat43": 4, "pinene": 5, "diode": 5, "lynx": 6}
PARAMETERS |= {"heat": 10, "bruno": 13, "aquifer32": 32}
HEADLINE = "theis", "rat43", "pinene", "lynx", "heat", "bruno", "aquifer32"
PAGE = "docs/reference/benchmarks.md"


@dataclass(frozen=True)
class Cell:
    """It is `ours` if it depends on this package's code."""

    measure: Callable
    ours: bool = True


@dataclass(frozen=True)
class Table:
    """`rows` maps a row's label to its cells, by their column. `corner` heads the labels."""

    page: str
    corner: str
    rows: dict[str, dict[str, Cell]]


def label(name):
    return f"{name} ({PARAMETERS[name]})"


def on_seeds(trial, study, name):
    return [trial(study, name, seed, on_problem=True) for seed in SEEDS[: 1 if study in NOT_RANDOM else None]]


def at_stop(study, unit, name, trial):
    """The median, and what went amiss on how many seeds."""
    found = on_seeds(trial, study, name)
    wrong = sum(own["distance"] >= runs.CORRECT for own in found)
    doubted = sum(not own.get("trusted", True) for own in found)
    counts = {"wrong": wrong, "doubted": doubted}
    notes = [word if n == len(found) else f"{word} in {n} of {len(found)}" for word, n in counts.items() if n]
    return ", ".join([f"{np.median([own[unit] for own in found]):,.0f}", *notes])


def distances(study, name, trial):
    return ", ".join(f"{own['distance']:.2f}" for own in on_seeds(trial, study, name))


def first_correct(study, missed, name, trial):
    median = np.median([count or np.inf for count in on_seeds(trial, study, name)])
    return f"{median:,.0f}" if np.isfinite(median) else missed


def within_three_times(figure, name, trial):
    seeds = (trial(verify.trial, name, seed) for seed in itertools.count(verify.FIRST_SEED))
    usable = (own for own in seeds if verify.LOW <= own["true"] <= verify.HIGH and figure in own)
    return f"{sum(own['true'] / 3 < own[figure] < 3 * own['true'] for own in itertools.islice(usable, 20))} of 20"


def forecast_error(figure, form, name, trial):
    return format(max(trial(forecast.trial, name, seed)[figure] for seed in range(2)), form)


def patterns(cycle, count, trial):
    return f"{sum(trial(pattern.trial, cycle, seed) for seed in range(count))} of {count}"


def covered(errors, trial):
    return f"{sum(trial(evidence.trial, seed) < errors for seed in range(50))} of 50"


def uniformity(form, trial):
    p_values = sbc.p_values([trial(sbc.trial, form, number) for number in range(400)])
    return ", ".join(f"{name} {p:.2f}" for name, p in p_values.items())


STOPS = {
    'pymc_adaptcal: runs until `tol="auto"` stops': (runs.our_stop, "runs", True),
    f"pymc_adaptcal: rounds of {runs.BATCH} runs at once": (runs.our_rounds, "rounds", True),
    "Least squares (DFO-LS) with Laplace: runs": (runs.dfols_stop, "runs", False),
    "The same, with a loose tolerance: runs": (runs.dfols_loose_stop, "runs", False),
    "Ensemble smoother (ES-MDA): runs, in 4 rounds": (runs.esmda_stop, "runs", False),
}
DISTANCES = dict(zip(("Ours", "Ours, in rounds", "DFO-LS", "DFO-LS, loose", "ES-MDA"), STOPS.values(), strict=True))
FIRSTS = {
    "Ours": (runs.our_first, "never", True),
    "DFO-LS": (runs.dfols_first, "never", False),
    "ES-MDA": (runs.esmda_first, "never", False),
    "PyVBMC 1.5": (runs.pyvbmc_first, "over 200", False),
}
RANKED = {"Normal, with unknown noise": "marginal", "Poisson": "latent"}
VERIFIED = {
    "`pointwise`, 25 sites": "pointwise",
    "`each`, 8 members with known doses": "each",
    "A whole output, with Poisson counts": "latent",
}
FORECASTS = {
    "An epidemic under a lockdown (3)": "epidemic",
    "A wall under cyclic heating (8)": "heat",
    "An aquifer under pumping (32)": "aquifer",
}

TABLES = {
    "headline": Table(
        "README.md",
        "Problem (parameters)",
        {
            method: {label(name): Cell(partial(at_stop, study, unit, name), ours) for name in HEADLINE}
            for method, (study, unit, ours) in STOPS.items()
        },
    ),
    "distances": Table(
        PAGE,
        "Problem (parameters)",
        {
            label(name): {key: Cell(partial(distances, s, name), ours) for key, (s, _, ours) in DISTANCES.items()}
            for name in HEADLINE
        },
    ),
    "first": Table(
        PAGE,
        "Problem (parameters)",
        {
            label(name): {
                method: Cell(partial(first_correct, study, missed, name), ours)
                for method, (study, missed, ours) in FIRSTS.items()
                if study is not runs.pyvbmc_first or p <= runs.SMALL
            }
            for name, p in PARAMETERS.items()
        },
    ),
    "ranks": Table(
        PAGE, "Likelihood", {row: {"p-values": Cell(partial(uniformity, form))} for row, form in RANKED.items()}
    ),
    "verify": Table(
        PAGE,
        "Simulator",
        {
            row: {
                "`verify`, with ten runs": Cell(partial(within_three_times, "measured", name)),
                "`kl_estimate`": Cell(partial(within_three_times, "estimate", name)),
            }
            for row, name in VERIFIED.items()
        },
    ),
    "patterns": Table(
        PAGE,
        "The model",
        {
            "Is right": {"Said to miss a pattern": Cell(partial(patterns, 0.0, 100))},
            "Lacks a cycle of twice the noise": {"Said to miss a pattern": Cell(partial(patterns, 2.0, 20))},
        },
    ),
    "forecasts": Table(
        PAGE,
        "Forecast (parameters)",
        {
            row: {
                "Error of the mean, in sds": Cell(partial(forecast_error, "mean", ".2f", name)),
                "Error of the sd": Cell(partial(forecast_error, "sd", ".0%", name)),
            }
            for row, name in FORECASTS.items()
        },
    ),
    "evidence": Table(
        PAGE,
        "The true value is within",
        {"Data sets": {f"{n} stated error{'s' * (n > 1)}": Cell(partial(covered, n)) for n in (1, 2, 3)}},
    ),
}
