"""From samples to intervals.

A method supplies a strategy: a generator that asks for rounds of samples. It sees no clock and no threads, so its
decisions depend on the seed alone.

compiled       what a method makes of a model; it can be run any number of times
context        the streams, pilots, tuning and details of one run
tuning         refining a step on pilots, and racing candidates
loop           the stopping loop, with the rules in `stopping`
multilevel     the estimator that nearly every method gives the loop
budget, bias   make the error budget in `intervals`: sampling, unseen events, bias and rounding
diagnostics    reasons to distrust the samples; `findings` has those that the analysis gives
coverage       every constant that bears on whether an interval holds
estimands      from a sampler's outputs to the user's values; `formulas` for functions of means
protocol       what strategies, the driver and back ends hand one another
driver         serves the rounds, and alone knows of time, cancelling and snapshots
checkpoints    lets a later solve take over an earlier one's samples
"""
