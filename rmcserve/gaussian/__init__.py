"""Exact laws and spectra: the multivariate normal, and the Ornstein-Uhlenbeck process dX = -mu X dt + sigma dW."""

from rmcserve.gaussian._hermite import DensityExpansion, Spectrum
from rmcserve.gaussian._normal import Normal
from rmcserve.gaussian._process import OrnsteinUhlenbeck

__all__ = ["DensityExpansion", "Normal", "OrnsteinUhlenbeck", "Spectrum"]
