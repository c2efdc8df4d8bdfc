"""From the runs so far to the next ones: a space-filling start, then the strategy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.initial import maximin
from pymc_adaptcal.design.kl import KL
from pymc_adaptcal.design.paper import EI, DirectEI
from pymc_adaptcal.design.state import FEWEST_RUNS, UNCOVERED, Problem, State
from pymc_adaptcal.design.strategy import Proposal, Strategy
from pymc_adaptcal.emulator.gp.options import GP
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.target import Target
from pymc_adaptcal.spec.checks import check_count
from pymc_adaptcal.spec.limits import check_size
from pymc_adaptcal.spec.run import Request, Run
from pymc_adaptcal.spec.signature import Signature

_NAMED = {
    "kl": KL(),
    "A": EI(sites="all"),
    "B": EI(sites="variance"),
    "C": EI(sites="influence"),
    "direct": DirectEI(),
}
_STEADY = 3
"""`tol` stops a design once so many estimates in a row are below it."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices are faster on one BLAS thread, and the design then does not depend on the machine's cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class Planner:
    """Its answers depend only on the runs, the `memory` that came with the last proposal, and the seed."""

    def __init__(
        self,
        target: Target,
        signatures: Sequence[Signature],
        *,
        strategy: Any = "kl",
        emulator: GP | None = None,
        initial: int | None = None,
        initial_design: str = "sites",
        seed: int = 0,
    ) -> None:
        (signature,) = signatures
        if isinstance(strategy, str) and strategy not in _NAMED:
            raise ValueError(f"strategy must be one of {list(_NAMED)} or a strategy object, not {strategy!r}.")
        if not isinstance(strategy, str | Strategy):
            raise TypeError(f"strategy must be a name or a strategy object such as ac.EI(), not {strategy!r}.")
        if not isinstance(emulator, GP | None):
            raise TypeError(f"emulator must be an ac.GP, not {emulator!r}.")
        if initial is not None:
            check_count("initial", initial, FEWEST_RUNS)
        if initial_design not in ("sites", "box"):
            raise ValueError(f"initial_design must be 'sites' or 'box', not {initial_design!r}.")
        self.strategy: Strategy = _NAMED[strategy] if isinstance(strategy, str) else strategy
        self.strategy.check(signature)
        self.signature, self._restricted = signature, initial_design == "sites"
        self._target, self._options, self._seed = target, emulator or GP(), seed
        p, d = signature.n_params, signature.sites.shape[1]
        self._initial = int(initial or (3 * (d + p) if signature.pointwise else 2 * p + 2))
        if self.strategy.starts_at_all_sites and not initial:
            self._initial = (2 * p + 2) * len(signature.sites)
        self._may_pad = not initial and not signature.pointwise
        self._latest: tuple[Any, State] | None = None
        self.check_size(0)

    @cached_property
    def problem(self) -> Problem:
        prior = Prior(self._target, np.random.default_rng([self._seed, 0]))
        return Problem(prior, self.signature, self._options, self._seed)

    def check_size(self, n_runs: int) -> None:
        check_size(self.signature, n_runs)

    def assess(self, runs: Sequence[Run], memory: dict[str, Any]) -> State:
        key = [(run.id, run.status) for run in runs], memory
        if self._latest is None or self._latest[0] != key:
            self._latest = key, State(self.problem, runs, memory)
        return self._latest[1]

    @one_thread()
    def propose(
        self, runs: Sequence[Run], memory: dict[str, Any], n: int, *, limit: float | None, budget: float | None
    ) -> Proposal:
        """At least n runs. The start, and a strategy that runs all sites at once, give up to `limit`."""
        state, limit = self.assess(runs, memory), n if limit is None else int(limit)
        n = min(n, limit)
        rng = np.random.default_rng([self._seed, len(runs), 1, 1])
        proposal, memory = self._start(state, n, limit, budget, rng)
        if not proposal:
            proposal.memory = memory.copy()
            for theta, site, source in memory.get("queue", []):
                proposal.add(np.array(theta), np.array(site), source)
            self.strategy.extend(state, proposal, n, rng)
            estimates = [pair for pair in memory.get("estimates", []) if pair[0] < len(state.ok)]
            estimates = [*estimates[1 - _STEADY :], [len(state.ok), state.kl_estimate]]
            memory = proposal.memory | state.remember() | {"estimates": estimates, "queue": proposal.cut(limit)}
        picks = zip(proposal.theta, proposal.sites, proposal.sources, strict=True)
        proposal.requests = [Request(self.signature.name, *pick) for pick in picks]
        proposal.memory = memory | {"problem": self.problem.fingerprint}
        return proposal

    @one_thread()
    def settled(self, state: State, tol: float) -> bool:
        """Whether `kl_estimate` has stayed below `tol`, with nothing left that more runs should look into."""
        from pymc_adaptcal.diagnostics.doubts import find_doubts

        if not state.ready:
            return False
        earlier = [value for count, value in state.memory.get("estimates", []) if count < len(state.ok)]
        return (
            len(earlier) >= _STEADY - 1
            and max(*earlier[1 - _STEADY :], state.kl_estimate) < tol
            and self.strategy.has_searched(state)
            and not any(
                doubt.code in ("unconfirmed", "descending", "rival", "flat", "uncovered")
                for doubt in find_doubts(state)
            )
        )

    def _start(
        self, state: State, n: int, limit: int, budget: float | None, rng: np.random.Generator
    ) -> tuple[Proposal, dict[str, Any]]:
        """What is left of the initial design, and more runs of its kind while they are needed."""
        proposal = Proposal()
        size = max(self._initial - len(state.ok), 0)
        # Filling the last batch takes no more time, and with whole outputs it often saves a later one.
        if self._may_pad and -size % n <= size / 3:
            size += -size % n
        size, used = state.memory.get("initial", (size if budget is None else min(size, limit), 0))
        if used < size:
            theta, sites = self._design(size)
            for row in range(used, min(size, used + limit)):
                proposal.add(theta[row], sites[row], "initial")
        memory = state.memory | {"initial": [size, used + len(proposal)]}
        if proposal or self._needs_filling(state):
            while len(proposal) < n:
                proposal.add(*self._fill_gap(state, proposal, rng), "initial")
        return proposal, memory

    def _needs_filling(self, state: State) -> bool:
        """Whether the start was cut short or has failed, or has left the emulator nothing to go on."""
        made, usable = len(state.made), len(state.ok) + len(state.pending)
        if not state.ready or made < self._initial or usable < min(self._initial, self.signature.n_params + 2):
            return True
        return state.flat or state.uncovered.max() > UNCOVERED

    def _design(self, size: int) -> tuple[Array, Array]:
        rng, p, sites = np.random.default_rng([self._seed, 1]), self.signature.n_params, self.signature.sites
        if self.signature.pointwise and not self.strategy.starts_at_all_sites:
            unit, chosen = maximin(size, p, rng, sites, self._restricted)
            return self.problem.prior.quantiles(unit), np.asarray(chosen)
        theta = self.problem.prior.quantiles(maximin(-(-size // len(sites)), p, rng)[0])
        return theta.repeat(len(sites), axis=0), np.tile(sites, (len(theta), 1))

    def _fill_gap(self, state: State, proposal: Proposal, rng: np.random.Generator) -> tuple[Array, Array]:
        """The prior draw that lies furthest from all runs, and is likely to succeed."""
        theta = state.prior.theta[rng.integers(len(state.prior.theta), size=64)]
        sites = self.signature.sites[rng.integers(len(self.signature.sites), size=len(theta))]
        old_theta, old_sites = state.inputs(state.made)
        taken = state.scaled(np.vstack([old_theta, *proposal.theta]), np.vstack([old_sites, *proposal.sites]))
        gaps = cdist(state.scaled(theta, sites), taken).min(axis=1, initial=1e3)
        best = np.argmax(gaps * state.chance(theta, sites))
        return theta[best], sites[best]
