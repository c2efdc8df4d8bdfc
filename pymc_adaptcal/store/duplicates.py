"""Which rows of an archive a calibration has already, or is waiting for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.book import as_bytes, as_json, check_same_jacobian

# Rounding that is coarser than this, both in itself and against the value, would match by chance.
_MAX_ROUNDING = 0.01


def inputs_of(run: Run) -> tuple[Any, ...]:
    return run.simulator, run.level, run.seed, as_json(run.theta), as_json(run.site)


def new_among(runs: Sequence[Run], known: Sequence[Run], signatures: Mapping[str, Signature]) -> list[Run]:
    def key(run: Run) -> tuple[Any, ...]:
        return *inputs_of(run), hash(as_bytes(run.output))

    had = Counter(key(run) for run in known if run.finished)
    seen = Counter[Any]()
    new = []
    latest = {key(run): run for run in known if run.finished}
    for run in runs:
        # Replicates whose seeds were not kept may well agree, and each of them counts.
        replicate = signatures[run.simulator].stochastic and run.seed is None
        content = key(run)
        seen[content] += 1
        if seen[content] > had[content] and (replicate or seen[content] == 1):
            new.append(run)
        elif content in latest:
            check_same_jacobian(latest[content], run.jacobian)
    return new


def refuse_rounded(runs: Sequence[Run], pending: Sequence[Run]) -> None:
    """Raise for rows that are runs which `ask` handed out, with their parameters rounded on the way."""
    for run in runs if pending else ():
        given = run.inputs
        # The last term allows for values that were kept as float32.
        slack = np.array([_last_digit(value) for value in given.tolist()]) / 2 + 2e-7 * abs(given)
        for other in pending:
            same_kind = (run.simulator, run.level) == (other.simulator, other.level) and run.seed in (None, other.seed)
            if same_kind and (abs(given - other.inputs) <= slack).all():
                raise ValueError(
                    f"The row with {run.params} is the pending run {other.id}, but for rounding or a missing seed. "
                    f"Nothing was added. Give its output with `tell({other.id}, output)`, and so for the other "
                    "runs from `ask`. If it is another run after all, `cancel` the pending one first."
                )


def _last_digit(value: float) -> float:
    exponent = Decimal(repr(value)).normalize().as_tuple().exponent
    return min(10.0**exponent, _MAX_ROUNDING * max(1, abs(value))) if isinstance(exponent, int) else 0.0
