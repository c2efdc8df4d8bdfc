"""The command as a shell finds it."""

import os
import re
import shutil
import subprocess
import sys

import arviz as az
import numpy as np
import pytest

import pymc_adaptcal as ac
from tests.shell import ROOT, blocks, run

pytestmark = pytest.mark.slow

SBATCH = """#!/bin/sh
for task in $(seq "${2#--array=1-}"); do SLURM_ARRAY_TASK_ID=$task sh "$3" & done
wait
"""


@pytest.mark.skipif(not (shutil.which("sh") and shutil.which("awk")), reason="needs sh and awk")
def test_the_manuals_array_job_calibrates_with_50_answers_at_once(tmp_path):
    page = ROOT / "docs" / "how-to" / "command-line.md"
    files = {
        "sbatch": SBATCH,
        "python": f'#!/bin/sh\nexec "{sys.executable}" "$@"',
        "adaptcal": '#!/bin/sh\nexec python -m pymc_adaptcal.cli "$@"',
    }
    for block in blocks(page, "py") + blocks(page, "sh")[1:]:
        files[re.search(r"^# (\w+\.\w+)$", block, re.MULTILINE)[1]] = block
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    run("sh", "calibrate.sh", cwd=tmp_path, env=env)

    def growth(rate, capacity):
        return capacity[..., None] / (1 + (capacity[..., None] - 1) * np.exp(-rate[..., None] * np.arange(1, 6)))

    runs = ac.Store(tmp_path / "runs.db").runs
    assert [each.status for each in runs] == ["failed" if each.params["rate"] > 1.8 else "ok" for each in runs]
    assert len(runs) == 54
    for each in runs:
        assert each.status == "failed" or np.allclose(each.output, growth(*each.theta), rtol=3e-3)  # Euler's error.
    grid = np.meshgrid(np.linspace(0.7, 1.1, 200), np.linspace(8, 12, 200))
    weights = np.exp(-0.5 * (((growth(*grid) - [2.2, 3.9, 6.3, 8.0, 9.1]) / 0.1) ** 2).sum(-1))
    posterior = az.from_netcdf(str(tmp_path / "result.nc"))["posterior"]
    for name, values in zip(("rate", "capacity"), grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        # 400 effective draws leave 0.05 sd in the mean, and 4% in the sd.
        assert float(posterior[name].mean()) == pytest.approx(mean, abs=0.25 * sd)
        assert float(posterior[name].std()) == pytest.approx(sd, rel=0.2)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "the step is unstable" in report and "can be used" in report


def test_it_works_from_a_wheel(simple, tmp_path):
    uv, site = pytest.importorskip("uv").find_uv_bin(), tmp_path / "installed"
    run(uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
    run(uv, "pip", "install", "--python", sys.executable, "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    command = shutil.which("adaptcal", path=site / "bin")
    assert ac.__version__ in run(command, "--version", **options)
    run(command, "tell", simple, "-", input="id,y[0],y[1],y[2]\n0,1,2,3", **options)
    assert "1 ok, 2 pending" in run(command, "status", simple, **options)
    options["env"]["PYTHONVERBOSE"] = "1"
    imports = subprocess.run([command, "--version"], capture_output=True, text=True, **options).stderr
    assert str(site / "pymc_adaptcal" / "cli") in imports and str(ROOT / "pymc_adaptcal") not in imports
