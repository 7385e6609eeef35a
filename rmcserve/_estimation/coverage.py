"""Every constant that bears on whether an interval holds the truth, each with its reason.

All other constants of the package bear on cost alone. After a change here, run `make calibrate`.
"""

# When the central limit theorem may be believed.

LEAST_SAMPLES = 1024
"""No run stops on fewer, so an event with a chance of 1% has come up about ten times."""
FEWEST_TRUSTED_SAMPLES = 30
"""With fewer, the shape of the samples cannot be judged at all."""
SHAPE_TO_TRUST = (25, 4)
"""The samples needed for each unit of squared skewness, and of kurtosis. The first is Cochran's rule, under which a 95%
interval covers at least 94%. The second gives the variance a relative error of a half."""
SHAPE_TO_STOP = (200, 25)
"""The same, to end a run. A run stops soonest when it has seen too few large samples, so stopping asks for more: the
standard error is then known to a tenth."""
LIGHTEST_HEAVY_TAIL = 2.0
"""A Pareto tail of a lower index has no variance."""
SHORTEST_TAIL = 16
"""Hill's estimate from k values has a relative error of 1/sqrt(k), so fewer cannot tell an index of 2 from one of 3."""
LEAST_TAIL_SHARE = 0.05
"""A tail that holds less of the variance cannot move the standard error by more than a fortieth."""
CROSS_CHECK_ERRORS = 5.0
"""Two honest estimates differ by this many standard errors less than once in a million."""

# The sampling error.

SOBOL_SEQUENTIAL_FREEDOM = 18
"""A run to a tolerance tends to stop when its 32 replicates happen to agree. Simulated with normal means, the t of 31
degrees of freedom then covers 94.3%, and that of 18 restores 95%."""
LEAST_JUDGED_SHARE = 0.1
"""The shape of a level with less of the variance is not judged: were its variance half as large again, the half-width
would be a fortieth too small."""

# The bias.

SLOWEST_ORDER = 0.25
"""Corrections that shrink more slowly with the step are taken not to converge. The slowest order that theory gives for
the problems that are accepted is 0.5."""
STALL_FLOOR = (0.05, 100, 4)
"""Corrections that do not shrink are only noise while they are below the sum of these multiples of the standard error,
of the rounding in double precision, and of a GPU's."""
CERTAIN_BIAS_ERRORS = 4.0
"""A step is called too large once its bias passes the tolerance by this many standard errors of its measurement. The
test is made in every round, so chance must pass it very rarely."""

# Weak orders: the power of the step by which a bias is taken to shrink, unless the corrections show otherwise.

SMOOTH_ORDER = 1.0
"""Euler's scheme has it for smooth coefficients."""
ROUGH_ORDER = 0.5
"""Where a coefficient jumps, or an event is decided within one step, a share sqrt(h) of the paths errs by O(1)."""
ROOT_ORDER = 0.75
"""For square roots and for extremes of a bridge, theory gives from 0.5 to 1, depending on the parameters. This lies
between, and the calibration's rows for Heston's model and for lookback options check it."""

# Densities. Unless a derivation is given, these are judgements that the calibration's rows for densities check.

KERNEL_ORDER = 2.0
"""The shifted kernel's bias has this order in epsilon where nothing has a kink (Bouleau's theorem 2.2)."""
LARGEST_EPSILON = 0.25
"""A kernel starts no wider than half the root of Gamma, so that its first corrections already show that order."""
TELLING_HITS = 32
"""From so many hits of a window on, the height that samples are seen to have takes over from the generous one foreseen.
Their variance is then known to about a quarter."""
HITS_TO_JUDGE, ORDINARY_HEIGHT = 2048, 4
"""The shape of a density's samples is judged only with so many hits, and if they are this many times as high as was
foreseen. Otherwise the allowance for unseen hits stands in for it, since a narrow window is always skewed."""
CANCELLED_TAIL_TO_TRY, CANCELLED_TAIL_TO_QUIT = 2.4, 1.6
"""These are tail indices of what cancels in form b's weights. At 1 the form loses mass, and below 2 it has no variance.
It is tried only well above 2, and is given up only when the run is clearly below."""
CANCELLED_TAIL_VALUES, CANCELLED_BULK = 128, 3.0
"""That index is read from at most so many values, which fix it to a tenth. They have no unit, and the second number is
added to each, so that ordinary ones do not pass for a tail however they are spread."""
MOST_PARTS_CHECKS = 15
"""The integration by parts is tested at this many points at most, spread evenly over a grid."""
PARTS_CHECK_SLACK = (6, 10)
"""It fails if it is off by more than the sum of this many standard errors and this many hits. The test is made at each
point in every round, so chance must fail it very rarely."""
BIN_STEP_ERRORS = 4.0
"""Bins around a point show a step or a bump if it has this many standard errors. A false alarm only narrows them."""
BIN_HITS = 1500
"""Bins are narrowed only while they would keep this many hits, with which a step of a third of the density shows."""

# ODEs.

# Linear systems.

# Integral equations.

# PDEs.

# The analysis.

FEWEST_BRANCH_HITS = 4.5
"""A branch that a check took fewer times, in as many samples as the run had, may well have been taken in none of the
run's: at 5 expected hits, that happens once in 150."""
