"""The plots of a result."""

from pymc_adaptcal.report.plots.convergence import plot_convergence
from pymc_adaptcal.report.plots.design import plot_design
from pymc_adaptcal.report.plots.field import plot_field
from pymc_adaptcal.report.plots.fit import plot_fit
from pymc_adaptcal.report.plots.forecast import plot_forecast
from pymc_adaptcal.report.plots.sensitivity import plot_sensitivity
from pymc_adaptcal.report.plots.validation import plot_validation
from pymc_adaptcal.report.plots.worth import plot_worth

__all__ = [
    "plot_convergence",
    "plot_design",
    "plot_field",
    "plot_fit",
    "plot_forecast",
    "plot_sensitivity",
    "plot_validation",
    "plot_worth",
]
