"""Which emulator a simulator with a coarse model gets, and whether that model helps."""

from collections.abc import Callable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.findings import MIN_FINE_RUNS
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.levels.fitting import correct
from pymc_adaptcal.emulator.training import Hyperparameters, Training

MAX_UNEXPLAINED = 0.25
"""A coarse model is dropped if the correction makes over this share of the variance of the fine one's slopes."""


def why_dropped(hyperparameters: Hyperparameters | None, ids: Array | None = None) -> str | None:
    """The finding that made a fit give the coarse model up. Later fits get only fine runs, and hand it on.

    It lapses if the coarse runs behind it are not among `ids`, as happens when that model is mended.
    """
    finding, run = (hyperparameters or {}).get("dropped") or (None, None)
    return finding if ids is None or run in ids else None


def fit_levels(
    plain: Callable[[Training, Hyperparameters | None], tuple[Emulator, Hyperparameters]],
    runs: Training,
    start: Hyperparameters | None,
    optimize: bool,
) -> tuple[Emulator, Hyperparameters]:
    """`plain` fits a Gaussian process to runs of one level."""
    start, coarse = start or {}, runs.inputs.coarse
    if not coarse.any():
        emulator, found = plain(runs, start.get("fine"))
        return emulator, {"fine": found, "dropped": None if runs.signature.coarse else start.get("dropped")}
    base, found = plain(runs.only(coarse), start.get("coarse"))
    assert isinstance(base, GPEmulator)
    emulator, correction = correct(base, runs, start.get("correction"), optimize=optimize)
    share, pairs, dropped = correction["unexplained"], correction["pairs"], None
    if pairs >= MIN_FINE_RUNS and share > MAX_UNEXPLAINED:
        finding = f"after {pairs} runs at both levels, it explained only {1 - share:.0%} of how the output varies"
        dropped = [finding, int(base.ids.min())]
    return emulator, {"coarse": found, "correction": correction, "dropped": dropped}
