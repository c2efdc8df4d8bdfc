"""From the runs so far to the next ones: the start, then the policy."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit, Unready, assess
from pymc_adaptcal.design.checkpoint import Checkpoint
from pymc_adaptcal.design.default import DefaultPolicy
from pymc_adaptcal.design.field import FieldFit, assess_field
from pymc_adaptcal.design.paper import EI, DirectEI
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.progress import last_progress
from pymc_adaptcal.design.rounds import FirstRound
from pymc_adaptcal.design.start import Start
from pymc_adaptcal.design.stopping import is_resolved, is_searching
from pymc_adaptcal.emulator import GP, Method
from pymc_adaptcal.emulator.linalg import one_thread
from pymc_adaptcal.posterior.target import Target
from pymc_adaptcal.spec.checks import Tolerance, check_count
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.limits import MIN_RUNS, room
from pymc_adaptcal.spec.run import Request, Run, draw_seed
from pymc_adaptcal.spec.signature import Signature

_STRATEGIES = {
    "kl": DefaultPolicy(),
    "A": EI(sites="all"),
    "B": EI(sites="variance"),
    "C": EI(sites="influence"),
    "direct": DirectEI(),
}


def _in_nats(tol: Tolerance | None, fit: Fit | Unready) -> float:
    if tol == "auto":
        return fit.kl_limit if fit.ready else 0.0
    return tol or 0.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """The runs of one step. `memory` is JSON, stored with them, and comes back with the next step."""

    requests: Sequence[Request]
    memory: dict[str, Any]
    criterion: float


class Planner:
    """Its answers depend only on the runs, the `memory` that came with the last proposal, and the seed."""

    def __init__(
        self,
        target: Target,
        signatures: Sequence[Signature],
        *,
        strategy: Any = "kl",
        emulator: Method | None = None,
        initial: int | None = None,
        initial_design: str = "sites",
        seed: int = 0,
    ) -> None:
        if isinstance(strategy, str) and strategy not in _STRATEGIES:
            raise ValueError(f"strategy must be one of {list(_STRATEGIES)} or a strategy object, not {strategy!r}.")
        if not isinstance(strategy, str | Policy):
            raise TypeError(f"strategy must be a name or a strategy object such as ac.EI(), not {strategy!r}.")
        if not isinstance(emulator, Method | None):
            raise TypeError(f"emulator must be an ac.GP, not {emulator!r}.")
        if initial is not None:
            check_count("initial", initial, MIN_RUNS)
        if initial_design not in ("sites", "box"):
            raise ValueError(f"initial_design must be 'sites' or 'box', not {initial_design!r}.")
        self.policy: Policy = _STRATEGIES[strategy] if isinstance(strategy, str) else strategy
        self.policy.check(Layout(signatures))
        local = self.policy.starts_locally and not initial
        self._start = Start(initial and int(initial), initial_design == "sites", self.policy.starts_at_all_sites, local)
        self.signatures = list(signatures)
        self._target = target
        self._method = emulator or GP()
        self._seed = seed
        self._latest: tuple[Any, Fit | Unready] | None = None

    @cached_property
    def problem(self) -> Problem:
        problem = Problem.of(self._target, self.signatures, self._method, self._seed)
        if problem.is_field and isinstance(self.policy, EI | DirectEI):
            raise ValueError("The paper's strategies do not work with a field of many variables. Leave `strategy` out.")
        return problem

    @one_thread()
    def assess(self, runs: Sequence[Run], memory: dict[str, Any]) -> Fit | Unready:
        key = [(run.id, run.status) for run in runs], memory
        if self._latest is None or self._latest[0] != key:
            problem = self.problem
            saved = self._read(memory)
            own = problem.reduction.inward(runs, saved.located) if problem.reduction else runs
            self._latest = key, (assess_field if problem.is_field else assess)(problem, own, saved.warm)
        return self._latest[1]

    @one_thread()
    def propose(
        self,
        runs: Sequence[Run],
        memory: dict[str, Any],
        n: int,
        *,
        limit: float | None,
        budget: float | None,
        tol: Tolerance | None = None,
    ) -> Proposal:
        """n runs that cost at most `limit`. Under a limit, the start and a policy that runs all sites give more."""
        saved = self._read(memory)
        if len(saved.queue) >= n:  # They go on as if their step had never been cut.
            count = n if limit is None else self._affordable(saved.queue, limit)
            requests = [self._seeded(request, place) for place, request in enumerate(saved.queue[:count], len(runs))]
            return self._proposal(requests, replace(saved, queue=saved.queue[count:]), saved.criterion)
        fit = self.assess(runs, memory)
        rng = np.random.default_rng([self._seed, len(runs), 1, 1])
        left = math.inf if limit is None else limit
        size = (
            max(1, min(n, math.floor(limit / self.signatures[0].price("coarse") + 1e-9)))
            if limit and self.problem.runs_have_misfits
            else n
        )
        batch = Batch(size, left, _in_nats(tol, fit), room(self.signatures, runs))
        start = FirstRound(self._start.initial) if self.problem.is_field else self._start
        batch, plan = start.propose(rng, saved.plan, fit, batch, budget is not None)
        saved = replace(saved, plan=plan)
        if fit.ready and not batch:
            batch, saved = self._follow_policy(rng, saved, fit, batch, limit)
        requests = [self._seeded(request, place) for place, request in enumerate(batch.requests, len(runs))]
        return self._proposal(requests, saved, batch.criterion)

    @one_thread()
    def settled(self, fit: Fit | Unready, tol: Tolerance) -> bool:
        """Whether `kl_estimate` has stayed below `tol`, or would be trusted, with nothing left to look into.

        `fit` must be the latest assessment.
        """
        if not fit.ready or self._latest is None:
            return False
        if isinstance(fit, FieldFit):
            return fit.is_settled(_in_nats(tol, fit))
        saved = self._read(self._latest[0][1])
        if tol == "auto":
            accurate = is_resolved(fit)
        else:
            estimates = [value for _, value in self._estimates(saved, fit)]
            accurate = len(estimates) >= settings.STEADY and max(estimates) < tol
        return accurate and not is_searching(fit) and self.policy.has_searched(self._state(saved), fit)

    def _proposal(self, requests: Sequence[Request], saved: Checkpoint, criterion: float) -> Proposal:
        if reduction := self.problem.reduction:
            requests, located = reduction.outward(requests, saved.located)
            saved = replace(saved, located=located)
        return Proposal(requests, saved.to_json(), criterion)

    def _follow_policy(
        self, rng: np.random.Generator, saved: Checkpoint, fit: Fit, batch: Batch, limit: float | None
    ) -> tuple[Batch, Checkpoint]:
        signatures = {signature.name: signature for signature in self.signatures}
        for request in saved.queue:
            batch = batch.including(signatures[request.simulator], request)
        batch, state = self.policy.propose(rng, self._state(saved), fit, batch)
        count = batch.size if limit is None else self._affordable(batch.requests, limit)
        estimates = self._estimates(saved, fit)
        # One lucky run can halve the estimate, and the next need not test it.
        recent = max(value for n_ok, value in estimates if n_ok >= fit.n_ok - 1)
        progress = [] if isinstance(fit, FieldFit) else last_progress(fit)
        saved = replace(
            saved,
            warm=replace(fit.warm_start(), kl_estimate=recent, progress=progress),
            estimates=estimates,
            queue=list(batch.requests[count:]),
            criterion=batch.criterion,
            policies={type(self.policy).__name__: asdict(state)},
        )
        return replace(batch, requests=batch.requests[:count]), saved

    def _affordable(self, requests: Sequence[Request], limit: float) -> int:
        signatures = {signature.name: signature for signature in self.signatures}
        return int(np.sum(np.cumsum([signatures[r.simulator].price(r.level) for r in requests]) <= limit + 1e-9))

    def _read(self, memory: dict[str, Any]) -> Checkpoint:
        return Checkpoint.from_json(memory, self.problem.fingerprint, len(self.signatures))

    def _state(self, saved: Checkpoint) -> Any:
        kind = self.policy.State
        stored = saved.policies.get(type(self.policy).__name__, {})
        # An earlier release may have stored more.
        return kind(**{field.name: stored[field.name] for field in fields(kind) if field.name in stored})

    def _estimates(self, saved: Checkpoint, fit: Fit) -> list[list[float]]:
        earlier = [pair for pair in saved.estimates if pair[0] < fit.n_ok]
        return [*earlier, [fit.n_ok, fit.kl_estimate]][-settings.STEADY :]

    def _seeded(self, request: Request, place: int) -> Request:
        if not any(s.stochastic for s in self.signatures if s.name == request.simulator):
            return request
        return replace(request, seed=draw_seed(np.random.default_rng([self._seed, place, 2, 1])))
