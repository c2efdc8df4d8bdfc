"""`calibrate`: a whole calibration, in place of `pymc.sample`."""

import os
from collections.abc import Mapping
from typing import Any

from pymc_adaptcal.calibration import Calibration
from pymc_adaptcal.emulator import GP
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.loop import prices
from pymc_adaptcal.model.sampling.options import check_sample_options
from pymc_adaptcal.spec.checks import Seed, Tolerance, check_limit, checked_budget
from pymc_adaptcal.spec.limits import MIN_RUNS


def calibrate(
    budget: float,
    *,
    strategy: Any = "kl",
    initial: int | None = None,
    initial_design: str = "sites",
    emulator: GP | None = None,
    tol: Tolerance | None = None,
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
    budget : int or float
        The most runs in all, over calls and restarts, each weighed by its `cost`. Failed runs and retries count.
    strategy : {"kl", "A", "B", "C", "direct"} or strategy object
        How runs are chosen: for what they tell of the posterior, or by the paper's expected improvement.
    initial : int, optional
        The size of a space-filling start, in place of the default. `initial=budget` makes a one-shot design.
    initial_design : {"sites", "box"}
        For a pointwise simulator: start at the field sites, or anywhere in their bounding box.
    emulator : GP, optional
        Options for the emulator.
    tol : "auto" or float, optional
        Stop early, once other modes have been searched for. With "auto", that is as soon as the posterior is accurate
        enough to be trusted. With a number, `kl_estimate` must have stayed below that many nats.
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
    check_limit("budget", 0 if budget is None else budget)
    if not isinstance(sample_kwargs, Mapping | None):
        raise TypeError(f"sample_kwargs must be a dict of arguments for pm.sample, not {sample_kwargs!r}.")
    execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
    design: dict[str, Any] = {"strategy": strategy, "initial": initial, "initial_design": initial_design}
    calibration = Calibration(model, emulator=emulator, store=store, random_seed=random_seed, **design)
    # A store may hold added runs.
    checked_budget(budget, prices(calibration._snapshot.signatures), MIN_RUNS if store is None else 1)
    check_sample_options(calibration._snapshot, sample_kwargs or {})
    with calibration._ledger.rescuing():
        calibration._run(budget, tol, execution, progressbar)
        return calibration.sample(**{"progressbar": progressbar, **(sample_kwargs or {})})
