"""What the kinds `sde` and `expectation` share: means of functions of random numbers.

means          estimates as arithmetic on expectations, and each output's payoff
distributions  random parameters, from uniform numbers
sources        those uniform numbers, for parameters and for variables of integration
importance     more samples where a source meets a peak, a pole or a rare event
branches       kinks and conditions with a side that is rarely reached
overflow       a second computation for samples in which a part overflows
process        a state that is stepped through time; an `expectation` has none
sensitivities  derivatives of payoffs and of the process
program        all of it as samplers, at any level
copies         one sampler's tapes: a path, and its coarse twin or its control
replay         names the expression behind a sample that was not finite
strategy       pilots, and the ladder of levels
"""
