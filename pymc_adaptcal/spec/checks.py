"""Checks of the numbers that users give as options."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

Tolerance = float | Literal["auto"]
Seed = int | np.random.Generator | np.random.RandomState | None


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_limit(name: str, value: Any) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or None, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")


def check_tolerance(tol: Any) -> None:
    if not isinstance(tol, str):
        check_limit("tol", tol)
    elif tol != "auto":
        raise TypeError(f"tol must be a number, 'auto' or None, not {tol!r}.")


def checked_budget(budget: Any, prices: Collection[float], min_runs: int = 1) -> float:
    """The budget as a plain number. It counts whole runs, unless the simulators' `prices` say otherwise."""
    if isinstance(budget, bool) or not isinstance(budget, Real):
        raise TypeError(f"budget must be a number, not {budget!r}.")
    if set(prices) == {1} and len(prices) == 1 and not float(budget).is_integer():
        raise TypeError(f"budget must be an integer while each run costs 1, not {budget!r}.")
    if not (least := min_runs * min(prices)) * (1 - 1e-11) <= float(budget) < math.inf:
        raise ValueError(f"budget must be finite and at least {least:g}, not {budget}.")
    return int(float(budget)) if float(budget).is_integer() else float(budget)


def unsaveable_coords(coords: Mapping[str, Sequence[Any] | None]) -> list[str]:
    """The dims whose labels netCDF cannot hold. Raises for labels that no result can."""
    found = []
    for dim, labels in coords.items():
        if labels is None:
            continue
        if any(isinstance(item, tuple | list) or np.ndim(item) for item in labels):
            raise ValueError(
                f"The coords of {dim!r} are tuples, as a MultiIndex gives, and a result cannot hold those. "
                "Join each into one text, or make a dimension of each level."
            )
        times = all(isinstance(item, datetime | timedelta) and not getattr(item, "tzinfo", None) for item in labels)
        texts = all(isinstance(item, str | None) or type(item).__module__.startswith("cftime") for item in labels)
        if np.array(labels).dtype == object and not (times or texts):
            found.append(dim)
    return found


def as_seed(random_seed: Seed) -> int:
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_seed.bytes(7))
    if random_seed is None:
        return int.from_bytes(os.urandom(7))
    if not isinstance(random_seed, Integral):
        raise TypeError(f"random_seed must be an integer or a NumPy generator, not {random_seed!r}.")
    check_count("random_seed", random_seed, 0)
    return int(random_seed)
