"""Reads stochastic differential equations."""
