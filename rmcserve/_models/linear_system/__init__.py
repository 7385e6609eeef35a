"""Reads large sparse linear systems of ODEs."""
