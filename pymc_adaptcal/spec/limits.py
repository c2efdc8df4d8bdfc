"""The sizes past which a calibration is refused, before it can run out of memory."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from pymc_adaptcal.spec.run import Request, Run
from pymc_adaptcal.spec.signature import Signature

USUAL_COMPONENTS = 40
MIN_RUNS = 2
MAX_RUNS = 5000
MAX_PARAMETERS = 200
"""For the joint posterior. A simulator with more takes a field."""
MAX_CELLS = 20_000
MAX_MODEL_PARAMETERS = 1000
MAX_SITES = 1000
MAX_OUTPUTS = 1_000_000
MAX_NUMBERS = 50_000_000
MAX_CURVE_TERMS = 2000
MAX_SCATTER_TERMS = 500  # The design factorises a matrix of this size at every θ.
MAX_DERIVATIVES = 120_000_000  # With the outputs, they must fit in one row of SQLite, which holds 10⁹ bytes.


def is_field(signature: Signature) -> bool:
    return signature.n_params > MAX_PARAMETERS


def bars_a_field(signatures: Sequence[Signature]) -> str:
    """What in a model does not work with a field of many free variables, or an empty text."""
    first = signatures[0]
    found = {
        "several simulators": len(signatures) > 1,
        "pointwise=True": first.pointwise,
        "each": first.members is not None,
        "stochastic": bool(first.stochastic),
        f"over {MAX_NUMBERS // first.n_params:,} outputs": first.size * first.n_params > MAX_NUMBERS,
    }
    return " and ".join(what for what, barred in found.items() if barred)


def max_components(signature: Signature) -> int:
    """The most that an emulator keeps: one for each parameter and 100 for curvature, if the calls leave room."""
    return max(USUAL_COMPONENTS, min(signature.n_params + 100, MAX_CURVE_TERMS // len(signature.sites)))


def max_runs(signature: Signature) -> int:
    """The most runs that a calibration may hold of this simulator."""
    return min(MAX_RUNS, MAX_NUMBERS // max(signature.run_size, signature.n_params))


def room(signatures: Iterable[Signature], runs: Iterable[Run | Request]) -> dict[str, int]:
    """How many more runs each simulator may have, by name."""
    counts = Counter(run.simulator for run in runs)
    return {signature.name: max_runs(signature) - counts[signature.name] for signature in signatures}


def check_runs(signatures: Iterable[Signature], runs: Iterable[Run | Request]) -> None:
    """Hold each simulator to its limits, counting only its own runs."""
    counts = Counter(run.simulator for run in runs)
    for signature in signatures:
        check_size(signature, counts[signature.name])


def check_room(signatures: Collection[Signature], runs: Collection[Run], wanted: float, *, priced: bool) -> None:
    """Refuse `wanted` more runs, or that much more budget if `priced`, unless the simulators can share them out."""
    free = room(signatures, runs)
    for signature in signatures:
        wanted -= max(free[signature.name], 0) * (signature.cost if priced else 1)
    last = max(signatures, key=lambda signature: signature.cost)
    if (beyond := math.floor(wanted / (last.cost if priced else 1))) > 0:
        check_size(last, max_runs(last) + beyond)


def check_size(signature: Signature, n_runs: int) -> None:
    n_sites = len(signature.sites)
    # Members' errors are not held jointly, so only a pointwise simulator has all these terms in one matrix.
    terms = (1 if signature.members else n_sites) * min(signature.run_size, USUAL_COMPONENTS)
    scatter_terms = n_sites * min(signature.run_size, 64) * (signature.stochastic is True)
    derivatives = signature.run_size * signature.n_params * signature.any_jacobian
    fewer_outputs = "Return only the outputs that are observed or wanted, or thin them."
    whole = "Drop pointwise=True, so that one run gives all sites."
    fewer_members = "Calibrate fewer members at once, or let them share parameters."
    varying = not signature.calls.shared
    limits = [
        (signature.n_params, MAX_CELLS, "parameters", "Give the field on a coarser grid, and interpolate inside fn."),
        (signature.n_params * varying, MAX_PARAMETERS, "parameters for each member", "Fix those that matter least."),
        (signature.n_params * n_runs, MAX_NUMBERS, "parameter values over all runs", "Lower the budget."),
        (signature.width * varying, MAX_MODEL_PARAMETERS, "parameters over all members", fewer_members),
        (n_sites, MAX_SITES, *(("members", fewer_members) if signature.members else ("distinct sites", whole))),
        (signature.size, MAX_OUTPUTS, "outputs", fewer_outputs),
        (derivatives, MAX_DERIVATIVES, "derivatives in a run", fewer_outputs),
        (terms, MAX_CURVE_TERMS, f"sites × outputs per site (counting at most {USUAL_COMPONENTS})", whole),
        (
            scatter_terms,
            MAX_SCATTER_TERMS,
            "realisations × outputs of each (counting at most 64)",
            "Return a few summaries of each, or calibrate fewer at once.",
        ),
        (n_runs, MAX_RUNS, "runs", "Lower the budget, or add only the runs that fit the data best."),
        (
            max(n_runs, terms) * (signature.run_size if n_runs > terms else signature.size),
            MAX_NUMBERS,
            "numbers to hold",
            fewer_outputs,
        ),
    ]
    for size, most, what, remedy in limits:
        if size > most:
            raise ValueError(
                f"Simulator {signature.name!r} would have {size:,} {what}; the limit is {most:,}. {remedy}"
            )
