"""The figures and tables of the paper's study, from the results of paper_study.py."""

from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, stats

LABELS = {
    1: "one-shot, box",
    2: "one-shot, sites",
    3: "direct EI",
    4: "A, box",
    5: "A, sites",
    6: "B, box",
    7: "B, sites",
    8: "C, box",
    9: "C, sites",
}
TITLES = {"three-sites": "2-D, three sites", "nine-sites": "2-D, nine sites", "six-d": "6-D"}

# The pairs of designs that the paper ranks or calls equal.
COMPARISONS = {
    "three-sites": [(4, 1), (6, 1), (8, 1), (2, 1), (5, 2), (7, 2), (9, 2), (5, 3)],
    "nine-sites": [(2, 1), (5, 4), (7, 6), (9, 8), (6, 4), (7, 5), (8, 4), (9, 5), (8, 6), (9, 7), (9, 2)],
    "six-d": [(2, 1), (7, 2), (9, 2), (9, 7)],
}


def divergences(results, experiment):
    """For each design, one KL divergence per random data set: the mean over its repeated designs."""
    values = defaultdict(lambda: defaultdict(list))
    for result in results:
        if result["experiment"] == experiment and result["data_set"]:
            values[result["design"]][result["data_set"]] += result["kl"]
    return {design: np.array([np.mean(sets[i]) for i in sorted(sets)]) for design, sets in values.items()}


def findings(results):
    """Markdown tables of each design's quartiles, and of the paired comparisons with a sign test."""
    lines = []
    for experiment, title in TITLES.items():
        kl = divergences(results, experiment)
        lines += [f"## {title}", "", "| design | median KL | quartiles |", "| --- | --- | --- |"]
        for design, values in kl.items():
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
            lines.append(f"| {design} ({LABELS[design]}) | {median:.2g} | {low:.2g} to {high:.2g} |")
        lines += ["", "| designs | first is better on | median ratio | p |", "| --- | --- | --- | --- |"]
        for first, second in COMPARISONS[experiment]:
            ratios = kl[first] / kl[second]
            wins, count = int((ratios < 1).sum()), len(ratios)
            p = stats.binomtest(wins, count).pvalue
            lines.append(f"| {first}, {second} | {wins} of {count} | {np.median(ratios):.2g} | {p:.1g} |")
        lines.append("")
    lines += ["## Marginals", "", "| design | runs | KL |", "| --- | --- | --- |"]
    lines += [f"| {design} | {runs} | {kl:.2g} |" for design, runs, kl, _ in marginals(results)]
    lines += ["", f"CPU time: {sum(result['seconds'] for result in results) / 60:.0f} minutes.", ""]
    return "\n".join(lines)


def marginals(results):
    return [
        (result["design"], *row)
        for result in results
        if result["experiment"] == "marginals"
        for row in zip(result["budgets"], result["kl"], result["marginals"], strict=True)
    ]


def draw(results, folder):
    for name, plot in [("designs", plot_designs), ("kl", plot_divergences), ("marginals", plot_marginals)]:
        figure = Figure(layout="constrained")
        plot(figure, results)
        figure.savefig(folder / f"study-{name}.png", dpi=80)


def plot_designs(figure, results):
    figure.set_size_inches(11, 5.6)
    shown = [result for result in results if result["data_set"] == 0 and result["experiment"] in TITLES]
    for axes, result in zip(figure.subplots(2, 4, sharex=True, sharey=True).flat, shown, strict=True):
        x, tau = np.ravel(result["x"]), np.ravel(result["theta"])
        initial = np.array(result["source"]) == result["source"][0]
        axes.axhline(12, color="0.7", linewidth=1, label="true τ")
        axes.plot(x[initial], tau[initial], "k.", label="maximin")
        axes.plot(x[~initial], tau[~initial], "*", color="tab:red", label="chosen by EI")
        title = f"{TITLES[result['experiment']]}\n{result['design']}: {LABELS[result['design']]}"
        axes.set(xlim=(0, 1), ylim=(4.7, 15.3), xlabel="x", ylabel="τ")
        axes.set_title(f"{title}; KL {result['kl'][0]:.2g}", fontsize=10)
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def plot_divergences(figure, results):
    figure.set_size_inches(11, 4.2)
    for axes, experiment in zip(figure.subplots(1, 3, width_ratios=[9, 8, 4]), TITLES, strict=True):
        kl = divergences(results, experiment)
        # Whiskers are found on the log scale that they are drawn on.
        axes.boxplot([np.log10(np.maximum(values, 1e-12)) for values in kl.values()])
        axes.set_xticklabels([f"{d}: {LABELS[d]}" for d in kl], rotation=45, ha="right", rotation_mode="anchor")
        axes.set(title=TITLES[experiment], ylabel="log₁₀ KL(APD‖SPD)")
        axes.grid(axis="y", color="0.9")


def plot_marginals(figure, results):
    rows = marginals(results)
    budgets = sorted({runs for _, runs, _, _ in rows})
    figure.set_size_inches(11, 0.8 + 2 * len(budgets))
    grid = figure.subplots(len(budgets), 3, sharex="col", squeeze=False)
    for design, runs, _, densities in rows:
        actual, surrogate = ndimage.gaussian_filter1d(densities, 0.7)
        tau = (np.arange(actual.shape[1]) + 0.5) / actual.shape[1]
        for j, axes in enumerate(grid[budgets.index(runs)]):
            if not axes.lines:
                axes.fill_between(tau, actual[j], color="0.8", label="APD")
            style = {1: "--", 2: ":", 9: "-"}[design]
            axes.plot(tau, surrogate[j], style, label=f"{design}: {LABELS[design]}")
            axes.set(xlim=(0, 1), xlabel=f"τ{'₁₂₃'[j]}", ylabel=f"{runs} runs", yticks=[])
            axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
