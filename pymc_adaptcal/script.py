"""A script with no `__main__` guard would be run again by every process that is spawned from it."""

import inspect
import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import CodeType


def refuse_second_start() -> None:
    """Raise in a new process that is still importing its parent's script."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise RuntimeError(
            "A new process has imported the script again, and would repeat its runs. Put the calibration under "
            '`if __name__ == "__main__":`.'
        )


@contextmanager
def script_hidden() -> Iterator[None]:
    """Keep processes that start in the block from importing a script that has no guard.

    They do not need it, since simulators and samplers reach them by cloudpickle.
    """
    main = sys.modules["__main__"]
    frame = inspect.currentframe()
    unguarded = False
    while frame:
        if frame.f_globals is vars(main) and frame.f_code.co_name == "<module>":
            unguarded = not _asks_its_name(frame.f_code)
        frame = frame.f_back
    if not unguarded:
        yield
        return
    # multiprocessing leaves a main module of this name alone.
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _asks_its_name(code: CodeType) -> bool:
    return any(
        _asks_its_name(constant) if isinstance(constant, CodeType) else constant in ("__main__", "__mp_main__")
        for constant in code.co_consts
    )
