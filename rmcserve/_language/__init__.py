"""Turns the user's text into a graph of expressions. No text is ever executed.

    tokens -> parser -> syntax tree -> expander -> graph

declarations   parameters and definitions          estimates   the grid, and the estimates over it
builtins       constants, functions, operators     forms       calls such as sum, if and diff
statistics     E, P, Var and density               families    distributions built from the basic ones
poisson        sums over a Poisson process         vectors     arithmetic item by item
values         what syntax can stand for           hints       remedies for textbook names
"""
