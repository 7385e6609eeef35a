"""Reads linear elliptic and parabolic PDEs, their domains and their conditions."""
