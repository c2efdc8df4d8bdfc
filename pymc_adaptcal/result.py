"""From an assessment of the runs to a result: sample, diagnose, and attach our groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit, Unready, one_thread
from pymc_adaptcal.diagnostics.codes import Doubt, in_order
from pymc_adaptcal.diagnostics.conflict import best_fit
from pymc_adaptcal.diagnostics.doubts import find_doubts, find_remarks
from pymc_adaptcal.diagnostics.findings import jump_remarks, sampler_doubts
from pymc_adaptcal.diagnostics.jumps import find_jump
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.bar import SamplingBar
from pymc_adaptcal.model.sampling.chains import Occasion
from pymc_adaptcal.model.sampling.interrupts import Interrupts
from pymc_adaptcal.model.sampling.sample import sample_surrogate
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.model.target.observers import observers
from pymc_adaptcal.posterior.region import Barrier, Basin
from pymc_adaptcal.progress import say
from pymc_adaptcal.report.access import read_group, with_origin
from pymc_adaptcal.report.field import field_data
from pymc_adaptcal.report.groups import result_groups
from pymc_adaptcal.report.schema import Assessment, Chains, Emulated, Record, Result

_MAX_PRIOR_NUMBERS, _MIN_PRIOR_DRAWS = 1_000_000, 400
"""A result keeps draws of the prior up to so many numbers, but at least so many draws."""


def surrogate_of(snapshot: Snapshot, fit: Fit, joint: bool) -> Any:
    """The whole surrogate posterior as a PyMC model."""
    return build_surrogate(snapshot, fit.problem.of_cells(fit.suite), joint=joint)


def sampling_bar(options: Mapping[str, Any]) -> SamplingBar:
    return SamplingBar(shown=bool(options.get("progressbar", True)) and not options.get("quiet"))


def sample_result(
    target: ModelTarget,
    fit: Fit,
    tables: Mapping[str, xr.Dataset],
    confirmed_only: bool,
    options: dict[str, Any],
    bar: SamplingBar,
    of_runs: Sequence[Doubt] = (),
) -> tuple[Any, list[str]]:
    """The result, with `tables` among its groups, and what to warn of. `of_runs` are doubts that the store has."""
    with one_thread(), Interrupts(bar.acknowledge_ctrl_c) as interrupts:
        basins, barrier = _region(fit, confirmed_only)
        observed = _observed(target, fit)
        doubts = [*of_runs, *find_doubts(fit, observed)]
        unsettled = any(doubt.code in settings.UNSETTLED_DOUBTS for doubt in doubts)
        occasion = Occasion(unsettled, fit.observation.nuisance, bar, interrupts)
        sample = sample_surrogate(target, fit.problem.of_cells(fit.suite), basins, barrier, options, occasion)
        idata = sample.idata
        found = sample.convergence
        chains = Chains(np.array([found.r_hat]), np.array([found.ess]), np.array([found.divergences]))
        assessment = _assessment(target, fit, observed, [*doubts, *sample.doubts], sample.basins, barrier, chains)
        simulators = _simulators(target, fit, basins, sample.theta, sample.components)
        compat.set_group(idata, "posterior", with_origin(read_group(idata, "posterior")))
        record = _record(tables)
        posterior = read_group(idata, "posterior")
        result = Result(record.designs, record.steps, assessment, simulators, posterior, xr.Dataset())
        for name, group in result_groups(result).items():
            compat.set_group(idata, name, group)
    if sample.left_out:
        say(f"Too large to keep for every draw: {', '.join(sample.left_out)}. ac.predict gives y for a few draws.")
    messages = [doubt.message for doubt in assessment.doubts]
    # Whoever asks for only a few draws knows that they are imprecise.
    if found.draws >= settings.WARNED_DRAWS or (not messages and found.r_hat > settings.WARNED_R_HAT):
        messages += [doubt.message for doubt in sampler_doubts(*chains.worst)]
    return idata, messages


def interim_result(
    target: ModelTarget, fit: Fit | Unready, tables: Mapping[str, xr.Dataset], of_runs: Sequence[Doubt] = ()
) -> Record:
    """What can be reported without sampling. The design's particles stand in for the draws."""
    record = _record(tables)
    if not fit.ready:
        return record
    with one_thread():
        basins, barrier = _region(fit, True)
        observed = _observed(target, fit)
        doubts = [*of_runs, *find_doubts(fit, observed)]
        assessment = _assessment(target, fit, observed, doubts, basins, barrier, None)
        rng = np.random.default_rng(0)
        counts = rng.multinomial(1000, softmax(assessment.basin_log_mass))
        theta = np.vstack([rng.choice(basin.theta, count) for basin, count in zip(basins, counts, strict=True)])
        components = fit.problem.of_cells(fit.suite).mean(theta)
        simulators = _simulators(target, fit, basins, theta[None], components[None])
    return Result(record.designs, record.steps, assessment, simulators, xr.Dataset(), xr.Dataset())


