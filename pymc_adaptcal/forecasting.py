"""`forecast`: what the posterior says of a simulator that was not in the model."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import one_thread
from pymc_adaptcal.design.forecast import Forecast, Forecaster
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.errors import warn
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.loop import Loop
from pymc_adaptcal.model.graph.scenario import scenario_signature
from pymc_adaptcal.progress import say
from pymc_adaptcal.report.groups import at_posterior, read_result
from pymc_adaptcal.report.outputs import check_numbers, labelled, labels_of
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.report.sensitivity import warn_of_doubts
from pymc_adaptcal.script import script_hidden
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.checks import as_seed, check_count
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.run import History
from pymc_adaptcal.spec.signature import Signature

_MAX_ERROR, _MAX_SHIFT = 0.5, 0.1
"""In units of an output's standard deviation. An error of 0.5 widens it by 15%."""


def forecast(
    idata: Any,
    fn: Callable[..., Any],
    budget: int,
    *,
    x: Any = None,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    coords: Mapping[str, Sequence[Any]] | None = None,
    transform: str | None = None,
    pointwise: bool = False,
    each: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any] | None = None,
    stochastic: bool | str = False,
    version: str | None = None,
    name: str = "forecast",
    simulator: str | None = None,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    store: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.DataArray | xr.Dataset:
    """Posterior draws of a simulator that was not in the model, such as a new scenario, from a few runs of it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    fn : callable, Command or UMBridge
        Called as `fn(x, **params)`, or `fn(**params)` without `x`, with the calibrated simulator's parameters.
        It gets only those that it names. If that simulator has `each`, one run is one member.
    budget : int
        The most runs to make. For p parameters, start with 2p + 4.
    x, shape, dims, transform, pointwise, outputs, stochastic, version
        As for `Simulator`. With neither `x` nor `shape`, the output has the calibrated simulator's shape.
    coords : mapping, optional
        Labels for `dims`. By default the axis along `x` has its values, and the others the result's labels.
    each : mapping, optional
        Known inputs of the members, such as new doses, in addition to the calibration's or in their place.
    name : str
        The name of the output, and of its runs in the store.
    simulator : str, optional
        Whose parameters `fn` takes, if there are several simulators. By default, those of all.
    batch_size, workers, executor, asynchronous, timeout, retries, store, random_seed, progressbar
        As for `calibrate`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        By chain and draw, as the posterior is, with the emulator's error. With `outputs` it is a Dataset. Its
        attributes are the good `runs`, and for the worst output, in units of its standard deviation, the
        `emulator_error` in a draw and the `mean_error`.

    Warns
    -----
    CalibrationWarning
        If the runs were too few, or the posterior is in doubt.

    Examples
    --------
    >>> peak = ac.forecast(idata, flood_with_new_dam, budget=12, x=days)
    >>> peak.quantile([0.05, 0.95], dim=("chain", "draw"))
    """
    check_count("budget", budget, MIN_RUNS)
    execution, seed = Execution(batch_size, workers, executor, asynchronous, timeout, retries), as_seed(random_seed)
    result = read_result(idata)
    sources = [at_posterior(idata, result, own) for own in result.some(simulator)]
    source, draws, prior = _parameters(sources, fn)
    known = {dim: labels for own in sources for dim, labels in own.signature.coords.items()}
    known |= {str(dim): labels.values for dim, labels in result.posterior.coords.items() if labels.ndim == 1}
    declared = {"x": x, "shape": shape, "dims": dims, "transform": transform, "pointwise": pointwise}
    declared |= {"outputs": outputs, "stochastic": stochastic, "version": version}
    signature = scenario_signature(name, fn, source, each, known, coords or {}, declared)
    theta, prior_theta = (np.hstack([values[key] for key in signature.parameters]) for values in (draws, prior))
    if len(np.unique(theta, axis=0)) < 10:
        raise ValueError("A forecast needs many draws, but the result has fewer than 10 that differ.")
    check_numbers(len(theta) * signature.size)
    warn_of_doubts(result, "forecast")

    simulators = Simulators([signature], {name: {"fine": fn}}, None, store, seed)
    seed = simulators.ledger.seed if random_seed is None else seed
    scale = Scale.of_prior(signature.calls.query(prior_theta[:: len(signature.calls)]).theta)
    planner = Forecaster(signature, theta, scale, seed)
    loop = Loop(planner, simulators)  # type: ignore[arg-type]
    with simulators.ledger.rescuing():
        with script_hidden():
            for _ in loop.steps(budget, None, execution, progressbar):
                pass
        loop.ready_state(history := simulators.ledger.read())
        with one_thread():
            found = planner.forecast(history.runs, np.random.default_rng([seed, 1, 1]))
    for message in [*(doubt.message for doubt in simulators.doubts(history)), *_faults(found, history, planner.rank)]:
        warn(message)
    labels = {key: labels_of(signature, key, xr.Dataset()) for key in signature.parts}
    figures = {"emulator_error": float(found.error.max()), "mean_error": float(found.shift.max())}
    runs = history.finished - len(history.failures)
    return labelled(signature, found.values, labels, result.posterior).assign_attrs(runs=runs, **figures)


