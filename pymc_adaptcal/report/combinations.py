"""The posterior beside the prior in every direction, and names for the combinations that the data fix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import qr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.schema import Parameters

_LOOSE, _FIXED, _GAP = 0.25, 0.5, 2.5
"""Directions are split at the widest gap between a width below `_FIXED` and one above `_LOOSE`, if it is so wide."""
_MINOR = 0.15
"""A term is dropped if it varies this little beside the largest."""
_MAX_TERMS = 8


@dataclass(frozen=True, eq=False)
class Comparison:
    """The covariances `before` and `after` the data, of the parameters or, where `logged`, their logarithms."""

    labels: list[str]
    logged: Array
    before: Array
    after: Array

    @classmethod
    def best(cls, parameters: Parameters) -> Self:
        """On the prior's own scale, unless all logarithms or none make the posterior clearly flatter, as they do
        for a product or a sum."""
        prior = parameters.prior
        draws = parameters.draws
        positive = ((prior > 0).mean(axis=0) > 0.97) & (draws.min(axis=0) > 0)
        scales = Scale.of_prior(prior).log & positive, positive, np.zeros(len(positive), bool)
        usual, *others = (cls._on(parameters, logged) for logged in scales)
        best = min(others, key=lambda other: other._log_volume)
        return best if best._log_volume < usual._log_volume - 0.1 - 0.02 * len(positive) else usual

    @classmethod
    def _on(cls, parameters: Parameters, logged: Array) -> Self:
        def covariance(values: Array) -> Array:
            values = values[(values[:, logged] > 0).all(axis=1)]
            return np.atleast_2d(np.cov(np.log(values, out=values, where=logged).T)) * (np.ptp(values, axis=0) > 0)

        return cls(parameters.labels, logged, covariance(parameters.prior), covariance(parameters.draws))

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Widths, as posterior over prior standard deviations, in rising order, and their weights (k, p).

        Each weighted sum of the parameters has unit variance under the prior, and is uncorrelated with the others.
        """
        unit = self._unit
        sizes, axes = np.linalg.eigh(self.before / np.outer(unit, unit))
        whitener = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T / unit
        ratios, turned = np.linalg.eigh(whitener @ self.after @ whitener.T)
        weights = turned.T @ whitener
        signs = np.sign(weights[np.arange(len(weights)), np.abs(weights * unit).argmax(axis=1)])
        return np.sqrt(ratios.clip(1e-30)), signs[:, None] * weights

    def confounded(self) -> dict[str, tuple[float, Array]]:
        """By its formula, the width and weights of each short combination that is far better known than its terms."""
        widths, weights = self.directions
        gaps = np.where((widths[:-1] < _FIXED) & (widths[1:] > _LOOSE), widths[1:] / widths[:-1], 0.0)
        if not len(gaps) or gaps.max() < _GAP:
            return {}
        fixed = weights[: gaps.argmax() + 1] * self._unit
        found = {}
        # Reduced row echelon form, which undoes the mixing of directions that are known about equally well.
        pivots = np.sort(qr(fixed, mode="r", pivoting=True)[1][: len(fixed)])
        for row in np.linalg.solve(fixed[:, pivots], fixed) / self._unit:
            terms = np.abs(row) * np.sqrt(self.after.diagonal())
            row = np.where(terms > _MINOR * terms.max(), row, 0.0)
            if 2 <= np.count_nonzero(row) <= _MAX_TERMS and row @ self.after @ row < (np.sort(terms)[-2] / _GAP) ** 2:
                row /= row[np.flatnonzero(row)[0]]
                found[self._formula(row)] = float(np.sqrt(row @ self.after @ row / (row @ self.before @ row))), row
        return found

    @property
    def _unit(self) -> Array:
        return np.sqrt(np.where(self.before.diagonal() > 0, self.before.diagonal(), 1.0))

    @property
    def _log_volume(self) -> float:
        return float(np.log(self.directions[0]).sum())

    def _formula(self, weights: Array) -> str:
        product = self.logged[weights != 0].all()
        text = ""
        for column in np.flatnonzero(weights):
            size = abs(weights[column])
            name = self.labels[column]
            plus = weights[column] > 0
            size = round(size) if abs(size - round(size)) < 0.06 * round(size) <= 0.2 else float(f"{size:.2g}")
            if product:
                text += f" {'×' if plus else '/'} {name}" + f"^{size:g}" * (size != 1)
            else:
                text += (
                    f" {'+' if plus else '-'} " + f"{size:g} " * (size != 1) + "log " * int(self.logged[column]) + name
                )
        return text[3:]
