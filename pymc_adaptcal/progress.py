"""What the user is told while the loop runs."""

import logging
import math
import sys
import warnings
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_adaptcal.spec.run import History, Step

_log = logging.getLogger("pymc_adaptcal")
if _log.level == logging.NOTSET:
    _log.setLevel(logging.INFO)


def say(message: str) -> None:
    """Log a message, or print it if the program has not set up logging."""
    if _log.hasHandlers():
        _log.info(message)
    elif _log.isEnabledFor(logging.INFO):
        print(message, file=sys.stderr)


def counted(count: int, noun: str = "run") -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class Bar(Progress):
    """The budget's progress bar, which draws nothing unless `shown`."""

    def __init__(self, budget: int, shown: bool) -> None:
        figures = TextColumn("{task.fields[failed]}{task.fields[figures]}")
        columns = "Simulator runs", BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), figures
        super().__init__(*columns, console=Console(quiet=not shown), disable=not shown, refresh_per_second=2)
        if shown and self.console.is_jupyter and not find_spec("ipywidgets"):
            say("Progress bars need ipywidgets in a notebook: pip install ipywidgets")
            # Or rich would repeat that at every refresh, of this bar and of PyMC's.
            warnings.filterwarnings("ignore", message='install "ipywidgets"')
        self._task = self.add_task("", total=budget, failed="", figures="")

    def count(self, history: History) -> None:
        done = sum(run.cost - (run.status == "pending") for run in history.runs)
        failed = f"{len(history.failures)} failed  " if history.failures else ""
        self.update(self._task, completed=done, failed=failed)

    def show(self, step: Step) -> None:
        figures = {"misfit": step.best_misfit, "KL": step.kl_estimate}
        text = "  ".join(f"{name} {value:.3g}" for name, value in figures.items() if not math.isnan(value))
        self.update(self._task, figures=text)
