"""A lithium-ion cell discharged at three rates, by PyBaMM's Doyle–Fuller–Newman model. The data are made up.

    pip install ".[pybamm]"
    python examples/battery.py

Each curve ends at the cut-off voltage, so `partial=True`. The rates are members of one solver, by `each`.
The single-particle model, which leaves out the electrolyte, is the `coarse` one.
"""

import os
from functools import cache, partial

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

CURRENTS = np.array([2.5, 5.0, 7.5])  # Amperes: C/2, 1C and 1.5C.
CHARGE = np.linspace(0.1, 5.4, 54)  # Ampere-hours drawn. No cell gets to the end.
INPUTS = {
    "anode_diffusivity": "Negative particle diffusivity [m2.s-1]",
    "cathode_diffusivity": "Positive particle diffusivity [m2.s-1]",
    "anode_share": "Negative electrode active material volume fraction",
    "cathode_share": "Positive electrode active material volume fraction",
    "resistance": "Contact resistance [Ohm]",
    "current": "Current function [A]",
}
TRUTH = {
    "anode_diffusivity": 2.5e-14,
    "cathode_diffusivity": 5e-15,
    "anode_share": 0.72,
    "cathode_share": 0.68,
    "resistance": 0.012,
}


@cache
def cell(physics):
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(INPUTS.values(), "[input]"))
    model = getattr(pybamm.lithium_ion, physics)({"contact resistance": "true"})
    return pybamm.Simulation(model, parameter_values=values, solver=pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-8))


def discharge(physics, charge, **inputs):
    """The voltage at each charge drawn, for as long as it stays above the cut-off."""
    seconds = 3600 * charge / inputs["current"]
    solution = cell(physics).solve([0, seconds[-1]], inputs={INPUTS[name]: value for name, value in inputs.items()})
    return solution["Voltage [V]"](seconds[seconds <= solution.t[-1]])


def measurements():
    """The rate, the row of `CHARGE` and the voltage of each reading above 3 V."""
    curves = [discharge("DFN", CHARGE, current=current, **TRUTH) for current in CURRENTS]
    rate, row, volts = np.array([(i, j, v) for i, curve in enumerate(curves) for j, v in enumerate(curve) if v > 3]).T
    return rate.astype(int), row.astype(int), volts + np.random.default_rng(0).normal(0, 0.005, len(volts))


def build():
    rate, row, volts = measurements()
    with pm.Model(coords={"current": CURRENTS, "charge": CHARGE}) as model:
        params = [
            pm.LogNormal("anode_diffusivity", np.log(3.3e-14), 0.5),
            pm.LogNormal("cathode_diffusivity", np.log(4e-15), 0.5),
            pm.Uniform("anode_share", 0.6, 0.8),
            pm.Uniform("cathode_share", 0.55, 0.75),
            pm.Uniform("resistance", 0.0, 0.03),
        ]
        voltage = ac.Simulator(
            "voltage",
            partial(discharge, "DFN"),
            params,
            x=CHARGE,
            each={"current": CURRENTS},
            partial=True,
            coarse=ac.Coarse(partial(discharge, "SPM"), cost=0.1),
            dims=("current", "charge"),
        )
        pm.Normal("measured", voltage[rate, row], pm.HalfNormal("noise", 0.02), observed=volts)
    return model


if __name__ == "__main__":
    calibration = ac.Calibration(build(), random_seed=1).run(40, tol=0.05)
    print(ac.summary(calibration.verify(calibration.sample(), runs=12)))
    print("The data were made with", TRUTH, "and noise 0.005.")