def _region(fit: Fit, confirmed_only: bool) -> tuple[list[Basin], Barrier | None]:
    """With the model's own θ."""
    basins, barrier = fit.region(confirmed_only)
    if reduction := fit.problem.reduction:
        basins = [replace(basin, theta=reduction.cells(basin.points)) for basin in basins]
    return basins, barrier


def _record(tables: Mapping[str, xr.Dataset]) -> Record:
    designs = {table.attrs["simulator"]: table for table in tables.values() if "simulator" in table.attrs}
    return Record(designs, tables["design_stats"])


def _observed(target: ModelTarget, fit: Fit) -> list[Any]:
    """The observed variables, at the main mode."""
    return list(observers(target, fit.suite.expand(fit.suite.mean(fit.modes[0].theta[None]))[0]))


def _assessment(
    target: ModelTarget,
    fit: Fit,
    observed: list[Any],
    doubts: Sequence[Doubt],
    basins: Sequence[Basin],
    barrier: Barrier | None,
    chains: Chains | None,
) -> Assessment:
    snapshot = target.space.snapshot
    doubts = in_order(doubts)
    jump = None if fit.problem.is_field else find_jump(fit)
    return Assessment(
        doubts=tuple(doubts),
        remarks=(*find_remarks(fit, observed), *jump_remarks(jump.description if jump else "", doubts)),
        kl_estimate=fit.kl_estimate,
        kl_limit=fit.kl_limit,
        worst_error=fit.worst_error,
        stray_mass=fit.stray_mass,
        best_misfit=best_fit(fit),
        n_data=len(fit.observation.data),
        fixed_noise=fit.prior.target.fixed_observation,
        basin_log_mass=np.array([basin.log_mass for basin in basins], float),
        basin_confirmed=np.array([basin.confirmed for basin in basins], bool),
        barrier=barrier,
        direction_widths=np.sort(fit.modes[0].laplace.sds) if fit.problem.is_field else np.empty(0),
        chains=chains,
        free=tuple(entry.name for entry in snapshot.of_kind("free")),
        observed=tuple(entry.name for entry in snapshot.of_kind("observed")),
    )


def _simulators(
    target: ModelTarget, fit: Fit, basins: Sequence[Basin], theta: Array, components: Array
) -> dict[str, Emulated]:
    suite = fit.problem.of_cells(fit.suite)
    count = max(_MAX_PRIOR_NUMBERS // suite.layout.width, _MIN_PRIOR_DRAWS)
    reduction = fit.problem.reduction
    prior = reduction.cells(fit.prior.points[:count]) if reduction else fit.prior.theta[:count]
    prediction = suite.expand(components.mean(axis=(0, 1)))
    observer = np.full(len(prediction), -1)
    masks = target.observed_by(target.space.point.start, prediction)
    for place, entry in enumerate(target.space.snapshot.of_kind("observed")):
        observer[masks.get(entry.name, False) & (observer < 0)] = place
    fields = field_data(fit.observation, suite.layout, observer, prediction)
    masses = softmax([basin.log_mass for basin in basins])
    simulators = {}
    # The draws do not say which basin they are in, and particles that are only starts say nothing of a width.
    draws = theta.reshape(-1, theta.shape[2])
    samples = [
        draws if basin.starts_only or (len(basins) == 1 and len(draws) >= 100) else basin.theta for basin in basins
    ]
    for block, table, misfits, field in zip(suite, fit.tables, fit.misfits, fields, strict=True):
        scale = block.emulator.scale if block.emulator.coordinates else table.domain.scale
        simulators[table.signature.name] = Emulated(
            emulator=block.emulator,
            theta=theta[..., block.columns],
            components=block.own(components),
            prior=prior[:, block.columns],
            scale=scale,
            spread=np.tensordot(masses, [_spread(block, scale, own) for own in samples], 1),
            run_ids=table.ids,
            misfits=misfits,
            precision=fit.observation.precision[block.outputs],
            observer=observer[block.outputs],
            field=field,
        )
    return simulators


def _spread(block: Block, scale: Scale, theta: Array) -> Array:
    """From draws of the model's θ, the mean over a simulator's calls of their covariance."""
    calls = block.emulator.signature.calls
    own = theta[:, block.columns]
    scaled = (block.emulator.coordinates or scale)(own[:, None] if calls.shared else own[:, calls.index])
    deviations = (scaled - scaled.mean(axis=0)).reshape(-1, scaled.shape[2])
    return deviations.T @ deviations / len(deviations)
