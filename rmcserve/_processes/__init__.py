"""Stochastic processes as expressions: paths on a fixed grid, stopped walks, their schemes and their couplings."""
