"""Schemes and path functionals that turn an SDE into a process on a fixed grid."""
