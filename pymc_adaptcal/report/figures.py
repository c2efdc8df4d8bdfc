"""The figures behind the summary's verdict, and the rows that put them into words."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal import settings
from pymc_adaptcal.report.directions import has_field, informed_directions
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.report.spending import spending
from pymc_adaptcal.report.validation import leave_one_out
from pymc_adaptcal.wording import counted, percent, rounded

_STATUSES = {"ok": "ok", "failed": "failed", "timeout": "timed out", "pending": "pending", "cancelled": "cancelled"}


def run_figures(runs: xr.Dataset) -> dict[str, Any]:
    """From `all_runs`, those that need no emulator."""
    statuses = Counter(runs["status"].values.tolist())
    return {"runs": {status: statuses[status] for status in _STATUSES}, "spent": list(map(asdict, spending(runs)))}


def result_figures(result: Result) -> dict[str, Any]:
    """The others. One that was not estimated is NaN."""
    known = result.assessment
    emulators = {}
    for name, own in result.simulators.items():
        near = leave_one_out(own, result.designs[name]).sel(region="posterior")
        keys = [key for key in ("error_to_noise", "error_to_claim", "coverage", "scatter_to_claim") if key in near]
        emulators[name] = {"validation_runs": near["runs"].item()} | {key: near[key].item() for key in keys}
    figures = {
        "kl_estimate": np.nan if known.marginals_only else known.kl_estimate,
        "kl_limit": np.nan if known.marginals_only else known.kl_limit,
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
        figures |= {
            "informed_directions": informed_directions(result),
            "n_parameters": len(result.parameters.labels),
            "marginals_only": known.marginals_only,
        }
    if verified := result.verification:
        figures |= {
            "kl_measured": verified.kl,
            "kl_measured_high": verified.kl_high,
            "scatter_measured": verified.scatter_ratio,
            "verification_runs": verified.runs,
        }
    if known.chains:
        figures |= dict(zip(("r_hat", "ess", "divergences"), known.chains.worst, strict=True))
    return figures


def figure_rows(f: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each with its label, which is empty if the row goes on from the one before."""
    yield "Runs", ", ".join(f"{count} {_STATUSES[status]}" for status, count in f["runs"].items() if count) or "none"
    for number, own in enumerate(f["spent"] if len(f["spent"]) > 1 else []):
        time = f", {_duration(own['seconds'])}" if own["seconds"] >= 1 else ""
        yield "Spent" * (not number), f"{own['label']}: {counted(own['runs'])}, cost {own['cost']:.6g}{time}"
    if "emulators" not in f:
        return
    if "kl_measured" in f:
        yield "Verified", _verified(f)
    if "informed_directions" in f:
        yield (
            "Field",
            f"the data inform {counted(f['informed_directions'], 'direction')} among {f['n_parameters']:,} values",
        )
    if f.get("marginals_only"):
        yield "Accuracy", _cell_accuracy(f)
    else:
        yield "Accuracy", _accuracy(f)
        if f["confirmed_basins"] and not np.isnan(f["worst_error"]):
            yield "", f"the worst parameter or combination is off by {_in_sds(f['worst_error'])} (worst_error)"
    yield "Modes", _modes(f)
    for name, own in f["emulators"].items():
        whose = f"{name}: " if len(f["emulators"]) > 1 else ""
        yield "Emulator", whose + _validation(own)
        if not np.isnan(times := own.get("scatter_to_claim", np.nan)):
            yield (
                "Scatter",
                f"runs vary by seed {rounded(times)} times as much as the emulator expects (about 1 is good)",
            )
    noise = "stated noise (about 1 is good)" if f["fixed_noise"] else "estimated noise"
    yield "Fit", f"the {f['n_data']} residuals are {rounded(f['residual_to_noise'])} times the {noise}"
    if "r_hat" in f:
        mixing = "r_hat could not be computed" if np.isnan(f["r_hat"]) else f"r_hat {f['r_hat']:.3f}"
        size = "" if np.isnan(f["ess"]) else f", effective sample size {f['ess']:.0f}"
        divergent = percent(f["divergences"]) if 0 < f["divergences"] < 0.001 else f"{f['divergences']:.1%}"
        yield "Sampler", f"{mixing}{size}, {divergent} divergent"


def _accuracy(f: dict[str, Any]) -> str:
    nats = f"{rounded(f['kl_estimate'])} nats from the true posterior, as estimated"
    if "kl_measured" in f:
        return f"{nats} before those runs (kl_estimate)"
    meaning = f"below {f['kl_limit']:.2g} is good" if f["confirmed_basins"] else "unreliable until runs confirm a mode"
    return f"{nats} (kl_estimate; {meaning})"


def _cell_accuracy(f: dict[str, Any]) -> str:
    meaning = (
        f"below {settings.FIELD_ERROR:g} is good" if f["confirmed_basins"] else "unreliable until more runs test it"
    )
    return f"a typical cell's mean is off by {_in_sds(f['worst_error'])}, as estimated (worst_error; {meaning})"


def _in_sds(error: float) -> str:
    return "under 0.01 sds" if error < 0.005 else f"about {error:.2f} sds"


def _modes(f: dict[str, Any]) -> str:
    confirmed = f"{f['confirmed_basins'] or 'none'} confirmed by runs"
    if np.isnan(f["stray_mass"]):
        return f"{confirmed}; the room left for others is not measured (stray_mass)"
    kept = "left out" if f["confirmed_only"] else "sampled too"
    return f"{confirmed}; {f['stray_mass']:.1%} lies where no run has checked, and is {kept} (stray_mass)"


def _validation(own: dict[str, Any]) -> str:
    if np.isnan(own["error_to_noise"]):
        return "its error near the posterior is not measured"
    misses = (
        f"misses the {counted(own['validation_runs'])} nearest the posterior by {rounded(own['error_to_noise'])} "
        "times the noise when each is left out"
    )
    if np.isnan(own["coverage"]):  # Outputs that never vary have no intervals.
        return misses
    return f"{misses}; {own['coverage']:.0%} of their outputs lie in its 95% intervals"


def _verified(f: dict[str, Any]) -> str:
    kl = f["kl_measured"]
    high = f["kl_measured_high"]
    limit = f["kl_limit"]
    scatter = f["scatter_measured"]
    runs = f["verification_runs"]
    found = []
    if not np.isnan(kl):
        doubtful = f", though it may be {rounded(high)}" if kl <= limit < high else ""
        spread_out = f", or {limit:.2g} if no one parameter is far off" if limit > settings.UNRESOLVED else ""
        whose = "" if np.isnan(scatter) else " as far as the deterministic simulators go"
        found.append(
            f"{rounded(kl)} nats from the true posterior{whose}, measured by {runs} runs{doubtful} "
            f"(below {settings.UNRESOLVED} is good{spread_out})"
        )
    if not np.isnan(scatter):
        found.append(f"fresh runs scatter {rounded(scatter)} times as widely as the emulator claims (about 1 is good)")
    return "; ".join(found) or f"{runs} runs were made, but they measured nothing"


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / size:.0f} {unit}"
