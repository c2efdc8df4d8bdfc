"""Who is responsible for a pending run."""

import itertools
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from pymc_adaptcal import system

ASKER = "ask"
"""The owner of runs that `ask` handed out. No loop ever takes them over."""

_NUMBERS = itertools.count()
# The loops that are running in this process, each with the number of stop requests that came before it.
_LOOPS: dict[str, int] = {}


def this_process() -> str:
    return _name(psutil.Process())


@contextmanager
def new_loop(stops: int) -> Iterator[str]:
    """An owner that is alive during the block."""
    _LOOPS[owner := f"{this_process()}#{next(_NUMBERS)}"] = stops
    try:
        yield owner
    finally:
        del _LOOPS[owner]


def was_stopped(owner: str | None, stops: int) -> bool:
    """Whether it is a loop of this process, and a stop request has come since it began."""
    return _LOOPS.get(owner or "", stops) != stops


def is_alive(owner: str | None) -> bool:
    """Whether it is a loop that is still running.

    A process on another machine cannot be seen from here. It is taken to be gone, as it is when a
    scheduler restarts the job on another node.
    """
    if owner is None or owner == ASKER:
        return False
    name = owner.partition("#")[0]
    if (pid := int(name.split(":")[-2])) == os.getpid():
        return owner in _LOOPS
    try:
        process = psutil.Process(pid)
        return name in (_name(process), _name_by_clock(process)) and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, OSError):
        return False


def is_abandoned(owner: str | None) -> bool:
    """Whether a loop that starts now should launch this owner's pending runs again."""
    return owner != ASKER and not is_alive(owner)


def _name(process: psutil.Process) -> str:
    """The start time tells a process from a later one that was given the same id."""
    return f"{socket.gethostname()}:{process.pid}:{system.start_time(process)}"


def _name_by_clock(process: psutil.Process) -> str:
    """Loops of releases before 0.4 go by this name on Linux too."""
    return f"{socket.gethostname()}:{process.pid}:{process.create_time():.0f}"
