"""What a control file means, by the PEST++ manual."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import warn
from pymc_adaptcal.programs.pest.control import read_control
from pymc_adaptcal.programs.pest.files import located, pyemu, some, text_of

OPTIONS = {
    "parcov": ("parcov", "parameter_covariance", "parcov_filename"),
    "obscov": ("obscov", "observation_covariance", "obscov_filename"),
    "forecasts": ("forecasts", "predictions"),
    "par_sigma_range": ("par_sigma_range",),
    "tie_by_group": ("tie_by_group",),
    "enforce_tied_bounds": ("enforce_tied_bounds",),
    "tpl_force_decimal": ("tpl_force_decimal",),
    "additional_ins_delimiters": ("additional_ins_delimiters",),
}
"""The options that are used, by all their names. The rest steer PEST's own solvers."""
_UNSUPPORTED = ("parameter files", "distribution files", "simultaneous parameter increments")


@dataclass(frozen=True, eq=False)
class Ties:
    """Each parameter is `factor` times the adjustable one numbered `source`, or just `factor` where that is −1."""

    names: tuple[str, ...]
    source: Array
    factor: Array

    def expand(self, adjustable: Array) -> Array:
        """All the parameters (..., all), from the adjustable ones."""
        return self.factor * np.where(self.source < 0, 1.0, adjustable[..., self.source])


