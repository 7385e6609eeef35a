"""Variance reduction that several methods share: importance sampling and stratification."""
