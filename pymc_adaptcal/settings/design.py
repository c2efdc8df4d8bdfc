"""The constants that steer the choice of runs, and the sampler."""

# The start
FIRST_STEP = 0.3
"""The length of the local start's steps from the prior's median, in its standard deviations."""
DEAR_START = 3
"""The fewest runs with which one of several simulators starts. With two, its error bars are too narrow."""
NEAR_START, NEAR_SHARE = 3, 0.6
"""A first batch has up to so many times p + 1 runs in this central share of each parameter's prior."""
OUTER_SHARE = 0.1
"""A run in this share at either end of a parameter's prior is not one of those, and so may count as a scout."""
UNCOVERED = 1 / 3
"""With more of a parameter's prior beyond the runs, as after widening it, the design fills the space again."""
UNCOVERED_MARGIN = 0.15
"""How far past the runs, as a share of the prior's bulk, counts as beyond them."""
FLAT = 1e-4
"""Runs whose outputs differ by less than this misfit lie on a plateau."""
START_DRAWS = 64
"""A run that fills a gap in the start is the loneliest of so many prior draws."""

# Descents
DESCEND = 0.5
"""Times p, the predicted reduction in cost that calls for a descent."""
WORTHWHILE = 3.0
"""Times p, the predicted reduction that leaves the posterior. It is a doubt, and worth a restart."""
MAX_STEP = 0.5
"""The longest step, as a root mean square over the parameters in the prior's standard deviations."""
MAX_HALVINGS = 2
"""How often that is halved, at most, for later runs within its reach that fit worse."""

# Batches
FIT_PLACES = 5
"""Times p + 1, the runs under way that find or refine a fit. Further ones would teach little, so they may search."""
SPARE_GAIN = 1e-3
"""They may sooner, once p + 1 more runs like the best would gain fewer nats than this."""
SURROUND = 0.35
"""The runs around a descent scatter this widely, as a share of the surrogate posterior."""

# When to search for other modes
RESOLVED = 0.01
"""Below this `kl_estimate`, or below `tol`, looking for other modes is worth more than refining the known ones."""
SEARCH_SHARE = 3
"""The spare runs that search, for each that refines the known modes."""
POOR_FIT = 6.0
"""A fit is poor if its misfit is so many standard deviations above the number of data."""
UNEXPLAINED = 1 / 3
"""Under unknown noise, a fit is poor if it leaves more of the data's variance than this, in a pattern."""
PATTERN = 2.5
"""Residuals have a pattern if neighbours are correlated by so many standard errors."""
SLOW = 3
"""Times p, the refining runs after which a mode that is not resolved under unknown noise may be a false one."""
BLOWN_UP = 1e4
"""While the best misfit is this many times that of an output of zero, scouts go before the descent."""

# The search. Its unit is p + 1 runs.
MAX_SEARCH_WIDTH = 6
"""The largest p that counts in a unit."""
RADIUS = 0.2
"""Times √p, the distance in the prior's bulk past which two runs may lie in different basins."""
FOLD, FOLD_STEP = 0.25, 0.15
"""A simulator folds if the cosine between a probe's change in output and the Jacobian's prediction is below the first,
or below 1 − p times the second: with few parameters there are few probes, and each must be more convincing."""
SHORTFALL = 0.08
"""It folds too if the change, along that prediction, is a smaller share of it than this."""
MIRRORS, SCOUTS, STRAYS, RESTARTS = 1, 1, 1, 1
"""The units of each kind of run that a simulator gets if it is plainly one-to-one."""
FOLDED_MIRRORS, FOLDED_SWEEPS, FOLDED_SCOUTS, FOLDED_RESTARTS = 4, 4, 3, 3
"""And if it folds."""
RESTART_OVERRUN = 2
"""The further units that restarts which have begun may take, before a design stops without them."""
STRAY_TO_PROBE = 0.05
"""Runs go to the stray mass while it is over this."""
PATTERNED_SEARCH = 30
"""The units in all, if it folds and the best fit leaves a third of `UNEXPLAINED` in a pattern."""
MAX_EXCHANGES = 3
"""The most pairs of parameters that a mirror image exchanges at once."""
MIRROR_MARGIN = 0.06
"""How far past its prior, as a share of that, an exchange may take a parameter."""
MIRROR_EXPLAINED = 0.95
"""A mirror image is adjusted in one parameter, if that explains this share of its change in output."""
SWEEP_REACH, SWEEP_GAP = 0.6, 0.04
"""A sweep splits a gap if the output could travel this share of its way back there, down to this width."""
DIP = 0.85
"""A sweep's run starts a restart if its output is this share as far from the best run's as those beside it."""
SCOUT_DRAWS, CROWDED = 8, 0.25
"""A scout is any of so many prior draws but the most crowded share. The loneliest would lie far out in a tail."""
RESTART_PATIENCE = 2
"""A restart gives up after this many runs that fail to improve on its best."""
RESTART_GAIN = 0.1
"""The share of its gap to the best run that a restart must expect to close."""

