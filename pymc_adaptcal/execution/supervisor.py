"""Runs one external program and notes how it ended, whether or not the driver is still there.

This file is started as a script, as the leader of a new session. It reads its orders as JSON on stdin.
It imports little, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import psutil

RECEIPT = ".exit.json"
STOP = ".stop"
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
GRACE = 5.0
"""Seconds between SIGTERM and SIGKILL, in which a program can end its remote jobs and return its licence."""


def end_family(leader: "psutil.Process") -> None:
    """End a session's leader, the other members and all their descendants, except for the caller.

    The leader must be alive or have only just died, since its id may pass to another session in time.
    """
    import psutil

    def send(number: int, family: set[psutil.Process]) -> None:
        # Parents go first. One that saw its child die would go on, and report a result or skip its clean-up.
        for process in sorted(family, key=lambda process: (process != leader, process.create_time(), process.pid)):
            with suppress(psutil.Error):
                process.send_signal(number)  # psutil refuses a pid that now belongs to another process.

    family = _family(leader, {leader})
    deadline = time.monotonic() + GRACE
    pause = 0.005
    send(signal.SIGTERM, family)
    while family and time.monotonic() < deadline:
        time.sleep(pause := min(2 * pause, 0.2))
        family = _family(leader, family)
    killed: set[psutil.Process] = set()
    while family:  # A process may start another before it dies.
        send(getattr(signal, "SIGKILL", signal.SIGTERM), family)
        killed |= family
        family = _family(leader, family) - killed


def _family(leader: "psutil.Process", known: "set[psutil.Process]") -> "set[psutil.Process]":
    """Those that live of the leader's session, of the `known`, and of their descendants, except for the caller."""
    import psutil

    roots = list(known)
    found = set()
    alive = set()
    if hasattr(os, "getsid") and (leader.is_running() or not psutil.pid_exists(leader.pid)):
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                roots += [psutil.Process(pid)] if os.getsid(pid) == leader.pid else []
    for root in roots:
        with suppress(psutil.Error):
            if root not in found and root.is_running():
                found |= {root, *root.children(recursive=True)}
    for process in found:
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.status() != psutil.STATUS_ZOMBIE:
                process.create_time()  # psutil caches this, so it is known after the process ends.
                alive.add(process)
    return alive


def end_own_family() -> None:
    import psutil

    end_family(psutil.Process())


def supervise(
    folder: str, args: list[str], env: dict[str, str], timeout: float | None, parent: int | None, inputs: dict[str, int]
) -> dict | None:
    """How the program ended, or None if it was stopped from outside. It does not outlive `parent`.

    The code is None after a timeout. `inputs` are the times of the deck's files.
    """
    ended = threading.Event()
    terminated = []
    signal.signal(signal.SIGTERM, lambda *_: terminated.append(True))
    start = time.monotonic()
    with open(os.path.join(folder, STDOUT), "wb") as stdout, open(os.path.join(folder, STDERR), "wb") as stderr:
        program = subprocess.Popen(
            args, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, process_group=0
        )

    def await_program() -> None:
        program.wait()
        ended.set()

    threading.Thread(target=await_program, daemon=True).start()
    while not ended.wait(0.1):
        if terminated or os.path.exists(os.path.join(folder, STOP)) or parent not in (None, os.getppid()):
            end_own_family()
            return None
        if timeout is not None and time.monotonic() - start > timeout:
            end_own_family()
            return {"code": None, "seconds": timeout}
    seconds = time.monotonic() - start
    with suppress(OSError):  # What it left in the background could change the output under `parse`.
        os.killpg(program.pid, 0)
        end_own_family()
    if program.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM):
        time.sleep(0.5)  # A scheduler signals all of a job's processes, and this one may be next.
    untouched = []
    for name, written in inputs.items():
        with suppress(OSError):
            if os.stat(os.path.join(folder, name)).st_mtime_ns == written:
                untouched.append(name)
    return None if terminated else {"code": program.returncode, "seconds": seconds, "untouched": untouched}


if __name__ == "__main__":
    orders = json.load(sys.stdin)
    if receipt := supervise(**orders):
        with open(os.path.join(orders["folder"], RECEIPT), "w") as file:
            json.dump(receipt, file)
