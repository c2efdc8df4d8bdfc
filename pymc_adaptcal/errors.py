"""The package's own errors and warnings."""

import sys
import warnings
from itertools import takewhile
from traceback import walk_stack


class SimulatorError(RuntimeError):
    """Too few simulator runs succeeded to go on."""


class StoreError(RuntimeError):
    """The run store cannot be read or written."""


class CalibrationWarning(UserWarning):
    """The result should not be trusted yet. The message says what to do."""


def warn(message: str, category: type[Warning] = CalibrationWarning) -> None:
    """Warn at the line that called the package. Python shows a warning only once for each line that it blames."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    depth = len(list(takewhile(lambda name: name.partition(".")[0] == __package__, modules)))
    warnings.warn(message, category, stacklevel=depth + 1)
