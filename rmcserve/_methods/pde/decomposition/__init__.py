"""Probabilistic domain decomposition, and its iterated form (Bernal and Acebrón, "A multigrid-like algorithm for
probabilistic domain decomposition"). Walks give the solution at nodes on the interfaces between subdomains. That parts
the subdomains, and finite elements solve each alone.

partition, interfaces   the cuts; their nodes, and interpolation between those
mesh, resolution        triangles, and a first refinement
elements                the solve of one subdomain
subdomains              from nodal values to the field; the errors of that, and refinement until they fit
nodes                   the walks from each node
fitting, schedule       the nodal constants; the tolerances of the levels
step_bias               how the bias of the nodes carries over to the field
gradient_table          a field as a control variate
solver, propagation     the loop over levels; the intervals

It brings SciPy and scikit-fem, so it is imported only once it is chosen.
"""
