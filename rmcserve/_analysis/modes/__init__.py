"""The search for modes: where the mass of an expression lies, over all of its inputs at once.

Each input is written as a function of a standard normal score, so that the mass of a term f has the density
|f(z)| exp(-|z|^2/2). A peak of that density is a *mode*. For a condition, it is the *design point* of reliability
analysis: the likeliest point at which the condition holds.

terms              splits an expression into terms, since in a sum the floor hides the slope of a peak
landscape          one term's logarithm and conditions, as tapes
ascent             climbs from many starts at once
scan               looks along each axis for further starts
branch_and_bound   finds further starts by interval bounds, in few dimensions
component          the law that is fitted at a mode
shape              its first fit, from the curvature and from slices
ridges             a chart that straightens a thin curved ridge
fit                a mixture of components, refined by cross-entropy
search             the entry point, `ModeSearch`, which adds components until no start finds more
scored             evaluates expressions of the scores
"""
