"""A pytest plug-in that fails a test in which the package causes a deprecation or future warning.

Filters go by the line that a warning names, which many libraries leave as their own, and an error raised for it
could be caught by a fallback. So this goes by the stack. What one library causes in another is not ours to mend.
"""

import sys
import traceback
import warnings
from contextlib import contextmanager

import pytest

PACKAGE = "pymc_adaptcal"
_WRAPPERS = {__name__.partition(".")[0], "warnings", "_py_warnings", "functools", "contextlib"}


@contextmanager
def caused_by(package):
    """Collects the deprecations that `package` raises, or meets in a library that it calls itself."""

    def show(message, category, filename, lineno, *rest):
        if issubclass(category, FutureWarning) or any("Deprecation" in kind.__name__ for kind in category.__mro__):
            stack = [(f.f_globals.get("__name__", ""), line) for f, line in traceback.walk_stack(sys._getframe(1))]
            stack = [(module, line) for module, line in stack if module.partition(".")[0] not in _WRAPPERS]
            library = stack[0][0].partition(".")[0]
            callers = [place for place in stack if library == package or place[0].partition(".")[0] != library]
            module, line = (callers or stack)[0]
            if module.partition(".")[0] == package:
                found.append(f"{module}:{line}: {category.__name__}: {message}")
        shown(message, category, filename, lineno, *rest)

    found, shown = [], warnings.showwarning
    warnings.showwarning = show
    try:
        yield found
    finally:
        warnings.showwarning = shown


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with caused_by(PACKAGE) as found:
        result = yield
    if found:
        pytest.fail("\n".join(dict.fromkeys(found)), pytrace=False)
    return result


pytest_runtest_setup = pytest_runtest_call
