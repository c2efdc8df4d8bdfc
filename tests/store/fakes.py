"""Loops that need no model: a planner that asks for what it is told to."""

import itertools
from types import SimpleNamespace

import numpy as np

from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.loop import Loop
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.run import Request


class Turns:
    """Takes its (simulator, level) pairs in turn, skipping those that are too dear. Run i has θ = (i + 1, ...)."""

    def __init__(self, signatures, start=0):
        self.signatures, self.start = signatures, start
        self.turns = [(s, level) for s in signatures for level in ["fine", "coarse"][: 1 + bool(s.coarse)]]

    def assess(self, runs, memory):
        ready = any(run.status == "ok" for run in runs)
        return SimpleNamespace(ready=ready, emulators={}, best_misfit=2.0, kl_estimate=0.5, stray_mass=0.0)

    def propose(self, runs, memory, n, *, limit, budget, tol=None):
        requests, left, n = [], np.inf if limit is None else limit, n if runs else max(n, self.start)
        for i in range(len(runs), len(runs) + n):
            turns = itertools.islice(itertools.cycle(self.turns), i, i + len(self.turns))
            for s, level in itertools.islice(((s, level) for s, level in turns if s.price(level) <= left), 1):
                call = i % len(s.sites)
                seed, theta = i + 100 if s.stochastic else None, np.full(s.n_params, i + 1.0)
                requests.append(Request(s.name, theta, s.sites[call], "turn", level, seed, s.member_of(call)))
                left -= s.price(level)
        return SimpleNamespace(requests=requests, memory={"asked": len(runs) + len(requests)}, criterion=1.0)


def loop_of(*pairs, store=None, limits=None, start=0):
    """Each pair is a signature and its function, or its functions by level."""
    signatures = [s for s, _ in pairs]
    functions = {s.name: fn if isinstance(fn, dict) else {"fine": fn} for s, fn in pairs}
    return Loop(Turns(signatures, start), Simulators(signatures, functions, limits, store))


def run(loop, budget, **options):
    list(loop.steps(budget, None, Execution(**options), False))
    return loop.ledger.read()
