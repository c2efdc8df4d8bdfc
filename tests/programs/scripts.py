"""Small programs that run on every system."""

import sys

import numpy as np

import pymc_adaptcal as ac

# On Windows, a virtual environment's python.exe only launches this one, and would stand between parent and child.
PYTHON = [sys._base_executable, "-I", "-S", "-c"]
ECHO = [*PYTHON, "import sys; print(*sys.argv[1:])"]
LINES = [*PYTHON, "import sys; print(*sys.argv[1:], sep=chr(10))"]
CAT = [*PYTHON, "print(open('in.txt').read())"]
_PRELUDE = """import os, sys, time
a, b = sys.argv[1:]
def write(path, *words, mode="w"):
    with open(path, mode) as file:
        print(*words, file=file)
"""


def printed(directory):
    return np.loadtxt(directory / "stdout.txt")


def out(directory):
    return np.loadtxt(directory / "out.txt")


def script(code="print(a, b, 0, 0, 0)", **options):
    """The code has the parameters as the strings `a` and `b`, and `write`, which prints to a file."""
    return ac.Command([*PYTHON, _PRELUDE + code, "{{ a }}", "{{ b }}"], **{"parse": printed, **options})


def kept(workdir):
    return sorted(path.name[:8] + path.name[17:] for path in workdir.iterdir())
