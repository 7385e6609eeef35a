"""Domains in space, and how far a point is from their boundary."""
