"""Reads ordinary differential equations, with initial or boundary values."""
