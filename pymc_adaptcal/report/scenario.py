"""What a forecast's function takes from a result: parameters, other variables, and members by their labels."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model.graph.arguments import known_input
from pymc_adaptcal.model.graph.scenario import Cohort, Coords, Inputs
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.spec.labels import only_counts
from pymc_adaptcal.spec.matching import places_among

_SAMPLE = ("chain", "draw")


def scenario_inputs(
    sources: Sequence[Emulated], posterior: xr.Dataset, fn: Any, has_x: bool, each: Any, dim: str | None, coords: Coords
) -> Inputs:
    """`each` and `coords` are the user's, and `dim` is the first of the output's dims, if it has any."""
    if each is not None and not hasattr(each, "keys"):
        raise TypeError(f"each must map fn's argument names to values over the members, not {each!r}.")
    given = {} if each is None else {key: _by_draw(key, each[key], posterior) for key in each.keys()}  # noqa: SIM118
    source = sources[0].signature
    if given and not source.members and not any(map(_is_uncertain, given.values())):
        raise ValueError(f"each gives the members' known inputs, but Simulator {source.name!r} has no members.")
    named, optional, takes_any = _arguments(fn, has_x)
    draws, prior = _calibrated(sources, None if takes_any else named)
    old = _calibrated_members(sources[0], posterior)
    own = set(source.members.varying if source.members else ())
    known = {k: v for k, v in (source.members.known if source.members else {}).items() if takes_any or k in named}

    others = [key for key in named if key in posterior.data_vars and key not in {*draws, *known, *given}]
    # As in the calibration. A solver's constant `sigma` need not be the noise of that name.
    defaults = [key for key in others if key in optional]
    for key in others:
        if key not in defaults:
            variable = posterior[key].transpose(*_SAMPLE, ...)
            draws[key] = variable.values.reshape(-1, *variable.shape[2:]).astype(float)
            if old and variable.ndim > 2 and _runs_over(old, variable):
                own.add(key)
                rows = known_input(key, _numbered(variable), old.axis)
                draws[key] = draws[key][:, rows]
    draws = {key: values for key, values in draws.items() if key not in given}
    known = {key: values for key, values in known.items() if key not in given}
    offered = list(dict.fromkeys(key for one in sources for key in one.signature.parameters))
    if not draws and not any(map(_is_uncertain, given.values())):
        raise TypeError(f"fn takes none of the calibrated parameters, {offered}, and no variable of the posterior.")
    unused = [key for key in offered if key not in draws and key not in given]

    shared = {key: values for key, values in draws.items() if key not in own}
    prior = {key: values for key, values in prior.items() if key in draws}
    inherited = [*(key for key in draws if key in own), *known]
    if not inherited and not given:
        return Inputs(shared, {}, {}, prior, None, unused, defaults)
    members = _cohort(old, given, inherited, dim or (old.dim if old else None), coords)
    varying = {key: draws[key][:, members.origin] for key in draws if key in own}
    prior |= {key: prior[key][:, members.origin] for key in varying if key in prior}
    known = {key: values[members.origin] for key, values in known.items()}
    for key, value in given.items():
        if _is_uncertain(value):
            rows = known_input(key, _numbered(value), members.axis)
            varying[key] = value.values.reshape(-1, *value.shape[2:]).astype(float)[:, rows]
        else:
            known[key] = known_input(key, value, members.axis)
    # The order of the known inputs is part of what a store's runs are of.
    order = [*(source.members.known if source.members else ()), *given]
    return Inputs(shared, varying, {key: known[key] for key in order if key in known}, prior, members, unused, defaults)


def _cohort(
    old: Cohort | None, given: Mapping[str, Any], inherited: list[str], dim: str | None, coords: Coords
) -> Cohort:
    """Those in `coords`. Otherwise the calibration's, unless `each` says all there is to say of others."""
    labels = coords.get(dim or "")
    if labels is None and old and inherited:
        return Cohort(dim, old.labels, old.origin)
    if labels is None:
        labels = next((found for found in map(_first_labels, given.values()) if found is not None), None)
        places = places_among(old.labels, labels) if old and old.labels is not None and labels is not None else ()
        if old and sorted(places) == old.origin.tolist():
            return Cohort(dim, old.labels, old.origin)
    first: Any = next(iter(given.values()), None)
    count = len(labels) if labels is not None else (*np.shape(first)[2 * _is_uncertain(first) :], 0)[0]
    origin = np.full(count, -1)
    if old and old.labels is not None and labels is not None:
        origin = places_among(old.labels, labels)
    elif old and count == len(old.origin) and (inherited or not any(map(_is_uncertain, given.values()))):
        return Cohort(dim, old.labels if labels is None else labels, old.origin)
    if inherited and labels is not None and (origin < 0).any():
        new = [item for item, place in zip(labels, origin, strict=True) if place < 0]
        raise ValueError(
            f"The members {new[:6]} were not in the calibration, so they have no {', '.join(inherited)}. Give those "
            "in each=: as known values, or as draws with chain and draw axes."
        )
    return Cohort(dim, labels, origin)


