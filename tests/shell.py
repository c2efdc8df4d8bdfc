"""For tests that run other programs, and the manual's code."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def require(program):
    if not shutil.which(program):
        (pytest.fail if os.environ.get("ADAPTCAL_REQUIRE_PROGRAMS") == "1" else pytest.skip)(f"needs {program} on PATH")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
