"""`forecast`: what the posterior says of a simulator that was not in the model."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import one_thread
from pymc_adaptcal.design.field_forecast import FieldForecaster, known_fields
from pymc_adaptcal.design.forecast import Forecaster
from pymc_adaptcal.design.forecast_draws import Forecast, forecast_draws
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.errors import StoreError, warn
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.loop import Loop
from pymc_adaptcal.model.graph.scenario import Inputs, names_of, scenario_signature
from pymc_adaptcal.progress import say
from pymc_adaptcal.report.grid import as_dataset, with_x
from pymc_adaptcal.report.groups import at_posterior, read_result
from pymc_adaptcal.report.like import as_measured, chosen, to_forecast, together
from pymc_adaptcal.report.outputs import check_numbers, labelled, labels_of
from pymc_adaptcal.report.scenario import scenario_inputs
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.script import script_hidden
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.checks import as_seed, check_count
from pymc_adaptcal.spec.limits import MIN_RUNS, bars_a_field, is_field
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.wording import counted, reason


def forecast(
    idata: Any,
    fn: Callable[..., Any],
    budget: int,
    *,
    x: Any = None,
    like: str | Sequence[str] | bool | None = None,
    at: Any = None,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    coords: Mapping[str, Sequence[Any]] | None = None,
    transform: str | None = None,
    pointwise: bool = False,
    each: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any] | None = None,
    partial: bool = False,
    interpolate: bool = False,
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
        Called as `fn(x, **params)`, or `fn(**params)` without `x`. It gets those that it names among the calibrated
        simulator's parameters, and among the posterior's variables if it gives them no default. If that simulator has
        `each`, one run is one member.
    budget : int
        The most runs to make. For p parameters, start with 2p + 4, and for a field with 100. A store's runs count as
        far as they serve this posterior.
    x, shape, dims, pointwise, outputs, partial, interpolate, stochastic, version
        As for `Simulator`. With neither `x` nor `shape`, the output has the calibrated simulator's shape. With
        `partial`, a draw is NaN past the end of its curve.
    like : str, list of str or False, optional
        An observed variable. The draws are then of what would be measured as it was, with its noise and its
        discrepancy given the data. False gives the simulator's own output. So does the default, but with a warning if
        the model has a discrepancy.
    at : array_like, optional
        The discrepancy's own `x` at the forecast's points, if that follows neither from `x` nor from the coords.
    transform : {None, "log"}
        "log" emulates the logarithm. By default each output gets the scale that predicts its runs better.
    coords : mapping, optional
        Labels for `dims`. By default the axis along `x` has its values, or the dates in a forcing's index, and the
        others the result's labels. Those of the members' dimension choose the members.
    each : mapping, optional
        Inputs of the members, such as new doses, in addition to the calibration's or in their place. A value with
        chain and draw axes is uncertain, which is how new members are forecast.
    name : str
        The name of the output, and of its runs in the store.
    simulator : str, optional
        Whose parameters `fn` takes, if there are several simulators. By default, those of all.
    batch_size, workers, executor, asynchronous, timeout, retries, store, random_seed, progressbar
        As for `calibrate`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        By chain and draw, as the posterior is, with the emulator's error. With `outputs`, or a list in `like`,
        it is a Dataset. Its attributes are the good `runs`, and for the worst output, in units of its standard
        deviation, the `emulator_error` in a draw and the `mean_error`.

    Warns
    -----
    CalibrationWarning
        If the runs were too few, or the posterior is in doubt, or a discrepancy was left out.

    Examples
    --------
    >>> peak = ac.forecast(idata, flood_with_new_dam, budget=12, x=days)
    >>> peak.quantile([0.05, 0.95], dim=("chain", "draw"))
    """
    check_count("budget", budget, MIN_RUNS)
    execution = Execution(batch_size, workers, executor, asynchronous, timeout, retries)
    seed = as_seed(random_seed)
    result = read_result(idata)
    sources = [at_posterior(idata, result, own) for own in result.some(simulator)]
    declared = {"x": x, "shape": shape, "dims": dims, "transform": transform, "pointwise": pointwise}
    declared |= {
        "outputs": outputs,
        "partial": partial,
        "interpolate": interpolate,
        "stochastic": stochastic,
        "version": version,
    }
    inputs = scenario_inputs(sources, result.posterior, fn, x is not None, each, _first_dim(declared), coords or {})
    if inputs.unused:
        say(f"The forecast does not depend on {', '.join(inputs.unused)}, which fn does not take.")
    for key in inputs.defaults:
        say(f"fn keeps its default for {key!r}. Without one, it would get the posterior's draws of that name.")
    known = {str(dim): index for dim, index in result.posterior.indexes.items()}
    known |= {dim: labels for own in sources for dim, labels in own.signature.coords.items()}
    signature = scenario_signature(name, fn, sources[0].signature, inputs, known, coords or {}, declared)
    theta = inputs.theta(signature)
    if len(np.unique(theta, axis=0)) < 10:
        raise ValueError("A forecast needs many draws, but the result has fewer than 10 that differ.")
    check_numbers(len(theta) * signature.size)
    if _takes_a_field(sources[0], signature) and (barred := bars_a_field([signature])):
        raise ValueError(f"A forecast that takes a field of many variables does not work with {barred}.")
    measurements = chosen(idata, result, like, at, [own.signature.name for own in sources], "forecast")
    origin = inputs.members.origin if inputs.members else None
    carried = to_forecast(result, measurements, signature, origin, at)
    result.warn_of_doubts("forecast")

    simulators, stored_as = _bound_to_store(store, signature, fn, seed, execution)
    seed = simulators.ledger.seed if random_seed is None else seed
    planner = _planner(sources[0], stored_as, theta, inputs.prior_theta(signature), seed, budget)
    runs = _make_runs(planner, simulators, execution, progressbar)
    with simulators.ledger.rescuing(), one_thread():
        rng = np.random.default_rng([seed, 1, 1])
        found = (
            planner.forecast(runs, rng) if isinstance(planner, FieldForecaster) else forecast_draws(planner, runs, rng)
        )
    doubts = [doubt.message for doubt in simulators.doubts(simulators.ledger.read())]
    for message in [*doubts, *_warnings(found, runs, planner)]:
        warn(message)

    draws = _labelled(signature, inputs, found.values, result.posterior)
    if carried:
        rng = np.random.default_rng([seed, 1, 2])
        stand_ins = [(one, {leaf: draws[key] for leaf, key in keys.items()}) for one, keys in carried]
        answer = together([as_measured(idata, result, one, given, rng) for one, given in stand_ins], like)
    else:
        answer = as_dataset(list(draws.values())) if signature.outputs else draws[None]
    figures = {"emulator_error": float(found.error.max()), "mean_error": float(found.shift.max())}
    good = sum(run.status == "ok" for run in runs)
    return answer.assign_attrs(runs=good, **figures)


