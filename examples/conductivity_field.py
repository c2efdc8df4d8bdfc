"""A plate's conductivity in each of 2,048 triangles, from 36 temperatures. An HSGP prior, scikit-fem, made-up data.

pip install scikit-fem
python examples/conductivity_field.py
"""

import numpy as np
import pymc as pm
import skfem
from skfem.helpers import dot, grad
from skfem.models import unit_load

import pymc_adaptcal as ac

SENSORS = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 6)] * 2)).reshape(2, -1)
NOISE = 0.01


@skfem.BilinearForm
def conduction(u, v, w):
    return w.k * dot(grad(u), grad(v))


class Plate:
    """A unit square that is heated throughout and cooled at its edges."""

    def __init__(self, cells=32):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.centres = mesh.p[:, mesh.t].mean(axis=1).T
        self.heat = 10 * unit_load.assemble(self.basis)
        self.probes = self.basis.probes(SENSORS)

    def solve(self, conductivity):
        stiffness = conduction.assemble(self.basis, k=conductivity[:, None] * np.ones(self.basis.W.shape))
        temperature = skfem.solve(*skfem.condense(stiffness, self.heat, D=self.basis.get_dofs()))
        return {"sensors": self.probes @ temperature, "hottest": temperature.max()}


def build(plate, data):
    with pm.Model() as model:
        covariance = 0.6**2 * pm.gp.cov.Matern52(2, ls=0.25)
        log_k = pm.gp.HSGP(m=[16, 16], c=2.0, cov_func=covariance).prior("log_k", X=plate.centres)
        outputs = {"sensors": ac.Output(shape=len(data)), "hottest": ac.Output(shape=())}
        y = ac.Simulator("y", plate.solve, {"conductivity": pm.math.exp(log_k)}, outputs=outputs)
        pm.Normal("temperature", y["sensors"], NOISE, observed=data)
    return model


def made_up(plate):
    """A true log conductivity with one good and one poor patch, its outputs, and data."""
    patches = [np.exp(-np.sum((plate.centres - at) ** 2, axis=1) / 0.05) for at in ([0.3, 0.7], [0.7, 0.35])]
    log_k = patches[0] - patches[1]
    outputs = plate.solve(np.exp(log_k))
    return log_k, outputs, np.random.default_rng(0).normal(outputs["sensors"], NOISE)


if __name__ == "__main__":
    plate = Plate()
    truth, outputs, data = made_up(plate)
    idata = ac.calibrate(300, tol="auto", random_seed=1, model=build(plate, data), sample_kwargs={"draws": 500})
    print(ac.summary(idata))
    low, high = idata["posterior"]["log_k"].quantile([0.05, 0.95], ("chain", "draw")).values
    print(f"The 90% intervals hold the truth in {np.mean((low < truth) & (truth < high)):.0%} of the triangles.")
    hottest = idata["posterior"]["y_hottest"].values
    print(f"The hottest point is at {hottest.mean():.3f} ± {hottest.std():.3f}, and truly at {outputs['hottest']:.3f}.")
    ac.plot_field(idata, "conductivity", x=plate.centres)[0].figure.savefig("conductivity_field.png")
