"""The simulation study of Damblin et al. (2018), through the public interface.

    python benchmarks/paper_study.py --size quick
    python benchmarks/paper_study.py --size paper --workers 8

Each finished design is saved, so the same command resumes after an interruption, and a larger size reuses
the designs of a smaller one. The figures and a table of the findings go into the same folder.
"""

import argparse
import itertools
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import paper_figures
import paper_problems
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

# The paper's numbering: a strategy, or None for a one-shot design, and the kind of maximin start.
DESIGNS = {
    1: (None, "box"),
    2: (None, "sites"),
    3: ("direct", "sites"),
    4: ("A", "box"),
    5: ("A", "sites"),
    6: ("B", "box"),
    7: ("B", "sites"),
    8: ("C", "box"),
    9: ("C", "sites"),
}

GRIDS = [
    {"tau": np.array(list(itertools.product(np.linspace(first, last, count), repeat=3)))}
    for first, last, count in [(0.0, 1.0, 6), (0.1, 0.9, 5), (0.05, 0.85, 5), (0.15, 0.95, 5)]
]

PROBLEMS = {
    "three-sites": partial(paper_problems.two_dimensional, [0.1, 0.3, 0.8]),
    "nine-sites": partial(paper_problems.two_dimensional, np.arange(1, 10) / 10),
    "six-d": paper_problems.six_dimensional,
    "marginals": paper_problems.six_dimensional,
}

# Data sets and designs per data set, for the 2-D cases and the 6-D one, then the budgets of the marginals.
SIZES = {
    "quick": ((3, 1), (1, 1), [150]),
    "docs": ((50, 1), (20, 1), [150, 225, 300]),
    "paper": ((50, 50), (50, 10), [150, 225, 300]),
}


class Job(NamedTuple):
    experiment: str
    data_set: int
    design: int
    repeat: int
    budgets: tuple[int, ...]

    def path(self, folder):
        name = f"data{self.data_set}-design{self.design}-repeat{self.repeat}-runs{self.budgets[-1]}.json"
        return folder / self.experiment / name


def jobs(size):
    small, large, budgets = SIZES[size]
    for experiment, designs, (data_sets, repeats), budget in [
        ("three-sites", list(DESIGNS), small, 30),
        ("nine-sites", [d for d in DESIGNS if d != 3], small, 30),
        ("six-d", [1, 2, 7, 9], large, 150),
    ]:
        for data_set, design, repeat in itertools.product(range(data_sets), designs, range(repeats)):
            yield Job(experiment, 1 + data_set, design, repeat, (budget,))
    # Data set 0 has the τ of the paper's pictures.
    for experiment, designs in [("three-sites", [1, 4, 2, 5]), ("nine-sites", [1, 4, 2, 9])]:
        yield from (Job(experiment, 0, design, 0, (30,)) for design in designs)
    yield from (Job("marginals", 0, design, 0, (budget,)) for design in (1, 2) for budget in budgets)
    yield Job("marginals", 0, 9, 0, tuple(budgets))


@lru_cache(maxsize=1)
def load_problem(experiment, data_set):
    return PROBLEMS[experiment](data_set)


def start(job, problem):
    strategy, initial_design = DESIGNS[job.design]
    initial = 12 if len(problem.truth) == 1 else 75
    if strategy is None:
        strategy, initial = "A", job.budgets[0]
    elif job.experiment == "six-d":
        strategy = ac.EI(sites={"B": "variance", "C": "influence"}[strategy], grids=GRIDS)
    return ac.Calibration(
        problem.model,
        strategy=strategy,
        initial=initial,
        initial_design=initial_design,
        emulator=ac.GP.paper(),
        random_seed=np.random.default_rng([job.data_set, job.repeat]),
    )


def measure(job, folder):
    """Build one design, and save its runs and the KL divergence at each budget."""
    began, problem = time.process_time(), load_problem(job.experiment, job.data_set)
    result = job._asdict() | {"kl": [], "marginals": []}
    with threadpool_limits(1), warnings.catch_warnings():
        # Most of these designs are too small to be trusted, which is what the study measures.
        warnings.simplefilter("ignore", ac.CalibrationWarning)
        calibration = start(job, problem)
        for budget in job.budgets:
            calibration.run(budget, progressbar=False)
            size = 4096 if job.experiment == "marginals" else 512
            nodes, actual, surrogate = problem.posteriors(calibration.emulator, size)
            result["kl"].append(paper_problems.divergence(actual, surrogate))
            if job.experiment == "marginals":
                result["marginals"].append([problem.marginals(nodes, mass) for mass in (actual, surrogate)])
    runs = calibration.runs
    result |= {name: runs[name].values.tolist() for name in ("x", "theta", "source") if job.data_set == 0}
    result["seconds"] = time.process_time() - began
    unfinished = job.path(folder).with_suffix(".part")
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    unfinished.write_text(json.dumps(result))
    unfinished.replace(job.path(folder))
    return result


def run(wanted, folder, workers=1):
    """The results of the wanted jobs, doing those that the folder does not hold yet."""
    todo = [job for job in wanted if not job.path(folder).exists()]
    print(f"{len(wanted) - len(todo)} of {len(wanted)} designs are done already.")
    with ProcessPoolExecutor(workers) as pool:
        for result in (pool.map if workers > 1 else map)(partial(measure, folder=folder), todo):
            line = "{experiment}, data set {data_set}, design {design}: KL {kl[0]:.2g} in {seconds:.1f} s"
            print(line.format(**result), flush=True)
    return [json.loads(job.path(folder).read_text()) for job in wanted]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "results" / "paper")
    args = parser.parse_args()
    results = run(list(jobs(args.size)), args.folder, args.workers)
    paper_figures.draw(results, args.folder)
    findings = paper_figures.findings(results)
    (args.folder / "findings.md").write_text(findings, encoding="utf-8")
    print(findings)


if __name__ == "__main__":
    main()
