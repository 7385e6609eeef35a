"""Finds what samples could miss in an expression. What to do about it is left to the caller.

features     the entry point, `analyse`, and the record that it returns
inputs       what expressions vary with: time, space, a state, a random number, a path's value
switches     jumps and kinks, hidden or not
continuity   whether the branches of an `if` meet
branches     switches that can go either way, and how rare their rarer side is
gains        what such a side could add
ranges       bounds that hold for every sample
poles        divisors that pass through zero, so that no mean or integral exists
peaks        narrow peaks and pulses in one input
centres      where such features lie along one variable, in closed form
partition    cells of one input on which everything is smooth and tame

For the diffusion behind an SDE or a PDE:

diffusion    its coefficients, and a survey of where its paths go
rates        how fast it changes and turns there
circulation  how fast it turns where no slope shows that
crossings    whether its paths all cross a switch or a wall alike
stiff_spots  fast rates that its paths meet seldom or briefly
sliding      narrow bands in which its drift holds them
layers       thin layers and pulses in its coefficients, in any number of quantities
roughness    whether one step resolves a coefficient
zoom         the search for the places where none does
resolution   the steps that all of those ask for
feller       whether it can reach a boundary
ends         what becomes of it at infinity and at poles
"""
