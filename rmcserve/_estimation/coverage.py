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

# Densities.

# ODEs.

# Linear systems.

# Integral equations.

# PDEs.

# The analysis.

FEWEST_BRANCH_HITS = 4.5
"""A branch that a check took fewer times, in as many samples as the run had, may well have been taken in none of the
run's: at 5 expected hits, that happens once in 150."""
