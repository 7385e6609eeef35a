"""The methods, each of which compiles a model to an estimator.

registry, options   every method's name, options, devices and source
compiler            from a problem to its compiled estimator
parametric, sweep   one problem at many values of its parameters
paths               the strategy that all means over paths and random parameters share, and its pilots
payoffs             what the analysis finds in that strategy's outputs
path_levels         its levels
coupled_recursion   coupled splitting, for boundary value problems and integral equations
density             densities and conditional means, for `sde` and `expectation`

The other packages hold the methods of one kind each.
"""
