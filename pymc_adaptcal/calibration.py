"""Calibration in one call, or step by step."""

import copy
import os
import warnings
import weakref
from collections.abc import Generator, Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_adaptcal.design import Planner
from pymc_adaptcal.emulator import GP, Emulator
from pymc_adaptcal.errors import CalibrationWarning
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.loop import Loop
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.options import check_sample_options
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.progress import Bar, counted, say
from pymc_adaptcal.report.runs import design_group, holds_runs, read_runs, run_groups
from pymc_adaptcal.result import sample_result, surrogate_of
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.checks import check_count, check_limit
from pymc_adaptcal.spec.identity import source_digest
from pymc_adaptcal.spec.limits import MIN_RUNS, check_size
from pymc_adaptcal.spec.outcome import Outcome, judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import ADDED, Run, Step
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import ASKER

Seed = int | np.random.Generator | np.random.RandomState | None


class Calibration:
    """A calibration that you take step by step. It works on a snapshot of the model.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with one `Simulator`. By default, that of the enclosing `with` block.
    strategy, initial, initial_design, emulator, store, random_seed
        As for `calibrate`.

    Examples
    --------
    >>> cal = ac.Calibration(model, store="runs.db")
    >>> for run in cal.ask(8):
    ...     cal.tell(run, code(run.x, **run.params))
    >>> idata = cal.run(budget=30).sample()
    """

    def __init__(
        self,
        model: Any = None,
        *,
        strategy: Any = "kl",
        initial: int | None = None,
        initial_design: str = "sites",
        emulator: GP | None = None,
        store: str | os.PathLike[str] | None = None,
        random_seed: Seed = None,
    ) -> None:
        seed, self._seeded = _as_seed(random_seed), random_seed is not None
        self._snapshot = snapshot = Snapshot(model)
        check_size(snapshot.signature, 0)
        self._target = ModelTarget(snapshot)
        self._signature, fn = snapshot.signature, snapshot.fn
        self._open_loop: weakref.ref[Generator[Step, None, None]] | None = None

        def planner(seed: int) -> Planner:
            options = {"strategy": strategy, "initial": initial, "initial_design": initial_design}
            return Planner(self._target, snapshot.signatures, emulator=emulator, seed=seed, **options)

        checked = planner(seed)  # Before the store is touched.
        self._fn = fn = fn.bound(self._signature) if isinstance(fn, Program) else fn
        deck, code = fn.digests() if isinstance(fn, Program) else (None, None if fn is None else source_digest(fn))
        self._ledger = ledger = Ledger(self._signature, store, seed=seed, deck=deck, code=code)
        self._seed = seed if self._seeded else ledger.seed
        self._loop = Loop(checked if self._seed == seed else planner(self._seed), ledger)
        if (history := ledger.read()).runs:
            say(f"Found {counted(len(history.runs))} in {ledger.path}: {history.tally}.")
            if ledger.code_changed:
                _warn(
                    f"The source of the simulator has changed since the runs in {ledger.path} were made. They "
                    "are used all the same. If its results have changed, give a new `version` and a new store."
                )

    def __repr__(self) -> str:
        return f"<Calibration of {self._signature.name!r}: {self._ledger.read().tally or 'no runs'}>"

    def run(
        self,
        budget: int,
        *,
        tol: float | None = None,
        batch_size: int | None = None,
        workers: int = 1,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progressbar: bool = True,
    ) -> Self:
        """Run the simulator until `budget` runs have been made in all, and return this calibration.

        The arguments are those of `calibrate`. After an error or Ctrl-C, call it again to go on.
        """
        execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
        for _ in self._steps(budget, tol, execution, progressbar):
            pass
        return self

    def steps(
        self,
        budget: int,
        *,
        tol: float | None = None,
        batch_size: int | None = None,
        workers: int = 1,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progressbar: bool = True,
    ) -> Generator[Step, None, None]:
        """The loop of `run`, as a generator. Leaving it early loses no run.

        Yields
        ------
        Step
            With `step`, `runs`, `criterion`, `best_misfit`, `kl_estimate` and `stray_mass`.
        """
        execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
        return self._steps(budget, tol, execution, progressbar)

    def ask(self, n: int = 1) -> list[Run]:
        """Choose `n` runs for you to make. They stay pending until `tell`, `fail` or `cancel`.

        Returns
        -------
        list of Run
            Each has `id`, `params` and `x`.
        """
        check_count("n", n, 1)
        while True:
            history = self._ledger.read()
            self._loop.planner.check_size(len(history.runs) + n)
            if runs := self._loop.propose(self._loop.assessed(history), int(n), None, ASKER):
                return copy.deepcopy(runs)

    def tell(self, run: Run | int, output: Any) -> None:
        """Give the output of a run. The same answer may come twice; a different one is refused.

        Parameters
        ----------
        run : Run or int
            A run from `ask`, or its id.
        output : array_like
            NaN or infinity makes a failed run. The wrong shape raises ValueError, and the run stays pending.
        """
        outcome = judge(output, Expected.of(self._signature))
        if outcome.misshapen:
            raise ValueError(f"{outcome.message} Nothing was recorded. If the run failed, call `fail`.")
        self._ledger.answer(run, outcome)

    def fail(self, run: Run | int, reason: object = "") -> None:
        """Record that the simulator failed at a run, and why. The design learns to keep away."""
        message = f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
        self._ledger.answer(run, Outcome("failed", None, message))

    def cancel(self, run: Run | int) -> None:
        """Withdraw a run through no fault of the simulator. It costs no budget, and nothing is learned."""
        self._ledger.answer(run, Outcome("cancelled"))

    def add_runs(self, params: Any, outputs: Any = None, x: Any = None) -> Self:
        """Add runs that were made elsewhere, and return this calibration.

        They cost no budget. Runs that are here already are left out, and rows with NaN become failed runs.

        Parameters
        ----------
        params : mapping, DataFrame or result
            M values for each parameter, found by name: `b`, or `b[0]`, `b[1]` for a vector. Or, alone,
            an earlier result or its `design` group.
        outputs : array_like
            One row for each run.
        x : array_like, optional
            For a pointwise simulator, the site of each run. Without it, a row holds all the field sites.
        """
        if outputs is not None:
            runs = archived_runs(self._signature, params, outputs, x)
        elif x is None and holds_runs(params):
            runs = read_runs(params, self._signature, self._ledger.identity)
        else:
            raise TypeError("add_runs takes params and outputs, or an earlier result alone.")
        self._ledger.add(runs, self._loop.planner.check_size)
        return self

    @property
    def pending(self) -> list[Run]:
        """The runs that were asked for and have not ended."""
        return copy.deepcopy(self._ledger.read().pending)

    @property
    def runs(self) -> xr.Dataset:
        """Every run so far, as in the result's `design` group."""
        return design_group(self._signature, self._ledger.identity, self._ledger.read().runs)

    @property
    def emulator(self) -> Emulator:
        """The emulator of the runs so far. Later runs make a new one, and leave this one as it is."""
        return self._loop.ready_state(self._ledger.read()).emulators[self._signature.name]

    def surrogate_model(self, joint: bool = False) -> Any:
        """The whole surrogate posterior, as an ordinary `pymc.Model`.

        Parameters
        ----------
        joint : bool
            Use the joint likelihood of runs and field data, and sample the emulator's hyperparameters too.
        """
        return surrogate_of(self._snapshot, self._loop.ready_state(self._ledger.read()), joint)

    def sample(self, *, confirmed_only: bool = True, **kwargs: Any) -> Any:
        """Sample the surrogate posterior. Warns with `CalibrationWarning` if it should not be trusted yet.

        Parameters
        ----------
        confirmed_only : bool
            Keep to the basins where runs have made the emulator's error small, if there are any.
        **kwargs
            Arguments of `pymc.sample`. `tune` is 500 by default, since the chains start in the posterior.

        Returns
        -------
        InferenceData or DataTree
            What `pymc.sample` returns, with the groups `design`, `design_stats` and `emulator`.
        """
        history = self._ledger.read()
        state, history = self._loop.ready_state(history), self._loop.assessed(history, afresh=True)
        if self._seeded and kwargs.get("random_seed") is None:
            kwargs["random_seed"] = self._seed
        tables = run_groups([self._signature], {self._signature.name: self._ledger.identity}, history)
        idata, doubts = sample_result(self._target, state, tables, bool(confirmed_only), kwargs)
        for message in doubts:
            _warn(message)
        return idata

    def _steps(
        self, budget: int, tol: float | None, execution: Execution, progressbar: bool
    ) -> Generator[Step, None, None]:
        check_count("budget", budget, 1)
        check_limit("tol", tol)
        if self._open_loop and (earlier := self._open_loop()):
            earlier.close()  # Or both loops would make the runs that it has under way.
        budget, history = int(budget), self._ledger.read()
        self._loop.planner.check_size(budget + sum(run.source == ADDED for run in history.runs))
        needed = history.spent < budget or self._ledger.abandoned()
        dispatcher = execution.dispatcher(self._fn, self._ledger, budget, needed=bool(needed))
        steps = self._loop.steps(budget, tol, execution, dispatcher, Bar(budget, bool(progressbar)))
        self._open_loop = weakref.ref(steps)
        return steps


