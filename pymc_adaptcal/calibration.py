"""A calibration, step by step."""

import copy
import os
import weakref
from collections.abc import Generator, Mapping
from contextlib import closing
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_adaptcal.adding import add_runs
from pymc_adaptcal.design import Planner
from pymc_adaptcal.emulator import GP, Emulator
from pymc_adaptcal.errors import SimulatorError, warn
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.loop import Loop
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.progress import say
from pymc_adaptcal.report.groups import read_progress
from pymc_adaptcal.report.schema import Record
from pymc_adaptcal.result import interim_result, sample_result, sampling_bar, surrogate_of
from pymc_adaptcal.script import refuse_second_start, script_hidden
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.checks import Seed, Tolerance, as_seed, check_count, unsaveable_coords
from pymc_adaptcal.spec.limits import check_room, check_size
from pymc_adaptcal.spec.outcome import Outcome, failure
from pymc_adaptcal.spec.run import History, Run, Step
from pymc_adaptcal.step import LiveStep
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.verification import verified
from pymc_adaptcal.wording import counted


class Calibration:
    """A calibration that you take step by step. It works on a snapshot of the model.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with at least one `Simulator`. By default, that of the enclosing `with` block.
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
        seed = as_seed(random_seed)
        self._seeded = random_seed is not None
        self._snapshot = snapshot = Snapshot(model)
        for signature in snapshot.signatures:
            check_size(signature, 0)
        used = {dim: snapshot.coords.get(dim) for entry in snapshot.entries for dim in entry.dims or () if dim}
        if unsaveable := unsaveable_coords(used):
            message = f"to_netcdf cannot save the coords of {unsaveable}. Give them as text, numbers or datetime64."
            warn(message, UserWarning)
        self._target = ModelTarget(snapshot)
        self._open_loop: weakref.ref[Any] | None = None

        def planner(seed: int) -> Planner:
            options: dict[str, Any] = {"strategy": strategy, "initial": initial, "initial_design": initial_design}
            return Planner(self._target, snapshot.signatures, emulator=emulator, seed=seed, **options)

        checked = planner(seed)  # Before the store is touched.
        self._simulators = Simulators(snapshot.signatures, snapshot.functions, snapshot.limits, store, seed)
        self._ledger = self._simulators.ledger
        self._seed = seed if self._seeded else self._ledger.seed
        self._loop = Loop(checked if self._seed == seed else planner(self._seed), self._simulators)
        self._simulators.warn_of_runs()

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self._ledger.signatures))
        return f"<Calibration of {names}: {self._ledger.read().tally or 'no runs'}>"

    def run(
        self,
        budget: float,
        *,
        tol: Tolerance | None = None,
        batch_size: int | None = None,
        workers: int = 1,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progressbar: bool = True,
    ) -> Self:
        """Run the simulators until `budget` is spent in all, and return this calibration.

        The arguments are those of `calibrate`. After an error or Ctrl-C, call it again to go on.
        """
        execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
        try:
            self._run(budget, tol, execution, progressbar)
        except SimulatorError:
            if not self._ledger.has_refused():
                raise
            with self._ledger.rescuing():  # The remedy needs another model, and so another calibration.
                raise
        return self

    def steps(
        self,
        budget: float,
        *,
        tol: Tolerance | None = None,
        batch_size: int | None = None,
        workers: int = 1,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progressbar: bool = True,
    ) -> Generator[LiveStep, None, None]:
        """The loop of `run`, as a generator. Leaving it early loses no run.

        Yields
        ------
        Step
            With `step`, `runs`, `criterion`, `best_misfit`, `kl_estimate` and `stray_mass`, and the `model` as
            rebuilt after that batch.
        """
        execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
        return self._steps(budget, tol, execution, progressbar, pauses=not asynchronous)

    def ask(self, n: int = 1) -> list[Run]:
        """Choose `n` runs for you to make. They stay pending until `tell`, `fail` or `cancel`.

        Returns
        -------
        list of Run
            Each has `id`, `params` and `x`, and says which `simulator` and `level` to run, and with which `seed`.
        """
        check_count("n", n, 1)
        refuse_second_start()
        self._simulators.provenance.note_user_call(runs_are_out=True)
        self._simulators.warn_of_runs(early=False)
        while True:
            history = self._ledger.read()
            check_room(self._snapshot.signatures, history.runs, n, priced=False)
            runs = self._loop.propose(self._loop.assessed(history), int(n), None, ASKER)
            if runs is None or runs:
                return copy.deepcopy(runs or [])

    def tell(self, run: Run | int, output: Any, *, simulator: str | None = None) -> None:
        """Give the output of a run. The same answer may come twice; a different one is refused.

        Parameters
        ----------
        run : Run or int
            A run from `ask`, or its id.
        output : array_like, mapping or tuple
            What `fn` would return. NaN or infinity makes a failed run, unless `partial` allows the NaN. The wrong
            shape or labels raise ValueError, and the run stays pending. A labelled value is kept in the store.
        simulator : str, optional
            If given, it is checked against the run's.
        """
        self._simulators.tell(run, output, simulator)

    def fail(self, run: Run | int, reason: object = "", *, simulator: str | None = None) -> None:
        """Record that the simulator failed at a run, and why. The design learns to keep away."""
        self._simulators.answer(run, simulator, failure(reason))

    def cancel(self, run: Run | int, *, simulator: str | None = None) -> None:
        """Withdraw a run through no fault of the simulator. It costs no budget, and nothing is learned."""
        self._simulators.answer(run, simulator, Outcome("cancelled"))

    def add_runs(
        self,
        params: Any,
        outputs: Any = None,
        x: Any = None,
        *,
        simulator: str | None = None,
        level: Any = "fine",
        seed: Any = None,
        jacobian: Any = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Self:
        """Add runs that were made elsewhere, and return this calibration.

        They cost no budget. Runs that are here already are left out, and rows with NaN become failed runs.
        Runs with only some of the model's times, sites or named outputs are used for what they hold.

        Parameters
        ----------
        params : mapping, DataFrame, result or path
            M values for each parameter, found by name: `b`, or `b[0]`, `b[1]` for a vector. With `each`, a row is
            one member, with its known inputs too. Or, without `outputs`, an earlier result, its `design` group or
            the path of a store, which is only read.
        outputs : array_like or mapping
            One row for each run, or such rows for each named output. Tables are matched by their index.
        x : array_like, optional
            For a pointwise simulator, the site of each run. Without it, a row holds all the field sites.
            For any other, the part of its `x` that the runs were made at.
        simulator : str, optional
            Whose runs they are, if there are several simulators.
        level : {"fine", "coarse"}
            One for all runs, or one for each.
        seed : array_like, optional
            The seeds of a stochastic simulator's runs.
        jacobian : array_like or mapping, optional
            As `outputs`, with one more axis for the parameters.
        fixed : mapping, optional
            For each parameter that was set free after the runs were made, the value that it had in them.
        """
        add_runs(self._simulators, params, outputs, x, simulator, fixed, level=level, seed=seed, jacobian=jacobian)
        self._simulators.warn_of_runs()
        return self

    @property
    def pending(self) -> list[Run]:
        """The runs that were asked for and have not ended."""
        return copy.deepcopy(self._ledger.read().pending)

    @property
    def runs(self) -> xr.Dataset:
        """Every run so far, as in the result's `design` group.

        With several simulators it has a column `simulator`, and `{name}_theta` and `{name}_output` for each.
        """
        return self._simulators.design(self._ledger.read())

    @property
    def emulators(self) -> dict[str, Emulator]:
        """Each simulator's emulator of the runs so far. Later runs make new ones, and leave these as they are."""
        fit = self._loop.ready_state(self._ledger.read())
        return fit.problem.of_cells(fit.suite).emulators

    @property
    def emulator(self) -> Emulator:
        """The emulator of the runs so far, if the model has one simulator."""
        if len(names := list(self._ledger.signatures)) > 1:
            raise ValueError(f"The model has several simulators, {names}. Use `emulators[name]`.")
        return self.emulators[names[0]]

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
            Arguments of `pymc.sample`. `tune` is 100 by default, since the chains start tuned and in the
            posterior. They are drawn again, for longer, until they converge, unless `until_converged=False`.

        Returns
        -------
        InferenceData or DataTree
            What `pymc.sample` returns, with the groups `design`, `design_stats` and `emulator`. Several simulators
            each have their own `design_{name}` and `emulator_{name}`.
        """
        if self._seeded and kwargs.get("random_seed") is None:
            kwargs["random_seed"] = self._seed
        with sampling_bar(kwargs) as bar:
            history = self._ledger.read()
            state = self._loop.ready_state(history)
            history = self._loop.assessed(history, afresh=True)
            tables = self._simulators.tables(history)
            of_runs = self._simulators.doubts(history)
            with script_hidden():
                idata, doubts = sample_result(self._target, state, tables, bool(confirmed_only), kwargs, bar, of_runs)
        for message in doubts:
            warn(message)
        return idata

    def verify(
        self,
        idata: Any,
        runs: int = 10,
        *,
        batch_size: int | None = None,
        workers: int = 1,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progressbar: bool = True,
        random_seed: Seed = None,
    ) -> Any:
        """Measure a result's error by real runs at its draws. They are kept, and cost no budget.

        Parameters
        ----------
        idata : InferenceData or DataTree
            A result of `sample`, or of `calibrate` on the same model.
        runs : int
            How many calls of the simulators to make, at least two for each.
        batch_size, workers, executor, asynchronous, timeout, retries, progressbar
            As for `run`.
        random_seed : int or numpy.random.Generator, optional
            Chooses the draws. By default the calibration's, so that a repeated check repeats no run.

        Returns
        -------
        InferenceData or DataTree
            A copy of the result with the group `verification`, which `summary` then goes by.
        """
        check_count("runs", runs, 2)
        execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
        rng = np.random.default_rng(self._seed if random_seed is None else as_seed(random_seed))
        if not self._ledger.read().finished:
            self.add_runs(idata)
        if progressbar:
            say(f"Checking the posterior with {counted(runs)}.")
        earlier = self._ledger.read().runs
        make = partial(self._simulators.make, execution=execution)
        idata, found = verified(idata, self._snapshot, earlier, int(runs), rng, make)
        self._simulators.warn_of_runs()
        for doubt in found.doubts:
            warn(doubt.message)
        return idata

    def _interim(self) -> Record:
        """What `summary` and `plot_convergence` can report without sampling."""
        history = self._loop.assessed(self._ledger.read())
        state = self._loop.state(history)
        of_runs = self._simulators.doubts(history)
        return interim_result(self._target, state, self._simulators.tables(history), of_runs)

    def _rebuilt(self, history: History) -> Any:
        return surrogate_of(self._snapshot, self._loop.ready_state(history), joint=False)

    def _steps(
        self, budget: float, tol: Tolerance | None, execution: Execution, progressbar: bool, pauses: bool = False
    ) -> Generator[LiveStep, None, None]:
        """If it `pauses`, the user's code runs between steps and no simulator does, so a change there is an edit."""

        def watched(steps: Generator[Step, None, None]) -> Generator[LiveStep, None, None]:
            provenance = self._simulators.provenance
            with closing(steps):
                for step in steps:
                    self._simulators.warn_of_runs()
                    if pauses:
                        provenance.note_own_state()
                    yield LiveStep(**vars(step), rebuild=partial(self._rebuilt, self._ledger.read()))
                    if pauses:
                        provenance.look()
            self._simulators.warn_of_runs()

        # A loop that was left part-way still holds its runs. One that is running in another thread keeps them.
        if self._open_loop and (earlier := self._open_loop()) and not earlier.gi_running:
            earlier.close()
        steps = watched(self._loop.steps(budget, tol, execution, progressbar))
        self._open_loop = weakref.ref(steps)
        return steps

    def _run(self, budget: float, tol: Tolerance | None, execution: Execution, progressbar: bool) -> None:
        with script_hidden():
            for _ in self._steps(budget, tol, execution, progressbar):
                pass


read_progress.register(Calibration, Calibration._interim)
