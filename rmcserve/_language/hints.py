"""Says what to write instead of a name that textbooks use and the language lacks."""

import unicodedata

DOTS = ("\u0307", "\u0308")
"""These are Newton's dots for derivatives, as combining marks."""

_BY_NAMES = {
    ("delta", "dirac", "δ"): "for an impulse, write a narrow pulse such as normal_pdf((t - 1)/1e-9)/1e-9",
    ("quantile", "median", "percentile"): "quantiles are not estimated; read them off P[X <= x] on a grid of x",
    ("mean", "expectation"): "a mean is written E[X], and that of a list sum(v)/n",
    ("var", "variance"): "a variance is written Var[X]",
    ("step", "unitstep"): "a unit step is heaviside(t - a), or (t > a)",
    ("indicator",): "a comparison is worth 0 or 1, as in (X > 1)",
    ("randint", "die", "dice"): "whole numbers from first to last, both included, are discrete_uniform(first, last)",
    ("multivariate_normal", "mvn"): 'mix independent draws, as in Y = "rho*Z[1] + sqrt(1 - rho^2)*Z[2]"',
    ("int", "integrate"): "write integral(integrand, s, from, to)",
    ("besselj", "j0", "j1"): "there are no Bessel functions; write a series with sum(...) and factorial(k)",
}
_OF_CALLS = {
    "N": "a normal draw is normal(mean, sd), with the standard deviation and not the variance, and its distribution"
    " function is normal_cdf(x)",
    "U": "a uniform draw is uniform(low, high)",
    "Exp": "an exponential draw is exponential(rate), and the function is exp(x)",
    "H": "a unit step is heaviside(t - a)",
    **dict.fromkeys(("Phi", "Φ"), "the normal distribution function is normal_cdf(x)"),
}
_WHITE_NOISE = ("xi", "eta", "ξ", "η")


def textbook_hint(name: str, is_called: bool, has_paths: bool) -> str:
    """Return the remedy to append to an error about an unknown name, or an empty string."""
    hint = next((hint for names, hint in _BY_NAMES.items() if name.lower() in names), "")
    if is_called and has_paths and name in _WHITE_NOISE:
        hint = "white noise times dt is dW, so write the equation as dX = a*dt + b*dW"
    elif has_paths and name in ("dN", "dJ"):
        hint = "there are no jumps in an sde; add them to an estimate with poisson_sum(...), or give it in parameters"
    elif has_paths and name in ("corr", "cov"):
        hint = "two noises are correlated by dW1*dW2 = rho*dt, and two values by Corr[X(1), Y(1)]"
    elif is_called:
        hint = _OF_CALLS.get(name, hint)
    if unicodedata.normalize("NFD", name) in (letter + dot for letter in "qrstvwxyz" for dot in DOTS):
        hint = "write y' for a derivative"
    return hint and f"; {hint}"