def _takes_a_field(source: Emulated, signature: Signature) -> bool:
    return source.emulator.typical_runs is not None and is_field(signature)


def _planner(source: Emulated, signature: Signature, theta: Array, prior: Array, seed: int, budget: int) -> Forecaster:
    # On its emulator's scale, a field of a few weights has as few directions.
    if source.emulator.coordinates and list(signature.parameters.items()) == list(source.signature.parameters.items()):
        scale = source.scale
    else:
        scale = Scale.of_prior(signature.calls.query(prior[:: len(signature.calls)]).theta)
    if not _takes_a_field(source, signature):
        return Forecaster(signature, theta, scale, seed, budget)
    runs, draws = known_fields(source.emulator, signature, source.draws, source.component_draws[..., 0], theta)
    return FieldForecaster(signature, theta, scale, seed, budget, candidates=runs, posterior=draws, prior=prior)


def _labelled(signature: Signature, inputs: Inputs, values: Array, posterior: xr.Dataset) -> dict[Any, xr.DataArray]:
    """Each output's draws, by its key."""
    labels = {key: labels_of(signature, key, xr.Dataset()) for key in signature.parts}
    if inputs.members and inputs.members.labels is not None:
        for dims, coords in labels.values():
            coords[dims[0]] = np.array(inputs.members.labels)
    draws: Any = labelled(signature, values, labels, posterior)
    return {key: with_x(draws if key is None else draws[signature.variable(key)], signature, key) for key in labels}


