"""The thresholds by which a solve is judged, each with its reason."""

# What is null, and what is rounding. The unit is the rounding error of the quantity that is tested.
NULL_ROUNDINGS = 16  # the largest ||Az|| of a unit null vector
RAYLEIGH_ROUNDINGS = 4  # the largest |z^H A z|, in which the errors of a long product average out
ROW_SLACK = 8  # a row sum counts as zero up to this, plus the square root of the row's length
LEAST_RCOND = 32  # the least ||Ar|| / (||A|| ||r||) that a method's estimates are sure to reach
FLOOR = 10  # a residual below this is rounding alone

AGREEMENT = 0.1  # the relative difference within which a method's estimate of ||r|| confirms the true norm
# After a residual fails the null-vector test, multiply the threshold on ||Ar|| / (||A|| ||r||) by this.
REJECTION_FACTOR = 0.01

# When to give up.
GAIN = 0.9  # a restart has gained if it brings ||r|| below this share of the best so far ...
LEVEL, AR_GAIN = 1.01, 0.5  # ... or keeps ||r|| level, as on an inconsistent system, and halves ||Ar||
MAX_STAGNANT = 3  # restarts in a row without a gain; the first may only be undoing a run's drift
MAX_CORRECTIONS = 4  # minimum-norm corrections that may fail their check

# What a run aims at.
RESTART_AIM = 0.5  # of the tolerance; otherwise rounding could leave a restart just short once more
EXTENSION_AIM = 0.8  # the same for a run that goes on, whose estimates have just been confirmed
OVERSHOT = 1e-4  # of its goal: once the estimate in M's norm is this low, the true residual is not looked at
ONE_DIGIT = 0.1  # all that a run is asked for near the rounding floor
RUN_SHARE, CORRECTION_SHARE = 0.5, 0.2  # of rcond, for a run and for the minimum-norm correction after it
# Of the default tolerance, for a least-squares x. Much of ||b|| then lies in the null space and sets no scale
# for x, and what MINARES leaves of r lies along the slowest eigenvectors, where it costs the most.
RANGE_SHARE = 0.1

# Finding null vectors.
PROGRESS = 0.5  # if a refinement step leaves more than this share of ||Az||, z has a nonzero eigenvalue
SHORT_STEP = 0.03  # a longer step has errors of its own along the slowest eigenvectors, and needs another
MAX_STEPS = 8  # each gains many digits, so more would not converge either
LEAST_COMPONENT = 1e-4  # a random unit vector rarely has less than this / sqrt(n) in a given direction
MAX_LISTED = 8  # null vectors that are worth finding all of; beyond that, only those that x holds are found
MAX_FACTORED = 48  # the same under a factorisation, with which each costs three solves
MAX_DEFLATED = 16  # found null vectors that are worth projecting out in every iteration
UNEVEN = 1e-4  # rows below this share of ||A|| are hidden by the residual and the rounding of the others

# The error estimate.
DRAWS = 3  # random products that measure a size; with fewer, it would too often look tiny by chance
SMALL_ROW_SHARE = 0.1  # of the least eigenvalue seen: small rows are probed if theirs could be below this
LARGE_ROWS_DOMINATE = 100  # if ||b|| > this ||small rows|| ||x||, a small ||r|| says little about those rows
DOUBTFUL = 1e-2  # the estimated error from which a message speaks of it, and a success by default warns
ERROR_AIM = 0.2  # of the wanted error, for a run that is to lower it
MAX_IMPROVEMENTS = 12  # such runs; each must gain
LEAST_PROBE = 10  # iterations that the probe for slow modes may take, however short the solve was
