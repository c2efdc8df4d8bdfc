"""Bayesian calibration of expensive simulators inside PyMC models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_adaptcal.calibration import Calibration
    from pymc_adaptcal.design.improvement import expected_improvement
    from pymc_adaptcal.design.paper import EI
    from pymc_adaptcal.emulator import GP, Emulator
    from pymc_adaptcal.errors import CalibrationWarning, SimulatorError, StoreError
    from pymc_adaptcal.forecasting import forecast
    from pymc_adaptcal.model.discrepancy.variable import Discrepancy
    from pymc_adaptcal.model.graph.exact import exact_model
    from pymc_adaptcal.model.graph.simulator import Coarse, Output, Simulator
    from pymc_adaptcal.one_call import calibrate
    from pymc_adaptcal.pest import from_pest
    from pymc_adaptcal.posterior.divergence import kl_divergence
    from pymc_adaptcal.programs.command import Command
    from pymc_adaptcal.programs.umbridge import UMBridge
    from pymc_adaptcal.report.evidence import evidence
    from pymc_adaptcal.report.plots import (
        plot_convergence,
        plot_design,
        plot_field,
        plot_fit,
        plot_forecast,
        plot_sensitivity,
        plot_validation,
        plot_worth,
    )
    from pymc_adaptcal.report.prediction import predict
    from pymc_adaptcal.report.reuse import surrogate_model
    from pymc_adaptcal.report.sensitivity import sensitivity
    from pymc_adaptcal.report.summary import summary
    from pymc_adaptcal.report.validation import validate
    from pymc_adaptcal.report.worth import data_worth
    from pymc_adaptcal.spec.run import Run
    from pymc_adaptcal.store.store import Store

__version__ = "0.4.0"

# Names load on first use, so that a worker can import the package without importing PyMC.
_HOMES = {
    "Calibration": "calibration",
    "CalibrationWarning": "errors",
    "Coarse": "model.graph.simulator",
    "Command": "programs.command",
    "Discrepancy": "model.discrepancy.variable",
    "EI": "design.paper",
    "Emulator": "emulator",
    "GP": "emulator",
    "Output": "model.graph.simulator",
    "Run": "spec.run",
    "Simulator": "model.graph.simulator",
    "SimulatorError": "errors",
    "Store": "store.store",
    "StoreError": "errors",
    "UMBridge": "programs.umbridge",
    "calibrate": "one_call",
    "data_worth": "report.worth",
    "evidence": "report.evidence",
    "exact_model": "model.graph.exact",
    "expected_improvement": "design.improvement",
    "forecast": "forecasting",
    "from_pest": "pest",
    "kl_divergence": "posterior.divergence",
    "plot_convergence": "report.plots",
    "plot_design": "report.plots",
    "plot_field": "report.plots",
    "plot_fit": "report.plots",
    "plot_forecast": "report.plots",
    "plot_sensitivity": "report.plots",
    "plot_validation": "report.plots",
    "plot_worth": "report.plots",
    "predict": "report.prediction",
    "sensitivity": "report.sensitivity",
    "summary": "report.summary",
    "surrogate_model": "report.reuse",
    "validate": "report.validation",
}

__all__ = [
    "EI",
    "GP",
    "Calibration",
    "CalibrationWarning",
    "Coarse",
    "Command",
    "Discrepancy",
    "Emulator",
    "Output",
    "Run",
    "Simulator",
    "SimulatorError",
    "Store",
    "StoreError",
    "UMBridge",
    "calibrate",
    "data_worth",
    "evidence",
    "exact_model",
    "expected_improvement",
    "forecast",
    "from_pest",
    "kl_divergence",
    "plot_convergence",
    "plot_design",
    "plot_field",
    "plot_fit",
    "plot_forecast",
    "plot_sensitivity",
    "plot_validation",
    "plot_worth",
    "predict",
    "sensitivity",
    "summary",
    "surrogate_model",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
