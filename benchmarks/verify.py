"""How near `verify`'s figure comes to the true divergence, which is found by quadrature.

For each seed, the budget grows until the true divergence is below a limit that is drawn between 0.06 and 1 nats. That
result is sampled, and verified with ten runs. Seeds are taken in turn until enough have a divergence from 0.03 to 1.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_adaptcal as ac
from pymc_adaptcal.report.groups import read_result

LOW, HIGH = 0.03, 1.0
FIRST_SEED = 1000
"""Lower ones were used to develop the method."""
DOSES = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0])


def decay(x, a, k):
    return a * np.exp(-k * x)


def elimination(x, a, k, dose):
    return dose * np.exp(-a * x / (k + dose))


def outbreak(x, a, k):
    return 20.0 + 400.0 * a / (1.0 + np.exp(-4.0 * k * (x - 2.0 / a)))


@dataclass
class Case:
    """The parameters a and k are uniform on `box`. The data are Poisson counts if there is no `noise`."""

    solver: object
    x: np.ndarray
    options: dict
    noise: float | None
    budgets: range
    box = np.array([(0.5, 5.0), (0.1, 2.0)])

    def output(self, theta):
        """Flat, for each row of θ."""
        a, k = theta.T[:, :, None, None]
        known = {name: values[:, None] for name, values in self.options.get("each", {}).items()}
        return self.solver(self.x, a, k, **known).reshape(len(theta), -1)

    def data(self, rng):
        y = self.output(rng.uniform([1.5, 0.5], [3.0, 1.2], (1, 2)))[0]
        return rng.normal(y, self.noise) if self.noise else rng.poisson(y)

    def model(self, z):
        with pm.Model() as model:
            params = [pm.Uniform(name, *ends) for name, ends in zip("ak", self.box, strict=True)]
            y = ac.Simulator("y", self.solver, params, x=self.x, **self.options).ravel()
            pm.Normal("z", y, self.noise, observed=z) if self.noise else pm.Poisson("z", y, observed=z)
        return model

    def log_likelihood(self, z, y):
        return (-0.5 * ((z - y) / self.noise) ** 2 if self.noise else z * np.log(y) - y).sum(axis=-1)

    def sampled_log_likelihood(self, z, theta, emulator, barrier):
        """With the emulator's error integrated out: by the dense formula, or by quasi-Monte Carlo for counts."""
        mean, cov = emulator.outputs(theta, full_cov=True)
        fence = barrier.log_factor(emulator.field.moments(theta, full=False)[1]) if barrier else 0.0
        if self.noise:
            cov, misses = cov + self.noise**2 * np.eye(len(z)), z - mean
            squares = np.vecdot(misses, np.linalg.solve(cov, misses[..., None])[..., 0])
            return fence - 0.5 * (squares + np.linalg.slogdet(cov)[1])
        sizes, axes = np.linalg.eigh(cov)
        roots = (axes * np.sqrt(sizes.clip(0.0))[:, None])[..., ::-1]
        normal = stats.qmc.MultivariateNormalQMC(np.zeros(len(z)), rng=0).random(512)
        outputs = np.exp((mean[:, None] + normal @ roots.mT).clip(-50, 50))
        return fence + special.logsumexp(self.log_likelihood(z, outputs), axis=1)

    def grid(self, z, reach, size):
        """Nodes out to 2·sinh(reach) sds of the true posterior, which crowd at its mean, and their log weights."""
        plain = np.stack(np.meshgrid(*(np.linspace(*ends, 300) for ends in self.box)), -1).reshape(-1, 2)
        mass = special.softmax(self.log_likelihood(z, self.output(plain)))
        steps = np.stack(np.meshgrid(*[np.linspace(-reach, reach, size)] * 2), -1).reshape(-1, 2)
        theta = mass @ plain + 2.0 * np.sinh(steps) @ np.linalg.cholesky(np.cov(plain.T, aweights=mass, ddof=0)).T
        inside = ((theta > self.box[:, 0]) & (theta < self.box[:, 1])).all(axis=1)
        return theta[inside], np.log(np.cosh(steps[inside])).sum(axis=1)

    def divergence(self, z, grid, emulator, barrier=None):
        """KL(true ‖ sampled)."""
        theta, log_weights = grid
        true = special.log_softmax(log_weights + self.log_likelihood(z, self.output(theta)))
        sampled = special.log_softmax(log_weights + self.sampled_log_likelihood(z, theta, emulator, barrier))
        return float(np.exp(true) @ (true - sampled))


CASES = {
    "pointwise": Case(decay, np.linspace(0.1, 4, 25), {"pointwise": True}, 0.05, range(12, 40, 2)),
    "each": Case(elimination, np.linspace(0.3, 4, 5), {"each": {"dose": DOSES}}, 0.05, range(8, 40, 2)),
    "latent": Case(outbreak, np.linspace(0.1, 3, 12), {"transform": "log"}, None, range(4, 20)),
    "whole": Case(outbreak, np.linspace(0.1, 3, 12), {}, 5.0, range(4, 20)),
}


def calibrated(case, seed):
    """The calibration, its result and the true divergence. The result is None if that fell outside the range."""
    rng = np.random.default_rng([seed, 25])
    z, limit = case.data(rng), np.exp(rng.uniform(np.log(2 * LOW), np.log(HIGH)))
    calibration, rough = ac.Calibration(case.model(z), random_seed=seed), case.grid(z, 1.6, 15)
    for budget in case.budgets:
        if (true := case.divergence(z, rough, calibration.run(budget, progressbar=False).emulator)) < limit:
            break
    if not LOW <= true <= HIGH:
        return calibration, None, true
    idata = calibration.sample(chains=1, cores=1, draws=600, until_converged=False, progressbar=False)
    barrier = read_result(idata).assessment.barrier
    return calibration, idata, case.divergence(z, case.grid(z, 4.0, 45), calibration.emulator, barrier)


def trial(name, seed):
    calibration, idata, true = calibrated(CASES[name], seed)
    if idata is None:
        return {"true": true}
    figures = ac.summary(calibration.verify(idata, progressbar=False)).figures
    return {"true": true, "measured": figures["kl_measured"], "estimate": figures["kl_estimate"]}
