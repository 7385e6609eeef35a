"""From the user's text to tapes. No text is ever executed.

    tokens -> parser -> syntax tree -> expander -> graph -> lowering -> tape

The graph is where the work is done: `derivatives` differentiates it and reads coefficients off it, `numeric`
and `intervals` evaluate it for planning. All of its traversals are loops, so its depth is no limit.
"""
