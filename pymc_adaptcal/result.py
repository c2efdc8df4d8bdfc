"""From an assessment of the runs to a result: sample, diagnose, and attach our groups."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_adaptcal.design import Fit, one_thread
from pymc_adaptcal.diagnostics.doubts import Doubt, find_doubts
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.sample import sample_surrogate
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.progress import say
from pymc_adaptcal.report import groups


def surrogate_of(snapshot: Snapshot, state: Fit, joint: bool) -> Any:
    """The whole surrogate posterior as a PyMC model."""
    return build_surrogate(snapshot, state.suite.blocks[0].emulator, joint=joint)


def sample_result(
    target: ModelTarget,
    state: Fit,
    tables: Mapping[str, Any],
    confirmed_only: bool,
    options: dict[str, Any],
    of_runs: Sequence[Doubt] = (),
) -> tuple[Any, list[str]]:
    """The result, with `tables` among its groups, and what to warn of. `of_runs` are doubts that the store has."""
    with one_thread():
        (basins, barrier), doubts = state.region(confirmed_only), find_doubts(state)
        sample = sample_surrogate(target, state.suite.blocks[0].emulator, basins, barrier, options)
    idata, doubts = sample.idata, [*of_runs, *sample.doubts, *doubts]
    for name, table in tables.items():
        idata[name] = table
    idata["emulator"] = groups.emulator_group(state, sample, basins, barrier, doubts)
    if sample.left_out:
        say(f"Too large to keep for every draw: {', '.join(sample.left_out)}. ac.predict gives y for a few draws.")
    messages = [doubt.message for doubt in doubts]
    # Lesser faults of the sampler are left to PyMC's messages and to `summary`.
    if not doubts and (r_hat := max(sample.diagnostics["r_hat"])) > 1.2:
        messages.append(f"The chains disagree: r_hat is {r_hat:.2f}. Sample again, with more draws and tuning.")
    return idata, messages
