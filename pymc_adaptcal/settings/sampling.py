"""The constants that steer the sampler."""

PILOT_DRAWS, PILOT_TUNING, PILOT_DEPTH = (40, 60, 120, 240), 20, 7
"""Each pilot chain's draws, the transitions that tune it first, and the most doublings of its trajectories."""
PILOT_SHARE = 0.4
"""After the first, the pilots make at most this share of the transitions of the chains proper."""
FEW_STEPS = 5.0
"""The pilots end once a draw in d dimensions takes no more leapfrog steps than this times the fourth root of d."""
MAX_PIECES, PIECE_GAIN = 4, 0.2
"""A basin is halved, up to so many frames, while that raises its particles' mean log density by this many nats."""
PARTICLES_WORTH = 30.0
"""Against the first pilot's draws, a frame from particles counts as so many, since their likelihood is a stand-in."""
WALLED, SHIFTS_TRIED = 0.2, 8
"""Past this share of trajectories that end at a hard limit, each draw also tries so many Metropolis steps."""
SLOW_MIXING = 2.5
"""A pilot with a longer autocorrelation time is followed by another, and in the end by longer trajectories."""
MAX_REFITTED = 1000
"""The most draws that a frame is fitted to, or a tenth of this where it is not dense."""
COMPILE_GRADIENTS = 50_000
"""The density is compiled if the chains will need more gradients than this."""
DOUBTED_DEPTH = 7
"""The most doublings of a trajectory on a posterior that is doubted anyway."""
MAX_ATTEMPTS, MAX_THINNING, MAX_STEPS = 4, 16, 500
"""The limits of the effort to converge. The last is of leapfrog steps, for each draw that a further attempt returns."""
