"""Who is responsible for a pending run."""

import os
import socket

import psutil

ASKER = "ask"
"""The owner of runs that `ask` handed out. No loop ever takes them over."""


def this_process() -> str:
    return _name(psutil.Process())


def is_abandoned(owner: str | None) -> bool:
    """Whether a loop that starts now should launch this owner's pending runs again.

    A process on another machine cannot be seen from here. It is taken to be gone, as it is when a
    scheduler restarts the job on another node.
    """
    if owner == ASKER:
        return False
    if owner is None or (pid := int(owner.split(":")[-2])) == os.getpid():
        return True
    try:
        process = psutil.Process(pid)
        return _name(process) != owner or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True


def _name(process: psutil.Process) -> str:
    # The start time tells a process from a later one that was given the same id.
    return f"{socket.gethostname()}:{process.pid}:{process.create_time():.0f}"
