"""A small formula as plain data, which a file can hold and NumPy can evaluate."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_adaptcal.arrays import Array

Step = list[Any]
"""[operation, the numbers of the earlier steps that it takes, its option]. The operation "leaf" has a name as its
option, and takes its value from the caller. Operations are named as PyTensor names them."""

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Sub": np.subtract,
    "TrueDiv": np.divide,
    "Neg": np.negative,
    "Reciprocal": lambda x: 1.0 / x,
    "Pow": np.float_power,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Abs": np.abs,
    "Sign": np.sign,
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Log": np.log,
    "Log2": np.log2,
    "Log10": np.log10,
    "Log1p": np.log1p,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tanh": np.tanh,
    "ArcSinh": np.arcsinh,
    "Erf": special.erf,
    "Erfc": special.erfc,
    "Sigmoid": special.expit,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Clip": np.clip,
    "Switch": np.where,
    "GT": np.greater,
    "GE": np.greater_equal,
    "LT": np.less,
    "LE": np.less_equal,
}

_WITH_OPTION: dict[str, Callable[..., Any]] = {
    "Dot": lambda _, first, second: first @ second,
    "Sum": lambda axes, x: x.sum(axis=None if axes is None else tuple(axes)),
    "Reshape": lambda shape, x: x.reshape(shape),
    # The axes that are dropped have length one, and go last.
    "DimShuffle": lambda order, x: np.transpose(
        x, [a for a in order if a != "x"] + [a for a in range(x.ndim) if a not in order]
    ).reshape([1 if a == "x" else x.shape[a] for a in order]),
}


def _truncated_normal(rng: np.random.Generator, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    return stats.truncnorm.rvs((low - mean) / sd, (high - mean) / sd, mean, sd, size=mean.shape, random_state=rng)


# The emulator's error can take a rate or a share just past its limit, so those are clipped.
FAMILIES: dict[str, Callable[..., Array]] = {
    "normal": lambda rng, mean, sd: rng.normal(mean, np.abs(sd)),
    "lognormal": lambda rng, mean, sd: rng.lognormal(mean, np.abs(sd)),
    "studentt": lambda rng, nu, mean, sd: mean + sd * rng.standard_t(nu),
    "laplace": lambda rng, mean, scale: rng.laplace(mean, np.abs(scale)),
    "logistic": lambda rng, mean, scale: rng.logistic(mean, np.abs(scale)),
    "cauchy": lambda rng, mean, scale: mean + scale * rng.standard_cauchy(mean.shape),
    "truncated_normal": _truncated_normal,
    "gamma": lambda rng, shape, scale: rng.gamma(shape.clip(0), scale.clip(0)),
    "exponential": lambda rng, scale: rng.exponential(scale.clip(0)),
    "beta": lambda rng, a, b: rng.beta(a.clip(1e-12), b.clip(1e-12)),
    "poisson": lambda rng, mean: rng.poisson(mean.clip(0)),
    "negative_binomial": lambda rng, n, p: rng.negative_binomial(n.clip(1e-12), np.where(p > 0, p, 1.0).clip(max=1)),
    "binomial": lambda rng, n, p: rng.binomial(n.round().clip(0).astype(int), p.clip(0, 1)),
    "bernoulli": lambda rng, p: rng.binomial(1, p.clip(0, 1)),
}
"""Draws from PyMC's distributions, by the name of their op and from its parameters in order."""


def evaluate(steps: Sequence[Step], wanted: Sequence[int], leaves: Mapping[str, Any]) -> list[Array]:
    """The values of the `wanted` steps."""
    values: dict[int, Array] = {}

    def value(number: int) -> Array:
        if number not in values:
            operation, arguments, option = steps[number]
            if operation == "leaf":
                found = leaves[option]
            elif operation in ELEMENTWISE:
                found = ELEMENTWISE[operation](*map(value, arguments))
            else:
                found = _WITH_OPTION[operation](option, *map(value, arguments))
            values[number] = np.asarray(found, float)
        return values[number]

    with np.errstate(all="ignore"):
        return [value(number) for number in wanted]
