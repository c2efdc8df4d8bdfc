"""Simulators of several shapes that need no model, and the stores that release 0.1 wrote."""

import lzma
from pathlib import Path

import numpy as np

from pymc_adaptcal.spec.signature import Level, Members, Part, Signature
from tests.store.fakes import loop_of

PLAIN = Signature("y", {"a": ()}, (3,))
LEVELS = Signature("flow", {"a": ()}, (2,), cost=2, coarse=Level(0.25, "c1", jacobian=True), jacobian=True)
DOSES = Members(2, ("k",), {"dose": np.array([10, 20])})
NAMED = {"c": Part((2, 2)), "t": Part((2,), "log")}
PEOPLE = Signature("pk", {"k": ()}, (2, 3), members=DOSES, outputs=NAMED, partial=True, stochastic=True)


def plain(a):
    return [a, a, a]


def fine(a):
    return [a, a**2], [[1], [2 * a]]


def person(k, dose, seed):
    return {"t": seed, "c": [k * dose]}


def study(store=None, levels=LEVELS):
    return loop_of((levels, {"fine": fine, "coarse": lambda a: ([-a, 0], None)}), (PEOPLE, person), store=store)


def unpacked(case, folder):
    store = folder / "runs.db"
    store.write_bytes(lzma.decompress((Path(__file__).with_name("format_1") / f"{case}.db.xz").read_bytes()))
    return store
