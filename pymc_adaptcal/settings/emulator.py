"""The constants that steer the emulator."""

import numpy as np

# The Gaussian process
STEEPNESS_POWER = 0.75
"""The squared metric has a term in this power of JᵀJ. Zero leaves it out."""
FREE_DIRECTIONS = 16
"""Past about this p, that term needs ever stronger evidence to outweigh its own diagonal."""
LENGTH_SD = 0.5
"""The prior's standard deviation for the log of each parameter's length scale, about their common level."""
WARP_SD = 1.0
"""The prior's standard deviation for the warp of each parameter's axis."""
FOCUS_POWER = 0.5
"""A far run's weight in the evidence falls as this power of its excess misfit."""
NEAR_MISFIT, NEAR_MISFIT_PER_PARAMETER = 30.0, 3.0
"""A run may lie in the posterior if its excess misfit is below the first, or below p times the second."""
REFIT_GROWTH = 1.04
"""Hyperparameters are refitted from their last values once the runs have grown by this factor."""
SEARCH_GROWTH = 1.3
"""After this growth, they are also searched for afresh, over all kernels."""
CORE_WITH_JACOBIANS = 4
"""So many of the best runs count fully in the evidence, however badly they fit. Without Jacobians, 2(p + 1) do."""
INDEPENDENT_COMPONENTS = 2.0
"""The components' errors are far from independent, so in the evidence they count as no more than this many."""
WIDENING_POWER, MAX_WIDENING = 0.3, 4.0
"""A run's error bars widen as this power of its excess misfit, up to this factor."""
UNWIDENED = 0.75
"""They stay as they are in the posterior, and at this share of the runs that count fully."""
MAX_UNEXPLAINED = 0.25
"""A coarse model is dropped if the correction makes over this share of the variance of the fine one's slopes."""
CORRECTION_SHRINKAGE = 3.0
"""The shape of the correction's covariance over the outputs is guessed with the weight of this many runs."""
SHIFT_SD = 0.05
"""The prior's standard deviation for each entry of a coarse model's shift in θ, as a share of the prior's bulk."""
SHIFT_GAIN = 5.0
"""A shift is used only if it leaves this many times less of the squared difference between the levels."""
QUIET_SCATTER = 0.03
"""A scatter below this share of the noise is a solver's rounding, which a nugget allows for."""
NOISY_NEAR_SHARE = 0.5
"""At least this share of a stochastic simulator's runs count as near the posterior."""
NOISY_REFIT_GROWTH = 1.4
"""Its hyperparameters are refitted once the runs have grown by this factor."""
GROUP_SIZE = 20
"""About how many members have correlated errors. More groups cost in proportion, and larger ones by the cube."""

# Components of the output
NEGLIGIBLE_COMPONENT = 1e-3
"""A component is dropped if it moves a good run by less than so many sds of the noise."""
BASIS_REMAINDER = 1e-2
"""Past the usual number, components are kept only until the rest add less than this to a good run's misfit."""

# Which runs are used
WILD, WILD_TIMES = 1e8, 1e5
"""A run whose excess misfit is over this, and so many times the best misfit, would drown the others in rounding."""
SENTINEL = 1e6
"""An unobserved output that is so many times larger than in any good run is taken for a no-data code."""
MAX_FITTED_RUNS = 300
"""Hyperparameters are fitted on at most this many of the best runs, or four for each parameter."""
MAX_FITTED_DERIVATIVES, MAX_FITTED_COMPONENTS = 300, 12
"""With Jacobians, on so many of their derivatives in the span, and of the leading components."""
MAX_SLOPES = 32
"""The emulator's steep directions are averaged over at most this many runs."""
MAX_SPAN_DERIVATIVES = 2500
"""The most derivatives in the span of the runs. Past it, the runs that fit worst give only their value, or nothing."""
FULL = 0.8
"""An emulator is full at this share of its room for derivatives. Runs without a Jacobian take some of the rest."""

# The hyperparameters' priors
LENGTH, SITE_LENGTH = 0.58, 0.5
"""The prior medians of the length scales, as shares of the inputs' ranges. That of θ is multiplied by √p."""
LOG_SHORTEST, LOG_LONGEST = np.log(0.005), np.log(50.0)
"""The bounds of a length scale's logarithm."""
LOG_FOCUS, LOG_NOISY_FOCUS = np.log(1e-4), np.log(0.1)
"""The prior medians of the worst run's extra nugget, and with a scatter of the factor of a run's remoteness."""
LOG_CORRECTION_SIZE = np.log(0.02)
"""That of the variance of the correction's slopes, as a share of the coarse model's."""
FINE_RUNS_FOR_NOISE = 9
"""Fewer fine runs cannot tell that solver's noise from a correction that varies."""
LOG_NUGGETS = np.log([1e-10, 1e-8, 1e-6, 1e-4, 1e-2])
"""The nuggets that are tried where the evidence has no gradient."""