# Noisy and rough simulators
WAVE_GROWTH = 0.25
"""A wave's size, as a share of the simulator's runs so far."""
WAVE_COVER = 5
"""Times p + 1, the runs that fill the prior before the emulator is asked where to go."""
WAVE_STRETCH = 1.6
"""A wave is drawn this much wider than the posterior, since the posterior's shape depends on slopes."""
REPLICATE_DISTANCE, REPLICATE_CORRELATION = 0.35, 0.98
"""A replicate stands in for a new run within so many sd of the wave, if the mean's errors there correlate so well."""
ROUGH = 0.1
"""A deterministic simulator is rough if its scatter about a smooth function adds this much misfit for each datum."""
REPEAT_AFTER = 6
"""Times p + 1, the runs before one is repeated. With fewer, a smooth simulator often looks rough."""

# Coarse models
COARSE_WORKS = 0.3
"""The least chance of success at which the coarse model is run."""
NEGLIGIBLE_GAIN = 1e-4
"""What is left of a budget after the last fine run goes on coarse runs only while they gain more nats than this."""
SAME_OUTPUT = 30.0
"""With 3p added, the misfit within which a run's output stands for a mode's."""

# Failures
BLAME = (0.7, 0.95, 1.0)
"""How surely a failure marks a failing region, if none, one or both of its nearest runs failed too."""
LIKELY = 0.5
"""The least chance of success for a run that is wanted at one particular place."""
FEASIBILITY_POWER = 2.0
"""A candidate's gain is multiplied by this power of its probability of success."""

# Modes and basins
VALLEY = 4.0
"""Two minima are one mode unless the cost between them rises by this much above the worse one."""
REMOTE = 30.0
"""Times p, the excess cost past which a run starts no search for a mode, in many dimensions."""
NEGLIGIBLE_MODE = 20.0
"""A mode whose cost is this far above the main one's holds no mass worth following."""
MINOR_MODE = 0.02
"""A mode with a likelihood of its own counts in `kl_estimate` from this share of the mass."""
REWEIGHTINGS, SETTLED = 8, 0.1
"""A climb on a likelihood that is not Gaussian observes it at most so often, and ends once it gains less than that."""
MAX_REAL_CLIMBS, NEIGHBOURS = 16, 4
"""Such climbs start at one prior draw for each new run, up to so many, and at that many times more discrete values."""
MAX_REAL_MODES, MAX_REAL_DIMENSIONS = 16, 50
"""The most modes that they keep, and the most variables over which they are made."""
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
TAIL_RATIO = 8.0
"""And this many times the basin's median. A noisy solver makes the error alike everywhere, so that tail is real."""
HARMLESS = 0.05
"""An error that moves a basin's posterior by fewer nats than this does not count against it."""
MAX_HARMLESS = 10.0
"""But never one of more than so many times what would count as confirmed."""
PROPOSAL = {"modes": 0.6, "surroundings": 0.15, "prior": 0.25, "last step": 1.5}
"""The weights in the mixture that particles start from."""
UNCONFIRMED_WEIGHT, SURROUNDINGS = 0.3, 3.0
"""In it, an unconfirmed mode counts for that share of a confirmed one, and its surroundings are so many times wider."""
ENOUGH_PARTICLES, ENOUGH_DEAR_PARTICLES = 0.2, 0.12
"""The effective share of the first particles at which they need no tempering, and that if moves are dear."""
STAGE_PARTICLES = 0.4
"""The effective share that each stage of tempering keeps."""
MOVE_COST = 4e5
"""The multiplications that one particle's Metropolis steps may take in a stage."""
BENDS = 4
"""The steps that move draws from Laplace's approximation onto a curved posterior."""
MAX_SMC_DIMENSIONS = 16
"""Past this, particles come from Laplace's approximation, and not from sequential Monte Carlo."""