def _calibrated_members(own: Emulated, posterior: xr.Dataset) -> Cohort | None:
    signature = own.signature
    if not signature.members:
        return None
    origin = np.arange(signature.members.count)
    for part in signature.parts.values():
        if part.dims and signature.coords.get(part.dims[0] or "") is not None:
            return Cohort(part.dims[0], signature.coords[part.dims[0] or ""], origin)
    for key in signature.members.varying:
        dims = [str(dim) for dim in posterior[key].dims if dim not in _SAMPLE] if key in posterior else []
        if dims and dims[0] != f"{key}_dim_0" and posterior.sizes[dims[0]] == len(origin):
            return Cohort(dims[0], list(posterior[dims[0]].values), origin)
    return Cohort(None, None, origin)


def _runs_over(members: Cohort, variable: xr.DataArray) -> bool:
    dim = variable.dims[2]
    unnamed = members.dim is None or dim == f"{variable.name}_dim_0"
    return dim == members.dim or (unnamed and variable.sizes[dim] == len(members.origin))


def _numbered(draws: xr.DataArray) -> Any:
    """The places along the members' axis, with its labels unless ArviZ made those up."""
    labels = _first_labels(draws)
    places = np.arange(draws.shape[2])
    return places if labels is None else xr.DataArray(places, {draws.dims[2]: labels}, draws.dims[2:3])


def _first_labels(value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        dim = next((str(dim) for dim in value.dims if dim not in _SAMPLE), "")
        made_up = dim not in value.indexes or dim.endswith("_dim_0")
        return None if made_up else value.indexes[dim]
    index = value.index if hasattr(value, "iloc") else None
    return None if index is None or only_counts(index) else index


def _is_uncertain(value: Any) -> bool:
    return isinstance(value, xr.DataArray) and value.dims[:2] == _SAMPLE


def _by_draw(key: str, value: Any, posterior: xr.Dataset) -> Any:
    """A value with chain and draw axes as (chain, draw, member, ...) at the posterior's draws. Others stay."""
    sizes = tuple(posterior.sizes[dim] for dim in _SAMPLE)
    if isinstance(value, np.ndarray) and value.shape[:2] == sizes:
        value = xr.DataArray(value, dims=[*_SAMPLE, *(f"{key}_dim_{axis}" for axis in range(value.ndim - 2))])
    if not isinstance(value, xr.DataArray) or set(_SAMPLE).isdisjoint(value.dims):
        return value
    try:
        value = value.sel({dim: posterior[dim].values for dim in _SAMPLE if dim in value.indexes})
    except KeyError:
        raise ValueError(f"each[{key!r}] lacks some of the posterior's chains or draws.") from None
    if tuple(value.sizes.get(dim) for dim in _SAMPLE) != sizes:
        raise ValueError(
            f"each[{key!r}] has sizes {dict(value.sizes)}, but the posterior's chain and draw are {sizes}."
        )
    if not np.isfinite(value.values).all():
        raise ValueError(f"each[{key!r}] holds NaN or infinity.")
    return (value if value.ndim > 2 else value.expand_dims(f"{key}_dim_0")).transpose(*_SAMPLE, ...)


def _calibrated(sources: Sequence[Emulated], taken: Sequence[str] | None) -> tuple[dict[str, Array], dict[str, Array]]:
    """By name, the posterior and the prior of the simulators' parameters: those that are `taken`, or all."""
    names = [own.signature.name for own in sources]
    if len(sources) > 1 and any(own.signature.members for own in sources):
        raise ValueError(f"Say whose parameters fn takes: simulator must be one of {names}.")
    draws: dict[str, Array] = {}
    prior = {}
    for own in sources:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in own.signature.model_shapes.values()])[:-1]
        parts = np.split(own.draws, ends, axis=1), np.split(own.prior, ends, axis=1)
        for (key, shape), after, before in zip(own.signature.model_shapes.items(), *parts, strict=True):
            if taken is not None and key not in taken:
                continue
            if key in draws and not np.array_equal(draws[key].ravel(), after.ravel()):
                raise ValueError(f"The simulators {names} differ in {key!r}. Give simulator= to say whose is meant.")
            draws[key] = after.reshape(-1, *shape)
            prior[key] = before.reshape(-1, *shape)
    return draws, prior


def _arguments(fn: Any, has_x: bool) -> tuple[list[str], list[str], bool]:
    """The arguments that `fn` names beside x, those that have a default, and whether it takes any others."""
    if not callable(fn):
        raise TypeError(f"fn must be callable, not {fn!r}.")
    if isinstance(fn, Program):
        names = fn.input_names()
        return [name for name in names or () if not (has_x and name == "x")], [], names is None
    try:
        arguments = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have none.
        return [], [], True
    bound = fn.keywords if isinstance(fn, functools.partial) else ()
    by_name = [one.name for one in arguments[has_x:] if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    optional = [one.name for one in arguments if one.default is not one.empty]
    takes_any = any(one.kind is one.VAR_KEYWORD for one in arguments)
    return [name for name in by_name if name not in bound], optional, takes_any
