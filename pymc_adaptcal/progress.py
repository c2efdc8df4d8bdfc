"""What the user is told while the loop runs."""

import logging
import math
import sys
import warnings
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_adaptcal.spec.run import History, Run, Step
from pymc_adaptcal.wording import reason

_log = logging.getLogger("pymc_adaptcal")
if _log.level == logging.NOTSET:
    _log.setLevel(logging.INFO)
_runs = _log.getChild("runs")


def say(message: str) -> None:
    """Log a message, or print it if the program has not set up logging."""
    if _log.hasHandlers():
        _log.info(message)
    elif _log.isEnabledFor(logging.INFO):
        print(message, file=sys.stderr)


def log_run(run: Run, history: History, unasked: bool = False) -> None:
    """One line for a run that has ended. If the program has not set up logging, it is written only if `unasked`."""
    if not _runs.isEnabledFor(logging.INFO) or not (unasked or _runs.hasHandlers()):
        return
    ended = {"ok": "ok", "failed": "failed", "timeout": "timed out"}[run.status]
    took = "" if math.isnan(run.seconds) else f" after {run.seconds:.2f} s"
    known = [step for step in history.steps if not math.isnan(step.best_misfit)]
    state = [f"{_spent(history):g} spent", *(_figures(known[-1]) if known else ())]
    line = f"Run {run.id} of {run.simulator}{' (coarse)' * (run.level == 'coarse')} {ended}{took}; {', '.join(state)}"
    if run.status == "failed" and run.message.strip():
        line += f"; {reason(run.message)}"
    if _runs.hasHandlers():
        _runs.info(line)
    else:
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        handler.handle(logging.makeLogRecord({"msg": line}))


class Bar(Progress):
    """The budget's progress bar, which draws nothing unless `shown`. It is `unseen` where it cannot move."""

    def __init__(self, budget: float, shown: bool) -> None:
        figures = TextColumn("{task.fields[failed]}{task.fields[figures]}")
        spent = TextColumn("{task.completed:g}/{task.total:g}", style="progress.download")
        columns = "Simulator runs", BarColumn(20), spent, TimeElapsedColumn(), figures
        super().__init__(*columns, console=Console(quiet=not shown), disable=not shown, refresh_per_second=2)
        self.unseen = shown and not (self.console.is_interactive or self.console.is_jupyter)
        if shown and self.console.is_jupyter and not find_spec("ipywidgets"):
            say("Progress bars need ipywidgets in a notebook: pip install ipywidgets")
            # rich would repeat that advice at every refresh, of this bar and of PyMC's.
            warnings.filterwarnings("ignore", message='install "ipywidgets"')
        self._task = self.add_task("", total=budget, failed="", figures="")

    def count(self, history: History) -> None:
        failed = f"{len(history.failures)} failed  " if history.failures else ""
        self.update(self._task, completed=_spent(history), failed=failed)

    def show(self, step: Step) -> None:
        self.update(self._task, figures="  ".join(_figures(step)))


def _spent(history: History) -> float:
    """What the attempts that have ended took from the budget."""
    return history.spent - sum(run.price for run in history.pending if run.cost)


def _figures(step: Step) -> list[str]:
    figures = {"misfit": step.best_misfit, "KL": step.kl_estimate}
    return [f"{name} {value:.3g}" for name, value in figures.items() if not math.isnan(value)]
