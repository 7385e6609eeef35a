"""Finds what samples could miss in an expression: jumps, kinks, poles, narrow peaks and rare branches."""