def _parameters(sources: Sequence[Emulated], fn: Any) -> tuple[Signature, dict[str, Array], dict[str, Array]]:
    """A calibrated signature with just the parameters that `fn` takes, and their draws and prior, flat, by name."""
    names = [own.signature.name for own in sources]
    if len(sources) > 1 and any(own.signature.members for own in sources):
        raise ValueError(f"Say whose parameters fn takes: simulator must be one of {names}.")
    draws: dict[str, Array] = {}
    shapes, prior, taken = {}, {}, _named_by(fn)
    for own in sources:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in own.signature.model_shapes.values()])[:-1]
        parts = np.split(own.draws, ends, axis=1), np.split(own.prior, ends, axis=1)
        for (key, shape), after, before in zip(own.signature.parameters.items(), *parts, strict=True):
            if taken is None or key in taken:
                if key in draws and not np.array_equal(draws[key], after):
                    raise ValueError(
                        f"The simulators {names} differ in {key!r}. Give simulator= to say whose is meant."
                    )
                shapes[key], draws[key], prior[key] = shape, after, before
    offered = list(dict.fromkeys(key for own in sources for key in own.signature.parameters))
    if not shapes:
        raise TypeError(f"fn takes none of the calibrated parameters, {offered}.")
    if unused := [key for key in offered if key not in shapes]:
        say(f"The forecast does not depend on {', '.join(unused)}, which fn does not take.")
    source = sources[0].signature
    if members := source.members:
        known = {key: values for key, values in members.known.items() if taken is None or key in taken}
        source = replace(source, members=replace(members, known=known))
    return replace(source, parameters=shapes), draws, prior


def _named_by(fn: Any) -> set[str] | None:
    """The arguments that `fn` takes, or None if it may take any."""
    if not callable(fn):
        raise TypeError(f"fn must be callable, not {fn!r}.")
    try:
        arguments = inspect.signature(fn).parameters
    except (TypeError, ValueError):  # Some compiled functions have none.
        return None
    takes_any = isinstance(fn, Program) or any(one.kind is one.VAR_KEYWORD for one in arguments.values())
    return None if takes_any else set(arguments) - set(fn.keywords if isinstance(fn, functools.partial) else ())


def _faults(found: Forecast, history: History, rank: int) -> Iterator[str]:
    failed, good = len(history.failures), history.finished - len(history.failures)
    if failed > 0.1 * history.finished:
        reason = history.failures[0].message.strip().partition("\n")[0]
        yield f'{failed} of {history.finished} runs failed ("{reason[:200]}"), so the forecast is extrapolated there.'
    advice = "Raise the budget: a store keeps the runs so far."
    if good < rank + 3:
        yield f"The runs were too few: {good} cannot both fit and check a forecast in {rank} directions. {advice}"
    elif found.error.max() > _MAX_ERROR or found.shift.max() > _MAX_SHIFT:
        yield (
            f"The runs were too few: for the worst output, the emulator's error is {found.error.max():.0%} of the "
            f"forecast's standard deviation, and the mean may be off by {found.shift.max():.0%} of it. {advice}"
        )
