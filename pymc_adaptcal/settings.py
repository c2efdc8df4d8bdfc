"""The constants that steer the design, in one place. p is the number of parameters, and misfits are χ².

Read them as `settings.NAME` where they are used, so that a test or an ablation can change one. Constants that
only set a numerical accuracy or a size in memory stay beside their code.
"""

# The start
UNCOVERED = 1 / 3
"""With more of a parameter's prior beyond the runs, as after widening it, the design fills the space again."""
UNCOVERED_MARGIN = 0.15
"""How far past the runs, as a share of the prior's bulk, counts as beyond them."""
FLAT = 1e-4
"""Runs whose outputs differ by less than this misfit lie on a plateau."""

# Descents and restarts
RADIUS = 0.2
"""Times √p, the distance in the prior's bulk past which two runs may lie in different basins."""
TRUST_RADIUS = 2.0
"""The longest step from the best run, in those radii."""
VARIANCE_PENALTIES = (0.0, 0.01, 0.1, 1.0)
"""The weights of the emulator's variance in the costs whose minima a descent chooses among."""
STEP_FRACTIONS = (1.0, 0.75, 0.5, 0.3, 0.15, 0.05)
WORTHWHILE = 3.0
"""Times p, the predicted reduction in misfit that leaves the posterior, and so calls for a descent."""
RESTART_PATIENCE = 2
"""A restart gives up after this many runs that fail to improve on its best."""
RESTART_GAIN = 0.05
"""The share of its gap to the best run that a restart must expect to close."""
RESOLVED = 0.01
"""Below this `kl_estimate`, looking for other basins is worth more than refining the known ones."""
STRAY_TO_EXPLORE = 0.1

# Failures
BLAME = (0.7, 0.95, 1.0)
"""How surely a failure marks a failing region, if none, one or both of its nearest runs failed too."""
FEASIBILITY_POWER = 2.0
"""A candidate's gain is multiplied by this power of its probability of success."""

# Modes and basins
VALLEY = 4.0
"""Two minima are one mode unless the cost between them rises by this much above the worse one."""
NEGLIGIBLE_MODE = 20.0
"""A mode whose cost is this far above the main one's holds no mass worth following."""
COMPETING_MODE = 8.0
"""An unconfirmed mode whose cost is within this of a confirmed one's must be looked into."""
CONFIRMED = 2.0
"""Times p, the variance that the emulator may add to the log likelihood in a confirmed basin."""
HARMLESS = 0.05
"""An error that moves a basin's posterior by fewer nats than this does not count against it."""
MAX_SMC_DIMENSIONS = 50
"""Past this, particles come from Laplace's approximation, and not from sequential Monte Carlo."""

# Candidates for the KL gain
STRETCHES = (-0.5, 0.0, 0.5)
"""Candidates are particles, moved from their basin's centre by these shares of their distance."""
SHARED_STRETCHES = (-0.7, -0.4, 0.0)
"""The same where a run is one call of many. Those runs are too many to leave behind as the posterior shrinks."""

# Stopping
STEADY = 3
"""`tol` stops a design once so many estimates in a row are below it."""
STRAY_TO_STOP = 0.01
"""A policy without restarts has searched enough once the stray mass is below this."""
