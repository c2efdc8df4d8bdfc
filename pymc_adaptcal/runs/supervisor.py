"""Runs one external program and notes how it ended, whether or not the driver is still there.

This file is started as a script, in the run's folder and as the leader of a new session. It reads its
orders as JSON on stdin. It imports little, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

RECEIPT = ".exit.json"
STOP = ".stop"
STDOUT = "stdout.txt"
STDERR = "stderr.txt"


def kill_family(leader: int) -> None:
    """Kill a session's leader, the other members and all their descendants, except for the caller."""
    import psutil

    def is_member(pid: int) -> bool:
        try:
            return pid == leader or os.getsid(pid) == leader
        except (OSError, AttributeError):  # The process is gone, or the system has no sessions.
            return False

    killed = {os.getpid()}
    while True:  # A process may start another before it dies.
        family = set()
        for pid in filter(is_member, psutil.pids()):
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                family |= {process, *process.children(recursive=True)}
        family = {process for process in family if process.pid not in killed}
        if not family:
            return
        for process in family:
            killed.add(process.pid)
            with suppress(psutil.Error):
                process.kill()


def supervise(args: list[str], env: dict[str, str], timeout: float | None, parent: int | None) -> dict | None:
    """How the program ended, or None if it was stopped from outside. It does not outlive `parent`."""
    ended, terminated = threading.Event(), []
    signal.signal(signal.SIGTERM, lambda *_: terminated.append(True))
    start = time.monotonic()
    with open(STDOUT, "wb") as stdout, open(STDERR, "wb") as stderr:
        try:
            program = subprocess.Popen(
                args, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, process_group=0
            )
        except OSError as error:
            return {"error": str(error), "seconds": 0.0}

    def await_program() -> None:
        program.wait()
        ended.set()

    threading.Thread(target=await_program, daemon=True).start()
    while not ended.wait(0.1):
        if terminated or os.path.exists(STOP) or parent not in (None, os.getppid()):
            kill_family(os.getpid())
            return None
        if timeout is not None and time.monotonic() - start > timeout:
            kill_family(os.getpid())
            return {"timeout": timeout, "seconds": timeout}
    seconds = time.monotonic() - start
    with suppress(OSError):  # What it left in the background could change the output under `parse`.
        os.killpg(program.pid, signal.SIGKILL)
    return None if terminated and program.returncode else {"code": program.returncode, "seconds": seconds}


if __name__ == "__main__":
    if receipt := supervise(**json.load(sys.stdin)):
        with open(RECEIPT, "w") as file:
            json.dump(receipt, file)
