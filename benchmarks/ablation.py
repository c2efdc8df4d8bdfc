"""What each of the design's heuristics buys: the score at a small budget, with one switched off at a time.

python benchmarks/ablation.py ../shared/yardstick --problems rat43 lynx --seeds 3
"""

import argparse
import json
import logging
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yardstick

import pymc_adaptcal as ac
from pymc_adaptcal import settings

OFF = {
    "nothing": {},
    "local start": {"FIRST_STEP": 0.0},
    "trust region": {"TRUST_RADIUS": 100.0, "POOR_STEP": -np.inf},
    "steep directions": {"STEEPNESS_POWER": 0.0},
    "own lengths": {"LENGTH_SD": 1e-3},
    "warps": {"WARP_SD": 0.0},
    "weighted evidence": {"FOCUS_POWER": 0.0},
    "bent draws": {"BENDS": 0},
    "shrunk candidates": {"STRETCHES": (0.0,)},
    "fresh searches": {"SEARCH_GROWTH": 1e9},
}
RUNS_PER_PARAMETER = 4.5


def score(problem, seed):
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed)
    calibration.run(round(RUNS_PER_PARAMETER * len(problem.box)), progressbar=False)
    return yardstick.score(problem, yardstick.particles(calibration))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick", type=Path, help="the folder of problems.py")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    logging.disable()
    problems, path = yardstick.load(args.yardstick), yardstick.RESULTS / "ablation.json"
    done = json.loads(path.read_text()) if path.exists() else {}
    for label, changes in OFF.items():
        cells = []
        for name in args.problems or problems:
            keys = [f"{label}/{name}/{seed}" for seed in range(args.seeds)]
            for seed, key in enumerate(keys):
                if key not in done:
                    with patch.multiple(settings, **changes) if changes else nullcontext():
                        done[key] = score(problems[name], seed)
                    path.write_text(json.dumps(done))
            cells.append(f"{name} {np.median([done[key] for key in keys]):.2g}")
        print(f"Without {label}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
