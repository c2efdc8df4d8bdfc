"""How a calibration stands, for people and for scripts."""

import math
from collections import Counter
from datetime import timedelta
from typing import Any

from pymc_adaptcal.store.status import Status
from pymc_adaptcal.wording import printable

STATUSES = ("ok", "failed", "timeout", "pending", "cancelled")
_MAX_FAILURES, _MAX_LENGTH = 3, 200


def as_json(status: Status) -> dict[str, Any]:
    figures = {name: getattr(status, name) for name in ("spent", "budget", "seconds", "best_misfit", "kl_estimate")}
    return {
        "simulators": status.simulators,
        "runs": _counts(status),
        "counts": [
            {"simulator": name, "level": level, **_counts(status, (name, level))} for name, level in _kinds(status)
        ],
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
        "assessed": status.assessed,
        "failures": [{"message": message, "runs": count} for message, count in status.failures.items()],
        "running": status.running,
    }


def as_lines(status: Status) -> list[str]:
    rows = [("Simulator" + "s" * (len(status.simulators) > 1), ", ".join(status.simulators))]
    rows.append(("Runs", _tally(_counts(status))))
    if len(kinds := _kinds(status)) > 1:
        levels = any(level != "fine" for _, level in kinds)
        rows += [("", f"{' '.join(kind[: 1 + levels])}: {_tally(_counts(status, kind))}") for kind in kinds]
    budget = "" if math.isnan(status.budget) else f" of a budget of {status.budget:g}"
    rows.append(("Spent", f"{status.spent:g}{budget}"))
    rows.append(("Time", f"{_duration(status.seconds)} in the simulator" if status.seconds else "not known"))
    when = f", after {status.assessed} runs"
    for label, value, unit in ("Best misfit", status.best_misfit, ""), ("kl_estimate", status.kl_estimate, " nats"):
        rows.append((label, "not known yet" if math.isnan(value) else f"{value:.3g}{unit}{when}"))
    for number, (message, count) in enumerate([*status.failures.items()][:_MAX_FAILURES]):
        rows.append(("Failures" * (not number), f"{count} x {message[:_MAX_LENGTH] or '(no reason given)'}"))
    if status.running:
        rows.append(("Loop", "running on this machine"))
    return [f"{label:<13}{printable(text)}" for label, text in rows]


def _kinds(status: Status) -> list[tuple[str, str]]:
    return sorted({key[:2] for key in status.counts}, key=lambda kind: (kind[0], kind[1] != "fine"))


def _counts(status: Status, kind: tuple[str, str] | None = None) -> dict[str, int]:
    total = Counter[str]()
    for key, count in status.counts.items():
        total[key[2]] += count * (kind in (None, key[:2]))
    return {name: total[name] for name in STATUSES}


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count) or "none"


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))) if 60 <= seconds < 1e12 else f"{seconds:.3g} s"
