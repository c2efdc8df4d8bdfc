"""The sampler on long curved ridges, once the emulator is resolved. Each line is kept, so a study can be resumed.

python benchmarks/ridges.py ../shared/yardstick --seeds 10 --record ridges.txt
"""

import argparse
import logging
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import pymc_adaptcal as ac


def exponentials(problems, seed):
    """Two decays and a constant. The slower one trades off against the constant, and against the faster."""

    def curve(x, theta):
        a, fast, b, slow, constant = theta.T[:, :, None]
        return a * np.exp(-fast * x[:, 0]) + b * np.exp(-slow * x[:, 0]) + constant

    x = np.linspace(0.05, 5, 40)[:, None]
    z = curve(x, np.array([[1, 2, 1, 0.6, 0.3]]))[0] + np.random.default_rng(seed).normal(0, 0.01, 40)
    box = {"a": (0.05, 3), "fast": (1, 6), "b": (0.05, 3), "slow": (0.05, 1), "constant": (-1, 1)}
    return problems.Problem("exponentials", curve, x, z, 0.01, box, 100)


def trial(problem, seed, draws):
    calibration = ac.Calibration(score.build(problem)[0], random_seed=seed)
    calibration.run(problem.budget, tol=0.003, progressbar=False)
    start = time.process_time()
    idata = calibration.sample(draws=draws, progressbar=False, cores=1)
    seconds, report = time.process_time() - start, ac.summary(idata)
    distance, f = problems.worst_ks(problem.reference, score.draws(idata, problem.box)), report.figures
    return (
        f"{'right' if distance < 0.1 and f['divergences'] < 0.01 else 'WRONG'} ks {distance:.3f} "
        f"divergent {f['divergences']:.1%} ess {f['ess']:.0f} kl_estimate {f['kl_estimate']:.2g} "
        f"runs {f['runs']['ok']} sampling {seconds:.0f} s {[doubt.code for doubt in report.doubts]}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--record", type=Path, default=Path("ridges.txt"))
    args = parser.parse_args()
    sys.path.insert(0, args.yardstick)
    import problems
    import score

    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    args.record.touch()
    rat43 = replace(problems.rat43(), budget=100)
    for seed in range(args.seeds):
        for problem in (rat43, exponentials(problems, seed)):
            if (label := f"{problem.name} seed {seed}:") not in args.record.read_text():
                with args.record.open("a") as record:
                    print(label, trial(problem, seed, args.draws), file=record)
    print(args.record.read_text(), end="")
