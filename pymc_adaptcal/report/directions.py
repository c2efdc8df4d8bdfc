"""The directions in which the data have narrowed a field, found among its emulator's few coordinates."""

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.combinations import Comparison
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.spec.limits import is_field


def has_field(result: Result) -> bool:
    return any(is_field(own.signature) for own in result.simulators.values())


def field_directions(result: Result) -> tuple[Array, Array, Array]:
    """As `Comparison.directions`, and which parameters are logged, with nothing of the size p²."""
    parameters = result.parameters
    logged = np.zeros(len(parameters.labels), bool)
    projections = []
    for own, columns in zip(result.simulators.values(), result.suite.layout.columns, strict=True):
        coordinates = own.emulator.for_likelihood().coordinates
        projection = coordinates.projection if coordinates else np.eye(own.signature.width)
        rows = parameters.of_column[columns]
        logged[rows] = own.scale.log
        projections.append(np.zeros((len(logged), projection.shape[1])))
        projections[-1][rows] = projection / own.scale.width[:, None]
    projection = np.hstack(projections)
    draws, prior = (np.log(v, out=v.copy(), where=logged) @ projection for v in (parameters.draws, parameters.prior))
    before, after = (np.atleast_2d(np.cov(values.T)) for values in (prior, draws))
    count = projection.shape[1]
    widths, weights = Comparison([""] * count, np.zeros(count, bool), before, after).directions
    # Draws give each of many widths only roughly, and the design knows them.
    known = result.assessment.direction_widths
    return known[: len(widths)] if len(known) >= len(widths) else widths, weights @ projection.T, logged


def informed_directions(result: Result) -> int:
    widths = result.assessment.direction_widths
    if not len(widths):
        found = field_directions(result) if has_field(result) else Comparison.best(result.parameters).directions
        widths = found[0]
    return int(np.sum(widths < settings.INFORMED))
