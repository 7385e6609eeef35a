"""Probabilistic domain decomposition, and its iterated form (Bernal and Acebrón, "A multigrid-like algorithm for
probabilistic domain decomposition"). Walks give the solution at nodes on the interfaces between subdomains. That parts
the subdomains, and finite elements solve each alone.

scope                   which problems it takes
partition, interfaces   the cuts; their nodes, and interpolation between those
mesh, resolution        triangles, and a first refinement
elements                the solve of one subdomain
layout                  from nodal values to the field; the errors of that, and refinement until they fit
nodes                   the walks from each node
fitting, schedule       the nodal constants; the tolerances of the levels
table                   a field as a control variate
solver                  the loop over levels, and the intervals

Only `scope` can be imported without SciPy and scikit-fem.
"""