def calibrate(
    budget: int,
    *,
    strategy: Any = "kl",
    initial: int | None = None,
    initial_design: str = "sites",
    emulator: GP | None = None,
    tol: float | None = None,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    store: str | os.PathLike[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    sample_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
) -> Any:
    """Choose and make simulator runs, then sample the posterior. Call it in place of `pymc.sample`.

    Parameters
    ----------
    budget : int
        The most runs in all, over calls and restarts. Failed runs and retries count.
    strategy : {"kl", "A", "B", "C", "direct"} or strategy object
        How runs are chosen: for what they tell of the posterior, or by the paper's expected improvement.
    initial : int, optional
        The size of the space-filling start. `initial=budget` makes a one-shot design.
    initial_design : {"sites", "box"}
        For a pointwise simulator: start at the field sites, or anywhere in their bounding box.
    emulator : GP, optional
        Options for the emulator.
    tol : float, optional
        Stop early once `kl_estimate` stays below this many nats.
    batch_size : int, optional
        The number of runs under way at once. By default `workers`; required with `executor`.
    workers : int
        The number of local processes. With one and no `timeout`, the simulator runs in this process.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the runs instead.
    asynchronous : bool
        Give a free worker a new run at once. The design then depends on the order in which runs end.
    timeout : float, optional
        Seconds for one run, from its start.
    retries : int
        How often to try a failed run again.
    store : path, optional
        A file that keeps each run as it ends. The same script started again resumes from it.
    random_seed : int or numpy.random.Generator, optional
        Seeds the design and the sampler.
    progressbar : bool
        Whether to show the progress of the runs and of the sampler.
    sample_kwargs : dict, optional
        Arguments of `Calibration.sample`, and so of `pymc.sample`.
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    InferenceData or DataTree
        What `pymc.sample` returns, with the groups `design`, `design_stats` and `emulator`.

    Raises
    ------
    SimulatorError
        If too few runs succeed.

    Warns
    -----
    CalibrationWarning
        If the result should not be trusted yet.

    Examples
    --------
    >>> with pm.Model():
    ...     tau = pm.Uniform("tau", 5, 15)
    ...     y = ac.Simulator("y", code, params=[tau], x=x)
    ...     pm.Normal("z", y, 0.3, observed=z)
    ...     idata = ac.calibrate(budget=30)
    """
    check_count("budget", budget, MIN_RUNS if store is None else 1)  # A store may hold added runs.
    if not isinstance(sample_kwargs, Mapping | None):
        raise TypeError(f"sample_kwargs must be a dict of arguments for pm.sample, not {sample_kwargs!r}.")
    execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
    design: dict[str, Any] = {"strategy": strategy, "initial": initial, "initial_design": initial_design}
    calibration = Calibration(model, emulator=emulator, store=store, random_seed=random_seed, **design)
    check_sample_options(calibration._snapshot, sample_kwargs or {})
    try:
        list(calibration._steps(budget, tol, execution, progressbar))
        return calibration.sample(**{"progressbar": progressbar, **(sample_kwargs or {})})
    except BaseException as error:
        if path := calibration._ledger.rescue():
            error.add_note(f"The runs so far were saved. To go on from them, give store={str(path)!r}.")
        raise


def _as_seed(random_seed: Seed) -> int:
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_seed.bytes(7))
    if random_seed is None:
        return int.from_bytes(os.urandom(7))
    if not isinstance(random_seed, Integral):
        raise TypeError(f"random_seed must be an integer or a NumPy generator, not {random_seed!r}.")
    check_count("random_seed", random_seed, 0)
    return int(random_seed)


def _warn(message: str) -> None:
    warnings.warn(message, CalibrationWarning, stacklevel=3)