# The correction to a coarse model
MIN_FINE_RUNS = 3
"""Fewer say too little of it, either to trust it or to give it up."""
CORRECTION_FINE_RUNS, CORRECTION_COARSE_RUNS, CORRECTION_DERIVATIVES = 60, 60, 300
"""It is fitted on so many of the best fine runs, of the coarse runs nearest to them, and of derivatives."""
LEAST_CORRECTION_SHARE = 0.05
"""It makes at least this share of the fine level's error."""
SHIFT_CALLS, SHIFT_ENTRIES, SHIFT_RUNS, SHIFT_OUTPUTS = 12, 40, 12, 500
"""A shift is slow, so it may have so many calls and entries. It is fitted to so many latest runs and outputs."""

# The check of Jacobians
JACOBIAN_STEP = 0.15
"""The longest step that is judged, for each parameter, as a share of the prior's bulk."""
JACOBIAN_PAIRS = 30
"""The most pairs of neighbouring runs that are compared."""
JACOBIAN_TOLERANCE = 0.1
"""A Jacobian that is off by less is only noisy, and still helps."""
JACOBIAN_NOISE = 0.1
"""Differences below this, in standard deviations of the data's noise, may be the solver's own."""

# The scatter of a stochastic simulator
LEAST_SCATTER = 0.1
"""The least scatter that is modelled, as a share of the noise or of the output's own scatter."""
OUTLIER, OUTLIER_AXES = 5.5, 4
"""A run stops counting about so many robust standard deviations out, along one of so many principal axes."""
MOST_MISSING = 0.25
"""A summary counts as a gap if so much of it was filled in."""
NOISY_ROUNDS = 3
"""How often the mean and the scatter are fitted in turn."""
MAX_CENTRES = 300
"""The most runs that the mean's kernel is cut down to."""
POOLING_FLOOR, POOLING_FLOOR_WEIGHT = 0.01, 0.3
"""Where the runs cannot tell how much a coefficient varies, its variance tends to this share of its first guess."""
MAX_WHOLE_SCATTER = 64
"""An output of up to so many values is modelled value by value."""
SUMMARY_BLOCKS, SUMMARY_COMPONENTS = 36, 8
"""A longer one is summarised by so many means of blocks, and at most so many principal components."""
CLEAR_COMPONENT = 3.0
"""A principal component is kept if its variance is so many times what the scatter alone would give one."""
SCATTER_REACH = 4.0
"""The scatter stops changing about this many standard deviations of the runs from their centre."""
KEPT_LAGS, MOVING_LAGS = 20, 3
"""How many of the strongest lags are kept, and how many of those have coefficients that change with θ."""
MAX_CURVED = 6
"""With more parameters, the log variances have no products of two of them."""

# The emulator of a field
SURFACE_RUNS = 1000
"""The surface is fitted to at most so many runs, those nearest to the posterior."""
SURFACE_JACOBIANS = 60
"""With Jacobians, its slopes are the mean of at most so many."""
SURFACE_WINDOW, SURFACE_WINDOW_WITH_JACOBIANS = 15, 3
"""How near a run is to the posterior goes by the median misfit of so many runs in a row."""
SURFACE_COMPONENTS = 200
"""The most components of its output."""
SURFACE_NOVELTY = 0.1
"""A run measures the error if its squared distance from the other runs' span is over this share of a new draw's."""
SURFACE_WILD = 100.0
"""A run whose misfit is so many times that of the runs around it has blown up, and is left out."""
MIN_ERROR_SAMPLES = 4
"""An output that fewer of the near runs have is as good as unknown."""
ERROR_SHRINKAGES, ERROR_FOLDS = (0.002, 0.01, 0.03, 0.1, 0.3, 1.0), 5
"""The error's covariance shrinks towards independence by one of these shares, as so many held-out folds decide."""
PAIRS_TO_DROP = 15
"""A coarse model that has not helped after so many runs at both levels is dropped."""
WEIGHTED_COMPONENTS = 50
"""The shared weights are fitted to at most so many of the outputs' principal components."""
MAX_OBSERVED_WEIGHTS, MAX_UNOBSERVED_WEIGHTS = 64, 24
"""With more outputs than this, those that move together share their weights."""
FALSE_CELLS = 0.1
"""How many cells are expected to stand out by chance."""
MAX_PARTS, MIN_PART = 16, 4
"""The smallest parameters are put together until there are no more parts than this, and none with fewer cells."""
SMOOTHING_AXES, PLACING_AXES = 256, 32
"""So many of the prior's principal axes smooth a part, and so many say which of its cells are near each other."""
REDUCTION_UNEXPLAINED = 0.1
"""The regression must leave less of each variable's variance. Otherwise the coordinates are the principal axes."""
FIELD_NEAR = 3.0
"""Rounds whose misfit is within this factor of the best one's measure the emulator's error."""
FIELD_BLURS, FIELD_PATCHES = 4, 32
"""The most blurs along a field's grid, and about how many patches each output weighs for itself."""
FIELD_OWN_WEIGHTS, FIELD_DAMPING = 40, 1.0
"""Outputs get weights of their own from so many runs, and each is held to the shared one by so many directions."""
FIELD_BENDS, FIELD_BENDS_WITH_JACOBIANS = 100, 6
"""The emulator gets its quadratic term from so many runs."""
