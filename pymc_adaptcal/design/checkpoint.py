"""The planner's state between steps, and its form in the store."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pymc_adaptcal.design.ranking import WarmStart
from pymc_adaptcal.design.start import Plan
from pymc_adaptcal.spec.run import Request

SCHEMA = 4
"""Raise it whenever the meaning of a saved value changes, in a policy's state or an emulator's hyperparameters too."""


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`problem` is the fingerprint that it holds for. `estimates` are the latest pairs of good runs and `kl_estimate`.

    `queue` holds runs that were chosen but did not fit in the batch, with their `criterion`. `policies` holds each
    policy's state by name. `located` is a `Reduction`'s.
    """

    problem: str = ""
    plan: Plan = field(default_factory=list)
    warm: WarmStart = field(default_factory=WarmStart)
    estimates: list[list[float]] = field(default_factory=list)
    queue: list[Request] = field(default_factory=list)
    criterion: float = math.nan
    policies: dict[str, dict[str, Any]] = field(default_factory=dict)
    located: dict[str, list[float]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        queue = [
            vars(request) | {"theta": request.theta.tolist(), "site": request.site.tolist()} for request in self.queue
        ]
        return asdict(replace(self, queue=[])) | {"schema": SCHEMA, "queue": queue}

    @classmethod
    def from_json(cls, saved: dict[str, Any], problem: str, simulators: int) -> "Checkpoint":
        """Of another schema or problem, only the plan of the start holds. The rest is learned again from the runs."""
        if saved.get("schema") != SCHEMA or saved["problem"] != problem:
            plan = [saved["initial"]] if "initial" in saved else saved.get("plan", [])  # As format 1 saved it.
            return cls(problem, plan if len(plan) == simulators else [])
        queue = [Request(**r | {"theta": np.array(r["theta"]), "site": np.array(r["site"])}) for r in saved["queue"]]
        warm = WarmStart(**saved["warm"])
        rest = saved["criterion"], saved["policies"], saved.get("located", {})
        return cls(problem, saved["plan"], warm, saved["estimates"], queue, *rest)
