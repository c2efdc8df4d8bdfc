"""One chain of nutpie's NUTS on the folded density."""

import ctypes
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.sampling.fold import Fold

_STATISTICS = {
    **{name: name for name in ("diverging", "energy", "energy_error", "n_steps", "step_size", "step_size_bar")},
    "index_in_trajectory": "index_in_trajectory",
    "lp": "logp",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}
"""ArviZ's name for each statistic that is kept, and nutpie's."""


class Plan(NamedTuple):
    """After `tune` transitions, one in `thinning` is kept until there are `draws`. `settings` are those of NUTS.

    With `keep_tuning`, the tuning transitions are kept too.
    """

    tune: int
    draws: int
    settings: Mapping[str, Any]
    thinning: int = 1
    keep_tuning: bool = False

    @property
    def transitions(self) -> int:
        return self.tune + self.draws * self.thinning

    @property
    def kept(self) -> list[int]:
        """The numbers of the transitions that are kept."""
        return [*range(self.tune if self.keep_tuning else 0), *range(self.tune, self.transitions, self.thinning)]


class Chain(NamedTuple):
    """The density's `vectors`, and each of the `statistics`, by draw. After Ctrl-C there are fewer than planned."""

    vectors: Array
    statistics: dict[str, Array]

    def part(self, rows: slice) -> "Chain":
        return Chain(self.vectors[rows], {name: values[rows] for name, values in self.statistics.items()})


def run_chain(
    fold: Fold,
    start: Array,
    plan: Plan,
    seed: int,
    tick: Callable[[], Any] = lambda: None,
    stop: Callable[[], bool] = lambda: False,
) -> Chain:
    """From the vector `start`, until the plan is done or `stop` says so.

    `tick` is called after each transition, from nutpie's thread.
    """
    rng = np.random.default_rng(seed)
    first = fold.enter(start, rng)
    # Kept here, since nutpie would hold several copies of every transition, the dropped ones too.
    rows = {transition: row for row, transition in enumerate(plan.kept)}
    vectors = np.empty((len(rows), len(start)))
    log_densities = np.empty(len(rows))
    errors: list[Exception] = []
    made = 0
    holds: list[int] = []

    def log_density(z: Array) -> tuple[float, Array]:
        # Python would make and free a state for nutpie's thread at every call, which costs more than a compiled
        # gradient. So hold one until the last transition.
        if not holds:
            holds.append(ctypes.pythonapi.PyGILState_Ensure())
            np.seterr(all="ignore")  # It belongs to that state.
        try:
            return fold(z)
        except Exception as error:  # nutpie would panic, so the error is raised once it has stopped.
            errors.append(error)
            return np.nan, np.zeros(fold.size)

    def record(z: Array) -> dict[str, Array]:
        nonlocal made
        at_wall = fold.at_wall
        if (row := rows.get(made)) is not None:
            if len(fold.frames) == 1:
                vectors[row] = fold.vectors(z)[0]
            else:
                vectors[row], log_densities[row] = fold.leave(z, rng)
        made += 1
        if made == plan.transitions:
            ctypes.pythonapi.PyGILState_Release(holds[0])
        tick()
        return {"hit_wall": np.array(float(at_wall))}

    def initial_point(seed: int) -> Array:
        # nutpie refuses a start where an entry's gradient is zero, and asks again.
        return first + 0.01 * np.random.default_rng(seed).standard_normal(fold.size)

    model = from_pyfunc(
        fold.size,
        lambda: log_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [()],
        ["hit_wall"],
        make_initial_point_fn=initial_point,
    )
    settings = {"maxdepth" if name == "max_treedepth" else name: value for name, value in plan.settings.items()}
    sizes = {"tune": plan.tune, "draws": plan.draws * plan.thinning, "chains": 1, "cores": 1}
    try:
        sampler = nutpie.sample(model, seed=seed, progress_bar=False, blocking=False, **sizes, **settings)
        trace = _waited(sampler, lambda: bool(errors) or stop())
    finally:
        if errors:
            raise errors[0] from None
    statistics = _statistics(trace, plan)
    if "mindepth" in settings and settings["mindepth"] == settings.get("maxdepth"):
        # A trajectory of a fixed length was not cut short.
        statistics["reached_max_treedepth"] = np.zeros_like(statistics["diverging"])
    count = len(statistics["lp"])
    if len(fold.frames) > 1:
        statistics["lp"] = log_densities[:count]
    return Chain(vectors[:count], statistics)


def _waited(sampler: Any, stop: Callable[[], bool]) -> Any:
    """The trace of a sampler that runs in nutpie's own thread."""
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=0.1)
            if stop():
                return sampler.abort()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def _statistics(trace: Any, plan: Plan) -> dict[str, Array]:
    """Of the kept transitions that nutpie has made, by ArviZ's names."""

    def column(group: str, name: str) -> Array:
        values = np.concatenate([trace[part][name].values[0] for part in (f"warmup_{group}", group)])
        kept = values[[transition for transition in plan.kept if transition < len(values)]]
        return kept.astype(int) if kept.dtype.kind == "u" else kept

    statistics = {name: column("sample_stats", theirs) for name, theirs in _STATISTICS.items()}
    statistics["hit_wall"] = statistics["diverging"] & (column("posterior", "hit_wall") > 0)
    statistics["diverging"] = statistics["diverging"] & ~statistics["hit_wall"]
    return statistics
