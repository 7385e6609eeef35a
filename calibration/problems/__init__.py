"""The reference problems, by kind. Each runs to a tolerance, so that the stopping rule is measured too."""

from calibration.problems import density, expectation, integral_equation, linear_system, ode, pde, sde, sweeps

SUITES = [
    suite
    for kind in (ode, linear_system, sde, integral_equation, pde, expectation, density, sweeps)
    for suite in kind.SUITES
]
