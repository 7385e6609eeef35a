"""Reads linear integral equations of the second kind."""
