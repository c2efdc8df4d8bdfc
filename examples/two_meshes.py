"""The conductivities of a plate's nine tiles, from its steady temperatures. Two meshes in scikit-fem, made-up data.

pip install scikit-fem
python examples/two_meshes.py
"""

import time

import numpy as np
import pymc as pm
import skfem
from skfem.helpers import dot, grad
from skfem.models import unit_load

import pymc_adaptcal as ac

SENSORS = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 6)] * 2)).reshape(2, -1)
NOISE = 0.005


class Plate:
    """A unit square that is heated throughout and cooled at its edges, with `cells` elements along each side."""

    def __init__(self, cells):
        mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        self.basis, self.seconds = skfem.Basis(mesh, skfem.ElementQuad1()), []
        self.heat, self.probes = 10 * unit_load.assemble(self.basis), self.basis.probes(SENSORS)

    def temperatures(self, conductivity):
        @skfem.BilinearForm
        def conduction(u, v, w):
            return conductivity[*(3 * w.x).astype(int)] * dot(grad(u), grad(v))

        start = time.process_time()
        field = skfem.solve(*skfem.condense(conduction.assemble(self.basis), self.heat, D=self.basis.get_dofs()))
        self.seconds.append(time.process_time() - start)
        return self.probes @ field


def build(fine, data, coarse=None):
    with pm.Model() as model:
        conductivity = pm.LogNormal("conductivity", 0, 0.5, shape=(3, 3))
        y = ac.Simulator("y", fine.temperatures, [conductivity], shape=len(data), coarse=coarse)
        pm.Normal("temperature", y, NOISE, observed=data)
    return model


if __name__ == "__main__":
    rng, fine, rough = np.random.default_rng(0), Plate(144), Plate(12)
    data = rng.normal(fine.temperatures(rng.lognormal(0, 0.5, (3, 3))), NOISE)
    for coarse in (ac.Coarse(rough.temperatures, cost=0.02), None):
        fine.seconds, rough.seconds = [], []
        idata = ac.calibrate(budget=80, tol=0.02, random_seed=1, model=build(fine, data, coarse))
        draws = idata["posterior"]["conductivity"].values.reshape(-1, 9)
        seconds = sum(fine.seconds + rough.seconds)
        print(f"{len(fine.seconds)} fine and {len(rough.seconds)} coarse runs: {seconds:.1f} s")
        print("mean", draws.mean(axis=0).round(3), "\nsd  ", draws.std(axis=0).round(3))
