"""The constants that steer the design, in one place. p is the number of parameters, and misfits are χ².

Read them as `settings.NAME` where they are used, so that a test or an ablation can change one. Constants that
only set a numerical accuracy or a size in memory stay beside their code.
"""

# The emulator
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
REFIT_GROWTH = 1.04
"""Hyperparameters are refitted from their last values once the runs have grown by this factor."""
SEARCH_GROWTH = 1.3
"""After this growth, they are also searched for afresh, over all kernels."""

# The start
FIRST_STEP = 0.3
"""The length of the local start's steps from the prior's median, in its standard deviations."""
DEAR_START = 3
"""The fewest runs with which one of several simulators starts. With two, its error bars are too narrow."""
UNCOVERED = 1 / 3
"""With more of a parameter's prior beyond the runs, as after widening it, the design fills the space again."""
UNCOVERED_MARGIN = 0.15
"""How far past the runs, as a share of the prior's bulk, counts as beyond them."""
FLAT = 1e-4
"""Runs whose outputs differ by less than this misfit lie on a plateau."""

# Descents and restarts
RADIUS = 0.2
"""Times √p, the distance in the prior's bulk past which two runs may lie in different basins."""
TRUST_RADIUS = 0.35
"""Times √p, the first radius of a trust region, in the prior's standard deviations."""
GOOD_STEP, POOR_STEP = 0.6, 0.1
"""The shares of its predicted reduction above which a step widens the region, and below which it narrows it."""
DESCEND = 0.5
"""Times p, the predicted reduction in cost that calls for a descent."""
WORTHWHILE = 3.0
"""Times p, the predicted reduction that leaves the posterior. It is a doubt, and worth a restart."""
SLOW = 3
"""Times p, the shaping runs after which a basin that is not resolved under unknown noise may be a false one."""
UNEXPLAINED = 1 / 3
"""Under unknown noise, a fit is poor if it leaves more of the data's variance than this, in a pattern."""
SCOUTS = 3
"""The search units of runs that fill the space before restarts begin. The start counts as one."""
MAX_SEARCH_WIDTH = 10
"""A search unit is p + 1 runs, with p no larger than this."""
BLOWN_UP = 1e4
"""While the best misfit is this many times that of an output of zero, scouts go before the descent."""
SCOUT_DRAWS, CROWDED = 8, 0.25
"""A scout is any of so many prior draws but the most crowded share. The loneliest would lie far out in a tail."""
RESTART_PATIENCE = 2
"""A restart gives up after this many runs that fail to improve on its best."""
RESTART_GAIN = 0.1
"""The share of its gap to the best run that a restart must expect to close."""
RESOLVED = 0.01
"""Below this `kl_estimate`, or below `tol`, looking for other basins is worth more than refining the known ones."""

# Failures
BLAME = (0.7, 0.95, 1.0)
"""How surely a failure marks a failing region, if none, one or both of its nearest runs failed too."""
FEASIBILITY_POWER = 2.0
"""A candidate's gain is multiplied by this power of its probability of success."""

# Modes and basins
VALLEY = 4.0
"""Two minima are one mode unless the cost between them rises by this much above the worse one."""
REMOTE = 30.0
"""Times p, the excess cost past which a run starts no search for a mode, in many dimensions."""
NEGLIGIBLE_MODE = 20.0
"""A mode whose cost is this far above the main one's holds no mass worth following."""
COMPETING_MODE = 8.0
"""An unconfirmed mode whose cost is within this of a confirmed one's must be looked into."""
CONFIRMED = 2.0
"""Times p, the variance that the emulator may add to the log likelihood in a confirmed basin."""
BARRIER = 3.0
"""The barrier lets in errors of so many times a basin's typical one, and any that would count as confirmed."""
MAX_BARRIER = 8.0
"""In many dimensions, the latter only up to this."""
TAIL, MIN_TAIL = 0.05, 0.5
"""The sampler's barrier is closer. It trims at most this share of a basin, and only where the error exceeds that."""
HARMLESS = 0.05
"""An error that moves a basin's posterior by fewer nats than this does not count against it."""
BENDS = 4
"""The steps that move draws from Laplace's approximation onto a curved posterior."""
MAX_SMC_DIMENSIONS = 16
"""Past this, particles come from Laplace's approximation, and not from sequential Monte Carlo."""

# Candidates for the KL gain
STRETCHES = (-0.7, -0.4, 0.0)
"""Candidates are particles, moved from their basin's centre by these shares of their distance."""
INWARD_STRETCHES = (-0.5, -0.25)
"""In many dimensions every particle is at the edge, so all move, once there are more runs than parameters."""

# Stopping
STEADY = 3
"""`tol` stops a design once so many estimates in a row are below it."""
STRAY_TO_STOP = 0.01
"""A policy without restarts has searched enough once the stray mass is below this."""
