"""Densities and conditional expectations by Dirichlet forms, for the kinds `sde` and `expectation`.

Problem  Means of Q delta(X - x), where X and Q are functions of random parameters and of a path.
Order    The direct formula, a Malliavin-type weight, has no bias but a time step's. The shifted kernel has one of
         order epsilon^2.
Cost     One sample also computes Gamma and A, which adds up to a state for each pair of states.
Source   Bouleau, "Improving Monte Carlo simulations by Dirichlet forms".

deltas            takes the Dirac terms out of the payoffs
error_structures  how each draw is perturbed, and which draws are held still
dates             brings what is read at several times to one
calculus          Gamma and A of any expression, through the steps of a process too
estimators        the direct formula and the shifted kernel
targets           all that together: each quantity with its Gamma, A and weights
pilots            scales, atoms, and the localising window of each point
fading            less weight on old noise, where paths are sensitive to it
bandwidth         how narrow a kernel each point needs, and where the density jumps
singularities     atoms, and the values that do not exist
plans             the payoffs of one form, with what the pilots foresee of their samples
levels            what the error budget must know of them, and the checks of the direct formula
solver            tries form (b), and falls back
"""

from rmcserve._methods.density.deltas import split

__all__ = ["split"]
