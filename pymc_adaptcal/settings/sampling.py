"""The constants that steer the sampler."""

PILOT_DRAWS, PILOT_TUNING, PILOT_DEPTH = (40, 60, 120, 240), 20, 7
"""Each pilot chain's draws, the transitions that tune it first, and the most doublings of its trajectories."""
PILOT_SHARE = 0.4
"""After the first, the pilots make at most this share of the transitions of the chains proper."""
FEW_STEPS = 5.0
"""The pilots end once a draw in d dimensions takes no more leapfrog steps than this times the fourth root of d."""
MAX_PIECES, PIECE_GAIN = 4, 0.2
"""A basin is halved, up to so many frames, while that raises its particles' mean log density by this many nats."""
MAX_SPLIT = 8
"""In more dimensions, halving a basin leaves most of its bends, and does not repay a second gradient."""
CENTRED_CURVATURE = 2.0
"""A hierarchy is partly centred if some offset's precision is this many times its prior's."""
PARTICLES_WORTH = 30.0
"""Against the first pilot's draws, a frame from particles counts as so many, since their likelihood is a stand-in."""
WALLED, SHIFTS_TRIED = 0.2, 8
"""Past this share of trajectories that end at a hard limit, each draw also tries so many Metropolis steps."""
HOPS_TRIED = 24
"""The steps between a member's modes that each draw tries."""
MIN_SAMPLED_MASS = 0.002
"""A basin with a smaller share of the mass is not sampled."""
SLOW_MIXING = 2.5
"""A pilot with a longer autocorrelation time is followed by another, and in the end by longer trajectories."""
SLOW_ACCEPT = 0.9
"""The target acceptance rate of those. Slow chains tune in one part of the posterior, and another may be stiffer."""
MAX_REFITTED = 1000
"""The most draws that a frame is fitted to, or a tenth of this where it is not dense."""
INTERPOLATED_SITES = 150
"""From so many sites on, it pays to sample a pointwise emulator's error at a few and interpolate it."""
COMPILE_GRADIENTS = 30_000
"""The density is compiled if the chains will need more gradients than this, which repays a new model's compilation."""
UNSETTLED_DOUBTS = ("flat", "outside_runs", "unconfirmed", "unresolved", "descending", "rival")
"""Under these doubts more runs will change the posterior, so sampling it well is not worth a long wait."""
DOUBTED_DEPTH, LEAST_DOUBTED_DEPTH = 7, 4
"""The most doublings of a trajectory on such a posterior: with one frame, and with however many."""
WANTED_ESS, WANTED_ESS_SHARE, MAX_DIVERGENCES = 400.0, 0.3, 0.005
"""Converged chains have this effective sample size, or this share of their draws, and at most this share diverge."""
MIN_JUDGED = 200
"""Fewer draws than this cannot show convergence, however they were made."""
FURTHER_TUNING = 200
"""A further attempt tunes for at least so many transitions for each attempt before it."""
FURTHER_LENGTH = 8.0
"""Its trajectories are cut at the first power of two past this many times the last attempt's mean length."""
FEWER_REJECTIONS = 3.0, 8.0
"""After divergences it rejects between so many times fewer steps, the more so the more there were."""
MAX_ATTEMPTS, MAX_THINNING, MAX_STEPS = 4, 16, 500
"""The limits of the effort to converge. The last is of leapfrog steps, for each draw that a further attempt returns."""
WARNED_DRAWS, WARNED_R_HAT = 1000, 1.2
"""With fewer draws than this, poor chains give a warning only past this r_hat."""
MIN_ALLOWED = 0.05
"""It is a doubt if hard limits on the output leave a smaller share of the mass that the runs were chosen for."""
MAX_UNREACHED = 0.05
"""The share of a member's mass that may be out of the chains' reach without a doubt."""
LATENT_ERROR, LATENT_ERROR_SHARE = 2.0, 0.2
"""The emulator's error may change the log likelihood by this many nats, at this share of the draws, without a doubt."""