def _first_dim(declared: Mapping[str, Any]) -> str | None:
    outputs = declared["outputs"].values() if isinstance(declared["outputs"], Mapping) else ()
    every = [declared["dims"], *(getattr(output, "dims", None) for output in outputs)]
    return next((dim for dims in every for dim in names_of(dims)), None)


def _bound_to_store(
    store: str | os.PathLike[str] | None, signature: Signature, fn: Any, seed: int, execution: Execution
) -> tuple[Simulators, Signature]:
    """The store's runs of this very function. If another has made those under its name, it goes by a numbered one."""
    stored_as = signature
    number = 1
    while True:
        simulators = Simulators([stored_as], {stored_as.name: {"fine": fn}}, None, store, seed)
        with script_hidden():
            if simulators.provenance.confirm(execution):
                return simulators, stored_as
        say(f"Not using the runs of {stored_as.name!r}, since fn now gives other outputs.")
        number += 1
        stored_as = replace(signature, name=f"{signature.name}#{number}")


def _make_runs(planner: Forecaster, simulators: Simulators, execution: Execution, progressbar: bool) -> list[Run]:
    """The finished runs that serve the planner's posterior, once those that it lacks are made."""
    ledger = simulators.ledger
    with suppress(StoreError):  # No run starts from a store that cannot be written.
        ledger.withdraw(lambda run: not planner.within([run]), "It was planned for another posterior.")
    history = ledger.read()
    planner = replace(planner, earlier=history.runs)
    if unused := sum(run.finished for run in history.runs) - sum(r.finished for r in planner.within(history.runs)):
        say(f"Not using {counted(unused)} made for another posterior, or for other members.")
    loop = Loop(planner, simulators)  # type: ignore[arg-type]
    with ledger.rescuing():
        with script_hidden():
            for _ in loop.steps(history.spent + len(planner.plan), None, execution, progressbar):
                pass
        loop.ready_state(history := ledger.read())
    return [run for run in planner.within(history.runs) if run.finished]


def _warnings(found: Forecast, runs: Sequence[Run], planner: Forecaster) -> Iterator[str]:
    failures = [run for run in runs if run.status != "ok"]
    good = len(runs) - len(failures)
    if len(failures) > settings.MUCH_FAILING * len(runs):
        why = reason(failures[0].message)
        yield f'{len(failures)} of {len(runs)} runs failed ("{why}"), so the forecast is extrapolated there.'
    advice = "Raise the budget: a store keeps the runs so far."
    if isinstance(planner, FieldForecaster):  # What no run resolves of a field is part of the posterior's own spread.
        if len(runs) < planner.budget:
            advice = "Give the calibration more runs, since the forecast's are made at its fields."
        if good < settings.FIELD_TESTED:
            yield f"The runs were too few: it takes {settings.FIELD_TESTED} to measure the error. {advice}"
        elif found.shift.max() > settings.FIELD_OUTPUT_ERROR:
            yield f"The runs were too few: a mean may be off by {found.shift.max():.0%} of the forecast's sd. {advice}"
    elif good < (rank := planner.chart.rank) + 3:
        yield f"The runs were too few: {good} cannot both fit and check a forecast in {rank} directions. {advice}"
    elif found.error.max() > settings.FORECAST_ERROR or found.shift.max() > settings.FORECAST_SHIFT:
        yield (
            f"The runs were too few: for the worst output, the emulator's error is {found.error.max():.0%} of the "
            f"forecast's standard deviation, and the mean may be off by {found.shift.max():.0%} of it. {advice}"
        )