# Candidates for the KL gain
STRETCHES = (-0.7, -0.4, 0.0)
"""Candidates are particles, moved from their basin's centre by these shares of their distance."""
OUTWARD_STRETCHES = (0.5, 1.0)
"""Where runs fail at the main mode, some candidates move outwards too."""
INWARD_STRETCHES = (-0.5, -0.25)
"""In many dimensions every particle is at the edge, so all move, once there are more runs than parameters."""

# Stopping
UNRESOLVED = 0.1
"""A result is doubted above this `kl_estimate`."""
KL_PER_DIMENSION, MAX_KL, WORST_ERROR = 0.015, 1.0, 0.3
"""A large problem may have so many nats for each dimension, up to that limit, if its `worst_error` is below this."""
SAFE = 0.3
"""The share of that limit which is good enough for an estimate that has only just fallen below it."""
STEADY = 3
"""`tol` stops a design once so many estimates in a row are below it."""
STALLED = 6
"""A design has stalled if its error has not halved in the latter half of its runs, nor in so many times p + 1."""
STALLING_SCATTER, MANY_MODES = 0.1, 4
"""A stall is put down to a solver that scatters by more than this share of the noise, or to more modes than that."""
RIDGE_LENGTH, RIDGE_RATIO = 0.3, 10.0
"""Or to a posterior whose longest axis has this share of the prior's sd, and is so many times its shortest."""
NEED_FACTOR, NEED_POWER = 0.72, 0.2
"""c and k in the estimate of the runs still needed."""
MAX_GROWTH = 5.0
"""For a noisy simulator, that estimate looks no further than so many times its runs."""
STRAY_TO_STOP = 0.01
"""Where runs cannot search for other modes, `tol` waits until the stray mass is below this."""

# Fields
FEW_VARIABLES = 64
"""A field that follows from no more free variables than this is emulated in those, and gets its joint posterior."""
FIELD_ROUND = 15
"""The fewest runs in a round of draws. With Jacobians it is two."""
FIELD_FIRST_WIDTH = 0.5
"""The first round is drawn from the prior at this share of its width."""
FIELD_STRIDE = 30.0
"""The noise's variance is inflated so that a round asks the misfit to fall by no more than this factor."""
FIELD_TESTED, FIELD_TESTED_WITH_JACOBIANS = 40, 8
"""The fewest runs near the posterior that measure the error well enough to trust."""
FIELD_ERROR, FIELD_OUTPUT_ERROR, FIELD_LAG = 0.2, 0.25, 1.0
"""A field is doubted past these: in sds, the errors of its cells' and its outputs' means, and the runs' lag."""

# Starts of climbs, and sizes of samples
CLIMBS = 4
"""The climbs from good runs, and those from good prior draws."""
MEMBER_DRAWS, MEMBER_CLIMBS = 64, 3
"""The prior draws that are screened beside the runs, and the climbs that each member gets from the best of all."""
LEAST_PRIOR_CURVATURE = 0.5
"""In units of the prior's spread, so that no direction of Laplace's approximation is much wider than the prior."""
PROPOSAL_DEGREES = 6.0
"""The degrees of freedom of the Student t densities that particles start from."""
LEAST_CORRELATION = 0.1
"""A smaller correlation between two columns of draws is taken for sampling error."""
PATHS = 32
"""`kl_estimate` is an average over so many simulators that the emulators find plausible."""
SCATTER_DRAWS, SCATTER_PARTICLES = 16, 64
"""The error in a scatter is an average over so many plausible ones, at so many particles."""
SCREENED, UNSCREENED = 40, 24
"""How many candidates get their exact gain: the best by a first-order screen, and others at random."""
MAX_IMAGES = 400
"""The most images with each number of exchanges."""
MAX_NUISANCES = 1000
"""More nuisance parameters than this are held at their best values, and not integrated out."""
MAX_COUPLED_MEMBERS = 20
"""Integrating out what more members than this share would make the design's cost grow with their cube."""
MAX_COUPLED_OUTPUTS = 2000
"""Up to this many outputs, a likelihood that couples them gets its full curvature."""
SCORE_DROP = 0.6
"""Where a likelihood's slope never turns, its curvature is averaged until the slope has dropped by this share."""
HOPELESS, HOPELESS_ALIKE = 12, 4
"""Before a simulator has made a good run, so many failures end the loop. Fewer do if all have one symptom."""
