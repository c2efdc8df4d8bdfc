"""A measurement that several doubts and remarks rest on is made once for each fit."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from pymc_adaptcal.design import Fit

T = TypeVar("T")


def once(measure: Callable[[Fit], T]) -> Callable[[Fit], T]:
    results: WeakKeyDictionary[Fit, T] = WeakKeyDictionary()

    @wraps(measure)
    def measured(fit: Fit) -> T:
        if fit not in results:
            results[fit] = measure(fit)
        return results[fit]

    return measured
