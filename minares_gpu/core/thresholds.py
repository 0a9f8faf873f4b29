"""The thresholds by which a solve is judged, each with its reason."""

# These tell what is null and what is rounding. Their unit is the rounding error of the
# quantity that is tested.
NULL_ROUNDINGS = 16  # A unit null vector has at most this ||Az||.
RAYLEIGH_ROUNDINGS = 4  # It has at most this |z^H A z|, in which the errors of a long product average out.
ROW_SLACK = 8  # A row sum counts as zero up to this, plus the square root of the row's length.
LEAST_RCOND = 32  # A method's estimates of ||Ar|| / (||A|| ||r||) are sure to fall this far, and no further.
FLOOR = 10  # A residual below this is rounding alone.

AGREEMENT = 0.1  # A method's estimate of ||r|| confirms the true norm if they differ by at most this share.
# After a residual fails the null-vector test, multiply the threshold on ||Ar|| / (||A|| ||r||) by this.
REJECTION_FACTOR = 0.01

# These tell when to give up.
GAIN = 0.9  # A restart has gained if it brings ||r|| below this share of the best so far.
# It has also gained if ||r|| stays level and ||Ar|| halves, as with an inconsistent b.
LEVEL, AR_GAIN = 1.01, 0.5
MAX_STAGNANT = 3  # So many restarts in a row may fail to gain. The first may only be undoing a run's drift.
MAX_CORRECTIONS = 4  # So many minimum-norm corrections may fail their check.

# These tell what a run aims at.
# A restart aims at this share of the tolerance, or rounding could leave it just short again.
RESTART_AIM = 0.5
EXTENSION_AIM = 0.8  # A run that goes on aims at this share, since its estimates have just been confirmed.
# Once the estimate in M's norm is this far below its goal, the true residual is not looked at.
OVERSHOT = 1e-4
ONE_DIGIT = 0.1  # This is all that a run is asked for near the rounding floor.
# A run and the minimum-norm correction after it get these shares of rcond.
RUN_SHARE, CORRECTION_SHARE = 0.5, 0.2
# A least-squares solve aims at this share of the default tolerance. Much of ||b|| then lies in the
# null space and sets no scale for x, and what MINARES leaves of r lies along the slowest
# eigenvectors, where it costs the most.
RANGE_SHARE = 0.1

# These steer the search for null vectors.
PROGRESS = 0.5  # If a refinement step leaves more than this share of ||Az||, then z has a nonzero eigenvalue.
SHORT_STEP = 0.03  # A longer step has errors of its own along the slowest eigenvectors, and needs another.
MAX_STEPS = 8  # Each step gains many digits, so more steps would not converge either.
MAX_LISTED = 8  # After so many null vectors, it is cheaper to find only those that x holds.
MAX_DEFLATED = 16  # Projecting out more vectors than this would cost more than the rest of an iteration.
UNEVEN = 1e-4  # Rows below this share of ||A|| are hidden by the residual and the rounding of the others.

# The probe ends at a residual of this length, where the entries of its right-hand side have a variance of 1.
# It misses a mode only if its component along that mode is smaller still. That component is about standard
# normal, so the chance is sqrt(2 / pi) times this, or 1 in 1,250.
LEAST_COMPONENT = 1e-3
LIKELY_COMPONENT = 3e-2  # If rounding stops the probe, this length will do. The chance is then 1 in 40.
LEAST_PROBE = 10  # The plain call's probe may take this many iterations, however short the solve was.

# These steer the error estimate.
# A size is measured by so many random products. With fewer, it would too often look tiny by chance.
DRAWS = 3
DOUBTFUL = 1e-2  # A message speaks of an estimated error above this, and a success by default warns of it.
ERROR_AIM = 0.2  # A run that is to lower the error aims at this share of what is wanted.
MAX_IMPROVEMENTS = 12  # There may be this many such runs, each of which must gain.