class Case:
    """`adjustable` holds those rows of the parameters' table, and `forecasts` the names of observations."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be that of a PEST control file, not {path!r}.")
        path = Path(os.path.abspath(Path(path).expanduser()))
        if not path.is_file():
            raise FileNotFoundError(f"The control file {path} does not exist.")
        self.control = read_control(path)
        self.folder = path.parent
        self._refuse_unsupported()
        self.ties, self.adjustable = self._tied()
        self.forecasts = self._forecasts()

    def option(self, name: str) -> str | None:
        return next((value for alias in OPTIONS[name] if (value := self.control.options.get(alias))), None)

    def flag(self, name: str) -> bool:
        if (value := (self.option(name) or "false").lower()) not in ("true", "t", "1", "false", "f", "0"):
            raise self.fault(f"{name} must be true or false, not {value!r}.")
        return value[0] in "t1"

    def fault(self, message: str) -> ValueError:
        return ValueError(f"{self.control.path.name}: {message}")

    def warn(self, message: str) -> None:
        warn(f"{self.control.path.name}: {message}", UserWarning)

    @property
    def ignored(self) -> list[str]:
        """The sections and options that only steer PEST's own solvers."""
        used = {alias for aliases in OPTIONS.values() for alias in aliases}
        sections = [f"* {name}" for name in self.control.sections if name != "observation groups"]
        return ["the settings in * control data", *sections, *(key for key in self.control.options if key not in used)]

    @property
    def commands(self) -> list[str]:
        """They run in turn. If parameters choose among them by DERCOM, all but the first are for derivatives."""
        return self.control.commands[: 1 if (self.adjustable["dercom"] > 1).any() else None]

    @cached_property
    def weighted(self) -> pd.DataFrame:
        """The observations that count, with their `place` among all, their `sd`, and a range from `low` to `high`."""
        table = self.control.observations.assign(place=lambda rows: np.arange(len(rows)))
        table = table[(table["weight"] != 0) & ~self._predicted]
        if table.empty:
            raise self.fault("No observation has a weight, so there is nothing to calibrate against.")
        low, high = allowed_range(table["obgnme"], table["obsval"].to_numpy())
        # The columns count only outside the groups that are inequalities by name.
        limits = table[["greater_than", "less_than"]]
        ranged = (low == high) & limits.notna().any(axis=1)
        low = np.where(ranged, limits["greater_than"].fillna(-np.inf), low)
        high = np.where(ranged, limits["less_than"].fillna(np.inf), high)
        if (blank := table["obsval"].isna()).any():
            raise self.fault(f"obsval is missing for {some(table.index[blank])}, which has a weight.")
        if (low > high).any():
            raise self.fault(f"greater_than exceeds less_than for {some(table.index[low > high])}.")
        sd = table["standard_deviation"].where(table["standard_deviation"] > 0, 1 / table["weight"].abs())
        return table.assign(sd=sd, low=low, high=high)

    @property
    def _predicted(self) -> pd.Series:
        """In PEST's predictive analysis, the group `predict` holds the forecast, whose weight means nothing."""
        return (self.control.observations["obgnme"] == "predict") & (self.control.mode == "prediction")

    def _refuse_unsupported(self) -> None:
        control = self.control
        if sections := [name for name in _UNSUPPORTED if name in control.sections]:
            raise self.fault(f"The section * {sections[0]} is not supported.")
        for table in (control.parameters, control.observations):
            if "cycle" in table and len(set(table["cycle"].dropna().astype(str)) - {"-1", "-1.0"}) > 1:
                raise self.fault(
                    "PESTPP-DA's cycles are not supported. Give a case that runs the whole period at once."
                )
        measured = set(control.observations.query("weight != 0")["obgnme"])
        for group, *words in map(str.split, control.sections.get("observation groups", ())):
            # A number there is the group's target objective function.
            if not (files := [word for word in words if np.isnan(pd.to_numeric(word, errors="coerce"))]):
                continue
            if group.lower() in measured:
                raise self.fault(
                    f"A covariance file for an observation group is not supported: {group} has {files[0]}. "
                    "Remove it to use the weights, or give all the noise by ++obscov(file)."
                )
            if group.lower() in set(control.equations["obgnme"]):
                self.warn(f"The group {group} is weighed by its weights, as in PEST++, and not by {files[0]}.")
        if lines := control.sections.get("svd assist"):
            self.warn(
                f"These are SVD-assist's super parameters, whose bounds make no useful prior. Calibrate {lines[0]}."
            )

    def _tied(self) -> tuple[Ties, pd.DataFrame]:
        table = self.control.parameters
        kinds = table["partrans"]
        if (unknown := ~kinds.isin(["none", "log", "fixed", "tied"])).any():
            raise self.fault(f"partrans of {some(table.index[unknown])} must be none, log, fixed or tied.")
        own = np.arange(len(table))
        parent = np.where(kinds == "tied", table.index.get_indexer(table["partied"]), own)
        if (parent < 0).any():
            raise self.fault(f"{some(table.index[parent < 0])} is tied, but to none of the parameters.")
        if self.flag("tie_by_group"):
            # Each group's first parameter leads it. Those in ties of the user's own are left as they are.
            loose = kinds.isin(["none", "log"]).to_numpy() & ~np.isin(own, parent[parent != own])
            parent[loose] = pd.Series(own[loose]).groupby(table["pargp"].to_numpy()[loose]).transform("first")
        for _ in range(len(table).bit_length()):
            parent = parent[parent]
        if (circular := (kinds == "tied").to_numpy()[parent]).any():
            raise self.fault(f"The ties of {some(table.index[circular])} go round in a circle.")

        initial = table["parval1"].to_numpy()
        moves = (kinds != "fixed").to_numpy()[parent]
        adjustable = moves & (parent == own)
        follows = moves & ~adjustable
        if not adjustable.any():
            raise self.fault("No parameter is adjustable, so there is nothing to calibrate.")
        if (zero := follows & (initial[parent] == 0)).any():
            raise self.fault(f"{some(table.index[zero])} is tied to a parameter that starts at 0, so it has no ratio.")
        factor = np.divide(initial, initial[parent], out=np.where(adjustable, 1.0, initial), where=follows)
        source = np.where(moves, np.cumsum(adjustable)[parent] - 1, -1)
        return Ties(tuple(table.index), source, factor), table[adjustable]

    def _forecasts(self) -> list[str]:
        known = self.control.observations.index
        given = self.option("forecasts") or ""
        if given.lower() not in known and "," not in given and (file := located(self.folder, given)).is_file():
            given = text_of(file)
        names = dict.fromkeys([*given.lower().replace(",", " ").split(), *known[self._predicted]])
        if unknown := [name for name in names if name not in known]:
            self.warn(f"The forecast {some(unknown)} is not among the observations, and is left out.")
        return [name for name in names if name in known]


def allowed_range(groups: pd.Series, values: Array) -> tuple[Array, Array]:
    """The ends of the range that costs nothing: the value itself, or all to one side in a group of inequalities."""
    tags = pyemu().pst.pst_handler.get_constraint_tags
    less, greater = (np.array([group.startswith(tags(side)) for group in groups], bool) for side in ("lt", "gt"))
    return np.where(less, -np.inf, values), np.where(greater, np.inf, values)
