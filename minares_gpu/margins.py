"""Every margin by which a solve is judged, with its reason."""

# What is null, and what is noise.
NULL = 16  # rounding errors of its own product: the largest ||Az|| of a null vector
RAYLEIGH = 4  # the same for |z^H A z|, in which the errors of a long product average out
ROW_SLACK = 8  # rounding errors that a row's sum may hold, besides the root of the row's length
LEAST_RCOND = 32  # rounding errors of any product: the least rcond that a method's estimates surely reach
FLOOR = 10  # rounding errors of a residual: how far from zero rounding alone may leave it
AGREEMENT = 0.1  # between an estimate and the true ||r||, for the method to have seen that residual
ACQUITTAL = 0.01  # a suspicion that proved false lowers the threshold for the next by this factor

# When to give up.
GAIN = 0.9  # a restart gains if it brings ||r|| below this share of the best so far ...
LEVEL, AR_GAIN = 1.01, 0.5  # ... or keeps ||r|| level, as an inconsistent system must, and halves ||Ar||
PATIENCE = 3  # restarts in a row that may fail to gain; the first may be on its way to mend a drifted run
EARLIEST = 0.15  # of its patience, before a preconditioner is judged: convergence often begins on a plateau
MAX_LIFTS = 4  # minimum-norm corrections that may fail their check

# What a run aims at.
RESTART_AIM = 0.5  # of the tolerance, or rounding could leave a restart just short once more
EXTENSION_AIM = 0.8  # the same for a run that goes on, whose estimates have just been seen to hold
OVERSHOT = 1e-4  # of its goal: a run whose estimate in M's norm falls this low has surely met the true one
ONE_DIGIT = 0.1  # all that a run is asked for near the rounding floor
RUN_SHARE, LIFT_SHARE = 0.5, 0.2  # of rcond, for a run and for the minimum-norm correction after it
# Of the default tolerance, for a least-squares x. Much of ||b|| then lies in the null space and sets no scale
# for x, and what MINARES leaves of r lies along the slowest eigenvectors, where it costs the most.
RANGE_SHARE = 0.1

# Finding null vectors.
PROGRESS = 0.5  # a step that leaves more than this share of ||Az|| has levelled off at an eigenvalue
SHORT_STEP = 0.03  # a longer one has errors of its own along the slowest eigenvectors, and needs another
MAX_STEPS = 8  # each gains many digits, so more would be going round in circles
UNLUCKY = 1e-4  # a random vector rarely has less than this share of 1 / sqrt(n) in a given direction
FEW = 8  # null vectors that are worth finding all of; of more, only those that x holds are
GUARDED = 16  # found null vectors that are worth projecting out in every iteration
UNEVEN = 1e-4  # faint rows over ||A||, below which the rounding and the residual of the others drown them

# Estimates.
DRAWS = 3  # random products that measure a size; with fewer, it would too often look tiny by chance
FAINT = 0.1  # rows are looked at if their eigenvalues could lie below this share of the least one seen
LOPSIDED = 100  # ||b|| over what the faint rows make of x, from which a tolerance says little about those
DOUBTFUL = 1e-2  # the estimated error from which a message speaks of it
