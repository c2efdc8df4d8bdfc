"""Checks of the sampler's arguments, which need no run."""

import inspect
from collections.abc import Mapping
from difflib import get_close_matches
from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.spec.checks import check_count

NUTS_OPTIONS = ("target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "Emax", "adapt_step_size")
_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")


def check_sample_options(snapshot: Snapshot, options: Mapping[str, Any]) -> None:
    """Raise for arguments that `Calibration.sample` would fail on."""
    if not options.get("return_inferencedata", True) or "model" in options or options.get("step") is not None:
        raise ValueError(
            "A calibration builds its own model, step method and result, so it takes no `model`, `step` or "
            "`return_inferencedata`. For those, call pm.sample on Calibration.surrogate_model()."
        )
    steps = [method.name for method in STEP_METHODS]
    known = [*inspect.signature(pm.sample).parameters, *NUTS_OPTIONS, *steps, "confirmed_only"]
    for name in options:
        if name not in known:
            hint = "".join(f" Did you mean {match!r}?" for match in get_close_matches(str(name), known, 1))
            raise TypeError(f"pm.sample has no argument {name!r}.{hint}")
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1}.items():
        if options.get(name) is not None:
            check_count(name, options[name], least)
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {options['target_accept']!r}.")
    if options.get("init") == "map":
        raise ValueError("init='map' needs second derivatives, which the emulator lacks. Leave `init` out.")
    sampler = options.get("nuts_sampler") or "pymc"
    if sampler not in _SAMPLERS:
        raise ValueError(f"nuts_sampler must be one of {list(_SAMPLERS)}, not {sampler!r}.")
    if not find_spec(sampler):
        raise ValueError(f"nuts_sampler={sampler!r} needs that package: pip install {sampler}")
    names = [entry.name for entry in snapshot.of_kind("free", "deterministic")]
    if unknown := [name for name in options.get("var_names") or () if name not in names]:
        raise ValueError(f"var_names holds {unknown}, but the model's variables are {names}.")
