"""Bayesian calibration of expensive simulators inside PyMC models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_adaptcal.calibration import Calibration, calibrate
    from pymc_adaptcal.design.improvement import expected_improvement
    from pymc_adaptcal.design.paper import EI
    from pymc_adaptcal.emulator import GP, Emulator
    from pymc_adaptcal.errors import CalibrationWarning, SimulatorError, StoreError
    from pymc_adaptcal.model.graph.exact import exact_model
    from pymc_adaptcal.model.graph.simulator import Simulator
    from pymc_adaptcal.posterior.divergence import kl_divergence
    from pymc_adaptcal.programs.command import Command
    from pymc_adaptcal.programs.umbridge import UMBridge
    from pymc_adaptcal.report.plots import plot_convergence, plot_design, plot_fit, plot_validation
    from pymc_adaptcal.report.reuse import predict, surrogate_model
    from pymc_adaptcal.report.summary import summary
    from pymc_adaptcal.report.validation import validate
    from pymc_adaptcal.spec.run import Run

# Names load on first use, so that a worker can import the package without importing PyMC.
_HOMES = {
    "Calibration": "calibration",
    "CalibrationWarning": "errors",
    "Command": "programs.command",
    "EI": "design.paper",
    "Emulator": "emulator",
    "GP": "emulator",
    "Run": "spec.run",
    "Simulator": "model.graph.simulator",
    "SimulatorError": "errors",
    "StoreError": "errors",
    "UMBridge": "programs.umbridge",
    "calibrate": "calibration",
    "exact_model": "model.graph.exact",
    "expected_improvement": "design.improvement",
    "kl_divergence": "posterior.divergence",
    "plot_convergence": "report.plots",
    "plot_design": "report.plots",
    "plot_fit": "report.plots",
    "plot_validation": "report.plots",
    "predict": "report.reuse",
    "summary": "report.summary",
    "surrogate_model": "report.reuse",
    "validate": "report.validation",
}

__all__ = [
    "EI",
    "GP",
    "Calibration",
    "CalibrationWarning",
    "Command",
    "Emulator",
    "Run",
    "Simulator",
    "SimulatorError",
    "StoreError",
    "UMBridge",
    "calibrate",
    "exact_model",
    "expected_improvement",
    "kl_divergence",
    "plot_convergence",
    "plot_design",
    "plot_fit",
    "plot_validation",
    "predict",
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
