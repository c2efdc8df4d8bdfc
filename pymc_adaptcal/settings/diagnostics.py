"""The thresholds of the doubts and remarks, and of what is reported after sampling."""

# The model and the data
MISFIT_LEVEL, MISFIT_RATIO = 1e-4, 1.5
"""A misfit is too large if a right model gives it this rarely, and it is so many times the number of data."""
CONFLICT_LEVEL = 2e-4
"""How often a truth at the very end of its prior is taken for one beyond it."""
CONFLICT = 0.2
"""The share of the misfit that the prior must be to blame for. With less, the posterior only leans on its end."""
OUTERMOST = 0.01
"""A prior holds a parameter back only if the data alone would put it in this outermost share, or beyond."""
PATTERN_LEVEL = 0.03
"""At most this share of data sets from a right model are said to have a pattern, over all series and scales."""
MATERIAL_PATTERN = 1.5
"""The least mean square that is reported. Below it, an interval is under a fifth too narrow."""
PATTERN_SCALES = 6
"""The slow cosines are the first half of those tried, or the first quarter, and so on, so many times."""
USED_DIRECTION = 0.1
"""The fit has used a direction if the posterior moves the residuals along it by this variance."""
MUCH_STRAY = 0.2
"""A larger stray mass gets a remark."""
OUTSIDE_RUNS = 0.9
"""It is a doubt if a larger share of a parameter's posterior lies outside the range of the runs."""
UNLEARNED = 0.15
"""A parameter has kept its prior if the two cumulative distributions differ by less than this."""
INFORMED = 0.7
"""A direction counts as informed if its sd is below this share of the prior's: the data then outweigh the prior."""

# The sampler and the emulator
SAMPLER_DOUBT, SAMPLER_REMARK = (1.05, 100, 0.01), (1.01, 400, 0.0)
"""The largest r_hat, the smallest effective sample size and the largest share of divergences that pass."""
NEAR_POSTERIOR = 3.0
"""A run within so many sds of a draw counts for the posterior in `validate`."""
OVERCONFIDENT, VISIBLE_ERROR = 2.5, 0.1
"""Errors of so many times their claimed size get a remark, if they are also this share of the noise."""

# Jumps, gaps and failures
CONTRADICTION_MASS = 0.95
"""A run that contradicts the emulator is a doubt if it lies within this share of the posterior."""
STAIR_RUNS, STAIR_STEP = 4, 4.0
"""The output is a staircase if so many runs share the best one's, and all others differ from it by this χ²."""
JUMP_GAIN = 8.0
"""A step is real if it leaves so many times less variance. On smooth simulators, the best step gains up to 3."""
JUMP_RUNS, JUMP_SIDE = 80, 4
"""The most runs to look for a step in, and the fewest on each side of it."""
MUCH_FAILING = 0.1
"""It is a doubt if a larger share of the posterior, or of the runs made there, fails."""
INFEASIBLE = 0.2
"""A draw lies where runs fail if a run there has less than this chance of success."""
FIELD_MISSING, FIELD_MISSING_PARTIAL = 0.9, 0.5
"""For a field, the share of the runs near the posterior that may lack an observed value, without and with `partial`."""
MUCH_MISSING = 0.1
"""It is a doubt if a larger share of the posterior needs a value that runs there leave out."""
GAP_NEIGHBOURS = 3
"""A value is missing at a draw if so many of the nearest runs all lack it. One run may lack it by chance."""
BOUNDARY_LEVEL = 0.05
"""How often chance may pass for a plane that parts good runs from bad ones."""

# Interpolated outputs
INTERPOLATION_RUNS = 5
"""The error of interpolating is that of so many of the best runs."""
TYPICAL_INTERPOLATION, WORST_INTERPOLATION = 0.3, 1.0
"""The most that its root mean square and its largest value may be, in the noise's sds."""

# Outputs that no data observe
WILD_OUTPUT = 1e15
"""A value this many times the smallest of its output leaves no digits for that one."""
LARGE_UNOBSERVED = 0.7
"""An error of this share of the draws' sd counts. If the draws leave it out, that is a doubt."""
UNOBSERVED_RUNS = 8
"""The error is measured on at least so many of the best runs."""
SUSPECT_UNOBSERVED = 0.15
"""The output with the largest leave-one-out error gets a second emulator, if that is over this share of its sd."""
UNOBSERVED_DIGITS = 1e-4
"""An error below this share of an output's size does not count, however sharp its posterior is."""

# Scatter
VISIBLE_SCATTER = 0.1
"""A difference between repeated runs counts from this share of the noise."""
SCATTER_RUNS = 0.6
"""The shape of a scatter is judged on this share of the runs, those that fit best."""
SCATTER_DIRECTIONS = 3
"""A scatter is compared with a Gaussian along so many principal axes."""
NON_GAUSSIAN, NON_GAUSSIAN_SIGNIFICANCE = 0.1, 1.3
"""The Kolmogorov distance that is a doubt, if it is also so many times 1/√runs."""
LOST_SCATTER = 0.25
"""The share of the noise's variance that a long output's summaries may leave out."""
NO_SCATTER = 0.05
"""A scatter below this share of the noise is as good as none."""
SKEWED, VERY_SKEWED = 0.03, 0.15
"""The divergence from a Gaussian, in nats, that skewness must add to be a remark, and to be a doubt."""
SKEW_LEVEL, SKEW_OUTPUTS = 0.005, 12
"""How often a Gaussian scatter may pass for skewed, and the most outputs that count as independent."""
ANOTHER_KIND = 5.0
"""A run that is so many sds out is another kind of outcome, which the emulator sets aside."""

# Verification by real runs
UNLIKELY_DIVERGENCE = 2.0
"""Estimated doubts are withdrawn only if the runs make a divergence of so many times its limit unlikely."""
SCATTER_LEVEL = 0.005
"""How often real runs may pass for too widely scattered by chance, and how often for too narrowly."""
ERROR_FIELDS, HIGH_QUANTILE = 21, 0.9
"""How many plausible errors are tried, and the quantile of their divergences that is the most that is likely."""
OTHER_ERRORS = {1e-5: 0.6, 1e-3: 0.2, 0.03: 0.1, 1.0: 0.05, 100.0: 0.05}
"""The variances that are tried for each further term, beside the emulator's own, and their prior probabilities."""
OVERLOOKED = 0.5
"""In choosing the runs, each call is given this variance of its own, so that the emulator does not decide alone."""
OTHER_ERROR_SLOPE = 0.5
"""How much a smooth further term changes across the posterior, beside its level."""

# Forecasts and the worth of data
FORECAST_SPAN = 8.0
"""The unit of length of a forecast's emulator, in posterior standard deviations."""
MAX_LEADING_AXES = 8
"""A principal axis may bend with the products of at most so many wider ones."""
WORTH_NEIGHBOURS = 12
"""The nearest draws from which a measurement's nonlinear share of the variance is estimated."""
WORTH_SIGNIFICANCE = 3.0
"""A nonlinear share under so many standard errors is dropped, or the best of many candidates would be the luckiest."""
WORTH_DIRECTIONS = 32
"""Of the targets' principal directions, only so many are searched for a nonlinear share."""
WORTH_SHORTLIST = 12
"""How many candidates for a place in the set are scored in full, by each of two quick scores."""
FORECAST_ERROR, FORECAST_SHIFT = 0.5, 0.1
"""A forecast is doubted past this error at a draw, or shift in its mean, in its sds. An error of 0.5 adds 15%."""
