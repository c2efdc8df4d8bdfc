"""One chain of nutpie's NUTS on the folded density."""

import ctypes
from collections.abc import Callable, Mapping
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
    """After `tune` transitions, one in `thinning` is kept until there are `draws`. `settings` are those of NUTS."""

    tune: int
    draws: int
    settings: Mapping[str, Any]
    thinning: int = 1

    @property
    def transitions(self) -> int:
        return self.tune + self.draws * self.thinning


class Chain(NamedTuple):
    """The density's `vectors`, and each of the `statistics`, by draw. After Ctrl-C there are fewer than planned."""

    vectors: Array
    statistics: dict[str, Array]


def run_chain(fold: Fold, start: Array, plan: Plan, seed: int, tick: Callable[[], Any]) -> Chain:
    """From the vector `start`. `tick` is called after each transition, from nutpie's thread."""
    rng = np.random.default_rng(seed)
    first = fold.enter(start, rng)
    # Kept here, since nutpie would hold several copies of every transition, the dropped ones too.
    vectors = np.empty((plan.draws, len(start)))
    log_densities = np.empty(plan.draws)
    errors: list[Exception] = []
    made = 0
    holds: list[int] = []

    def log_density(z: Array) -> tuple[float, Array]:
        # Python would make and free a state for nutpie's thread at every call, which costs more than a compiled
        # gradient. So hold one until the last transition.
        if not holds:
            holds.append(ctypes.pythonapi.PyGILState_Ensure())
        try:
            with np.errstate(all="ignore"):  # Each thread has its own state.
                return fold(z)
        except Exception as error:
            errors.append(error)
            raise

    def record(z: Array) -> dict[str, Array]:
        nonlocal made
        at_wall = fold.at_wall
        draw, dropped = divmod(made - plan.tune, plan.thinning)
        if draw >= 0 and not dropped:
            if len(fold.frames) == 1:
                vectors[draw] = fold.vectors(z)[0]
            else:
                with np.errstate(all="ignore"):
                    vectors[draw], log_densities[draw] = fold.leave(z, rng)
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
        trace = nutpie.sample(model, seed=seed, progress_bar=False, save_warmup=False, **sizes, **settings)
    except RuntimeError:
        if errors:  # nutpie keeps only the message.
            raise errors[0] from None
        raise
    kept = (0, slice(None, None, plan.thinning))
    statistics = {name: trace["sample_stats"][theirs].values[kept] for name, theirs in _STATISTICS.items()}
    statistics = {name: v.astype(int) if v.dtype.kind == "u" else v for name, v in statistics.items()}
    statistics["hit_wall"] = statistics["diverging"] & (trace["posterior"]["hit_wall"].values[kept] > 0)
    statistics["diverging"] = statistics["diverging"] & ~statistics["hit_wall"]
    if "mindepth" in settings and settings["mindepth"] == settings.get("maxdepth"):
        # A trajectory of a fixed length was not cut short.
        statistics["reached_max_treedepth"] = np.zeros_like(statistics["diverging"])
    count = len(statistics["lp"])
    if len(fold.frames) > 1:
        statistics["lp"] = log_densities[:count]
    return Chain(vectors[:count], statistics)
